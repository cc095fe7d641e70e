"""A problem's values, checked and sorted into what runs share and what each run owns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from rdsa_jax._checks import as_key, is_traced, whole_number
from rdsa_jax._measure.bounds import Box, as_box
from rdsa_jax._measure.trees import PyTree, as_arrays, as_start, merge, select, spread
from rdsa_jax._methods.mask import free_leaves


@dataclasses.dataclass(frozen=True)
class PerRun:
    value: PyTree


def per_run(value: PyTree) -> PerRun:
    """Mark a start, or an entry of `args`, whose leading axis holds one value for each run.

    >>> targets = rdsa.per_run([[1.0], [2.0], [3.0]])
    >>> loss = lambda x, target: jnp.sum((x - target) ** 2)
    >>> rdsa.minimize(loss, [0.0], budget=200, args=(targets,)).x.round(2).tolist()
    [[1.0], [2.0], [3.0]]
    """
    return PerRun(value)


class Values(NamedTuple):
    """Leaves of `(x0, args)`, with None for those that are kept elsewhere."""

    leaves: list[Any]
    run_index: Any = None
    key_data: Any = None
    box: Box | None = None
    scale: PyTree = None


@dataclasses.dataclass(frozen=True)
class Form:
    """The part of a problem's values that is compiled in."""

    treedef: Any
    constants: tuple[Any, ...]  # leaves of args that are not numbers
    free: tuple[bool, ...]  # for each leaf of x0
    key_impl: Any

    def assemble(self, shared: Values, own: Values) -> tuple[PyTree, PyTree, tuple[Any, ...]]:
        """Return one run's start, that start's free leaves, and its args."""
        choices = zip(own.leaves, shared.leaves, self.constants, strict=True)
        x0, args = self.treedef.unflatten(next(v for v in c if v is not None) for c in choices)
        leaves, treedef = jax.tree.flatten(x0)
        free = [leaf if keep else None for leaf, keep in zip(leaves, self.free, strict=True)]
        return x0, jax.tree.unflatten(treedef, free), args


class Inputs(NamedTuple):
    form: Form
    shared: Values
    own: Values
    runs: int | None


def as_args(args: Any) -> tuple[Any, ...]:
    return args if type(args) is tuple else (args,)


def args_by_run(args: tuple[Any, ...], runs: int | None) -> list[tuple[Any, ...]]:
    """Each run's args for a host objective, which otherwise gets them untouched."""

    def pick(arg: Any, run: int) -> Any:
        if not any(isinstance(leaf, PerRun) for leaf in jax.tree.leaves(arg)):
            return arg
        return jax.tree.map(lambda leaf, own: leaf[run] if own else leaf, *_unmark(arg))

    return [tuple(pick(arg, run) for arg in args) for run in range(runs or 1)]


def count_runs(runs: Any, *values: Any) -> int | None:
    """Return `runs`, checked against or taken from the values marked by `per_run`."""
    runs = None if runs is None else whole_number("runs", runs)
    marked = [as_arrays(leaf.value) for leaf in jax.tree.leaves(values) if isinstance(leaf, PerRun)]
    for leaf in jax.tree.leaves(marked):
        if runs is None and leaf.ndim and len(leaf):
            runs = len(leaf)
        if leaf.shape[:1] != (runs,):
            raise ValueError(
                f"A per_run value has shape {leaf.shape}, but it needs a leading axis with one "
                f"entry for each of the {runs or 'one or more'} runs."
            )
    return runs


def read_inputs(
    x0: PyTree, args: Any, runs: Any, key: Any, bounds: Any, scale: Any, mask: Any, dtype: Any
) -> Inputs:
    runs = count_runs(runs, x0, args)
    x0, owns_start = _unmark(as_arrays(x0, keep=PerRun))
    args, owns_arg = _unmark(args)
    one = jax.tree.map(_shape_for_one_run, x0, owns_start)
    free = free_leaves(mask, one)
    x0 = merge(as_start("x0", select(free, x0), dtype), x0)
    one = jax.tree.map(_shape_for_one_run, x0, owns_start)
    free = select(free, one)
    box = as_box(bounds, one, free)
    if scale is not None:
        scale = select(free, spread("scale", scale, one, 1.0))
        if not is_traced(scale) and not all(
            np.all(np.isfinite(part) & (part > 0)) for part in jax.tree.leaves(scale)
        ):
            raise ValueError("scale must be positive and finite: give each parameter's usual size.")

    leaves, treedef = jax.tree.flatten((x0, args))
    owned = jax.tree.leaves((owns_start, owns_arg))
    numeric = [_is_numeric(leaf) for leaf in leaves]
    key = as_key(key)
    form = Form(
        treedef,
        tuple(None if keep else leaf for leaf, keep in zip(leaves, numeric, strict=True)),
        tuple(jax.tree.leaves(jax.tree.map(lambda _, leaf: leaf is not None, one, free))),
        jax.random.key_impl(key),
    )
    sorted_leaves = list(zip(leaves, numeric, owned, strict=True))
    shared = [leaf if number and not own else None for leaf, number, own in sorted_leaves]
    own = [leaf if own else None for leaf, _, own in sorted_leaves]
    return Inputs(
        form,
        Values(shared, key_data=jax.random.key_data(key), box=box, scale=scale),
        Values(own, run_index=np.arange(runs or 1, dtype="uint32")),
        runs,
    )


def one_run(leaf: Any) -> jax.ShapeDtypeStruct:
    """The shape, and the dtype under JAX's settings, of one run's part of `leaf`."""
    return jax.ShapeDtypeStruct(leaf.shape[1:], jax.typeof(leaf).dtype)


def _shape_for_one_run(leaf: Any, owned: bool) -> Any:
    return one_run(leaf) if owned else leaf


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool)


def _unmark(tree: PyTree) -> tuple[PyTree, PyTree]:
    """Return the tree without `per_run` marks, and a tree that says which leaves had one."""

    def bare(leaf: Any) -> Any:
        return as_arrays(leaf.value) if isinstance(leaf, PerRun) else leaf

    def marks(leaf: Any) -> Any:
        return jax.tree.map(lambda _: isinstance(leaf, PerRun), bare(leaf))

    return jax.tree.map(bare, tree), jax.tree.map(marks, tree)
