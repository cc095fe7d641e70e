"""A problem's values, checked and sorted into what runs share and what each run owns."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from rdsa_jax._checks import as_flag, as_key, is_traced, whole_number
from rdsa_jax._measure.bounds import Box, as_box, check_pair
from rdsa_jax._measure.labels import undress, undress_like
from rdsa_jax._measure.trees import PyTree, as_arrays, as_start, merge, select, spread
from rdsa_jax._methods.mask import free_leaves
from rdsa_jax._problem.constraints import Known, read_constraints
from rdsa_jax._problem.kinds import Codec, Kind, is_kind
from rdsa_jax._problem.memory import check_fits

_key_data = jax.jit(jax.random.key_data)  # A compiled call dispatches faster.


class Problem(NamedTuple):
    """What the user said about the problem, unchecked."""

    x0: PyTree
    args: tuple[Any, ...] = ()
    runs: Any = None
    key: Any = 0
    bounds: Any = None
    scale: PyTree = None
    mask: Any = None
    constraints: Any = None
    maximize: Any = False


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
    limits: Box | None = None  # the box in the user's units, if kinds make them differ


@dataclasses.dataclass(frozen=True)
class Form:
    """The part of a problem's values that is compiled in."""

    treedef: Any
    constants: tuple[Any, ...]  # leaves of args that are not numbers
    free: tuple[bool, ...]  # for each leaf of x0
    key_impl: Any
    codec: Codec
    known: Known | None
    maximize: bool

    @property
    def sign(self) -> int:
        """Between the user's values and those that a run's state holds, which are minimized."""
        return -1 if self.maximize else 1

    def assemble(self, shared: Values, own: Values) -> tuple[PyTree, PyTree, tuple[Any, ...]]:
        """Return one run's start, that start's free leaves, and its args."""
        choices = zip(own.leaves, shared.leaves, self.constants, strict=True)
        x0, args = self.treedef.unflatten(next(v for v in c if v is not None) for c in choices)
        return x0, self.free_part(x0), args

    def free_part(self, x0: PyTree) -> PyTree:
        leaves, treedef = jax.tree.flatten(x0)
        return jax.tree.unflatten(
            treedef, [x if keep else None for x, keep in zip(leaves, self.free, strict=True)]
        )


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


def read_inputs(problem: Problem, dtype: Any = None) -> Inputs:
    marked = as_arrays(undress(problem.x0), keep=(PerRun, Kind))
    x0 = as_arrays(jax.tree.map(lambda leaf: leaf.start if is_kind(leaf) else leaf, marked), PerRun)
    runs = count_runs(problem.runs, x0, problem.args)
    (x0, owns_start), (args, owns_arg) = _unmark(x0), _unmark(problem.args)
    one = jax.tree.map(_shape_for_one_run, x0, owns_start)
    check_fits(runs, 16 * sum(leaf.size + 2 for leaf in jax.tree.leaves(one)))
    kinds = jax.tree.map(lambda kind, part: jax.tree.map(lambda _: kind, part), marked, one)
    codec = Codec(tuple(k.coding if is_kind(k) else "plain" for k in jax.tree.leaves(kinds)))
    free = free_leaves(undress_like("mask", problem.mask, one), one)
    x0 = merge(as_start("x0", select(free, x0), dtype), x0)
    one = jax.tree.map(_shape_for_one_run, x0, owns_start)
    free = select(free, one)
    box, limits = as_box(_bounds(problem.bounds, kinds, one), one, free), None
    scale = None if problem.scale is None else _scale(problem.scale, codec, one, free)
    known = None
    if problem.constraints is not None:
        first = jax.tree.map(lambda leaf, own: leaf[0] if own else leaf, x0, owns_start)
        known = read_constraints(problem.constraints, first, box is not None)
    if box is not None and not codec.trivial:
        x0, box, limits = codec.encode(x0), codec.encode_box(one, box), box

    leaves, treedef = jax.tree.flatten((x0, args))
    owned = jax.tree.leaves((owns_start, owns_arg))
    numeric = [_is_numeric(leaf) for leaf in leaves]
    key = as_key(problem.key)
    if "rbg" in str(key_impl := jax.random.key_impl(key)):
        warnings.warn(
            "With an rbg key, JAX's random numbers depend on how calls are batched, so results "
            "will change with runs, chunk_size, run_chunk_size and devices. To avoid that, pass "
            "key=jax.random.key(seed, impl='threefry2x32').",
            stacklevel=2,
        )
    form = Form(
        treedef,
        tuple(None if keep else leaf for leaf, keep in zip(leaves, numeric, strict=True)),
        tuple(jax.tree.leaves(jax.tree.map(lambda _, leaf: leaf is not None, one, free))),
        key_impl,
        codec,
        known,
        as_flag("maximize", problem.maximize),
    )
    sorted_leaves = list(zip(leaves, numeric, owned, strict=True))
    shared = [leaf if number and not own else None for leaf, number, own in sorted_leaves]
    own = [leaf if own else None for leaf, _, own in sorted_leaves]
    return Inputs(
        form,
        Values(shared, key_data=_key_data(key), box=box, scale=scale, limits=limits),
        Values(own, run_index=np.arange(runs or 1, dtype="uint32")),
        runs,
    )


def _bounds(bounds: Any, kinds: PyTree, params: PyTree) -> Any:
    """Join the bounds that the kinds carry to those that were given apart."""
    if isinstance(bounds, tuple) and len(bounds) == 2:
        bounds = tuple(undress_like("bounds", side, params) for side in bounds)
    if not any(map(is_kind, jax.tree.leaves(kinds))):
        return bounds
    check_pair(bounds := (None, None) if bounds is None else bounds)

    def side(given: Any, name: str, tighter: Any, default: float) -> PyTree:
        given = spread(f"The {name} bound", given, params, default)
        return jax.tree.map(
            lambda k, b: tighter(getattr(k, name), b) if is_kind(k) else b, kinds, given
        )

    return side(bounds[0], "lower", np.maximum, -np.inf), side(
        bounds[1], "upper", np.minimum, np.inf
    )


def _scale(scale: PyTree, codec: Codec, params: PyTree, free: PyTree) -> PyTree:
    scale = select(free, spread("scale", undress_like("scale", scale, params), params, 1.0))
    if not is_traced(scale) and not all(
        np.all(np.isfinite(part) & (part > 0)) for part in jax.tree.leaves(scale)
    ):
        raise ValueError("scale must be positive and finite: give each parameter's usual size.")
    # Logarithms and integers have their own units.
    return codec.map(lambda coding, part: part if coding == "plain" else part**0, params, scale)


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
