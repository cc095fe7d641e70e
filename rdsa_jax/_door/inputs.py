"""A problem's values, checked and sorted into what runs share and what each run owns."""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rdsa_jax._core.checks import as_flag, as_key, is_traced
from rdsa_jax._core.memory import check_fits
from rdsa_jax._core.trees import PyTree, as_start, merge, select, spread
from rdsa_jax._domain.box import Box
from rdsa_jax._domain.codec import Codec, wrap
from rdsa_jax._domain.known import Known
from rdsa_jax._door.bounds import as_box, check_pair
from rdsa_jax._door.constraints import read_constraints
from rdsa_jax._door.labels import is_series, without_kept
from rdsa_jax._door.mask import free_leaves
from rdsa_jax._door.matching import match
from rdsa_jax._door.runs import check_same_order, count_runs, marked_in, unmark, warn_if_crossed
from rdsa_jax._door.start import read_start
from rdsa_jax._door.stop import Stop

_key_data = jax.jit(jax.random.key_data)  # A compiled call dispatches faster.


class ProblemArguments(NamedTuple):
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

    def first_start(self) -> PyTree:
        return self.form.assemble(self.shared, jax.tree.map(lambda leaf: leaf[0], self.own))[0]


def as_args(args: Any) -> tuple[Any, ...]:
    return args if type(args) is tuple else (args,)


def read_inputs(problem: ProblemArguments, on_host: bool = False) -> Inputs:
    """A run `on_host` computes in float64, and its args go to the objective untouched."""
    start = read_start(problem.x0)
    entries = jax.tree.leaves(start)
    marked_args, owned = marked_in(problem.args), [entry for entry in entries if entry.mark]
    runs = count_runs(problem.runs, [entry.value for entry in owned] + marked_args)
    check_same_order("Two per_run values", [entry.mark.value for entry in owned] + marked_args)
    check_fits(runs, 16 * sum(math.prod(entry.shape) + 2 for entry in entries))

    x0 = jax.tree.map(lambda entry: entry.value, start)
    free = without_kept(free_leaves(problem.mask, _first_run(start, x0)))
    x0 = merge(as_start("x0", select(free, x0), float if on_host else None), x0)
    first = _first_run(start, x0)
    free = select(free, first)

    codec = Codec(tuple(entry.kind.coding for entry in entries))
    box, limits = as_box(_bounds(problem.bounds, start), first, free), None
    inside = first
    if problem.constraints is not None and box is not None and not is_traced((box, first)):
        inside = merge(jax.tree.map(np.clip, free, *box), first)  # A constraint may be called here.
    if box is not None and not codec.trivial:
        x0, box, limits = codec.encode(x0), codec.encode_box(first, box), box
    scale = None if problem.scale is None else _scale(problem.scale, codec, start, free)
    known = read_constraints(problem.constraints, inside, box is not None)
    key = _read_key(problem.key)

    warn_if_crossed(marked_args, first)
    args, owns_arg = unmark(() if on_host else problem.args)
    leaves, treedef = jax.tree.flatten((x0, args))
    owns = [entry.mark is not None for entry in entries] + jax.tree.leaves(owns_arg)
    constants, shared, own = zip(*map(_sorted, leaves, owns), strict=True)
    flags = jax.tree.map(lambda _, leaf: leaf is not None, first, free)
    form = Form(
        treedef,
        constants,
        tuple(jax.tree.leaves(flags)),
        jax.random.key_impl(key),
        codec,
        known,
        as_flag("maximize", problem.maximize),
    )
    return Inputs(
        form,
        Values(list(shared), key_data=_key_data(key), box=box, scale=scale, limits=limits),
        Values(list(own), run_index=np.arange(runs or 1, dtype="uint32")),
        runs,
    )


def read_another_start(inputs: Inputs, given: PyTree) -> PyTree:
    """Plain values for the same parameters, in the dtypes and the coding of the problem's start."""
    form, like = inputs.form, inputs.first_start()
    start = jax.tree.map(lambda entry: entry.value, read_start(given))
    if _outline(start) != _outline(like):
        shapes, wanted = jax.tree.map(np.shape, start), jax.tree.map(np.shape, like)
        raise ValueError(
            f"start must have the structure and shapes of x0, {wanted}, but has {shapes}. For "
            "many starts, use jax.vmap(solver.init)(keys, starts)."
        )
    start = merge(as_start("start", form.free_part(start)), start)
    start = jax.tree.map(lambda x, old: jnp.asarray(x, jnp.result_type(old)), start, like)
    if (limits := inputs.shared.limits) is None:
        return start

    def inside(coding: str, x: Any, lower: Any, upper: Any) -> Any:
        """A logarithm needs its argument within bounds. A frozen leaf has none."""
        if lower is None:
            return x
        return wrap(x, lower, upper) if coding == "periodic" else jnp.clip(x, lower, upper)

    return form.codec.encode(form.codec.map(inside, start, start, *limits))


def _outline(tree: PyTree) -> tuple[Any, list[tuple[int, ...]]]:
    leaves, treedef = jax.tree.flatten(tree)
    return treedef, [np.shape(leaf) for leaf in leaves]


def match_stop(stop: Stop | None, x0: PyTree) -> Stop | None:
    """Lay out its `x_stderr` as the start is."""
    if stop is None or stop.x_stderr is None:
        return stop
    return dataclasses.replace(
        stop, x_stderr=match("Stop(x_stderr=)", stop.x_stderr, read_start(x0))
    )


def _first_run(start: PyTree, x0: PyTree) -> PyTree:
    return jax.tree.map(lambda entry, x: x[0, ...] if entry.mark else x, start, x0)


def _sorted(leaf: Any, owned: bool) -> tuple[Any, Any, Any]:
    """Put a leaf in its place: compiled in, shared by the runs, or owned by each."""
    if owned:
        return None, None, leaf
    return (None, leaf, None) if _is_numeric(leaf) else (leaf, None, None)


def _read_key(given: Any) -> jax.Array:
    key = as_key(given)
    if "rbg" in str(jax.random.key_impl(key)):
        warnings.warn(
            "With an rbg key, JAX's random numbers depend on how calls are batched, so results "
            "will change with runs, chunk_size, run_chunk_size and devices. To avoid that, pass "
            "key=jax.random.key(seed, impl='threefry2x32').",
            stacklevel=3,
        )
    return key


def _bounds(bounds: Any, start: PyTree) -> tuple[PyTree, PyTree] | None:
    """Join the bounds that the kinds carry to those that were given apart."""
    if bounds is None and all(entry.kind.start is None for entry in jax.tree.leaves(start)):
        return None
    check_pair(bounds := (None, None) if bounds is None else bounds)
    lower, upper = bounds
    if is_series(lower) and is_series(upper) and not _has_names(start):
        check_same_order("The two bounds", [lower, upper])
    lower = spread("The lower bound", match("bounds", lower, start), start, -np.inf)
    upper = spread("The upper bound", match("bounds", upper, start), start, np.inf)
    pairs = jax.tree.map(lambda entry, *sides: entry.kind.within(*sides), start, lower, upper)
    return jax.tree.transpose(jax.tree.structure(start), jax.tree.structure((0, 0)), pairs)


def _has_names(start: PyTree) -> bool:
    return not jax.tree_util.all_leaves([start]) or bool(start.axes)


def _scale(scale: PyTree, codec: Codec, start: PyTree, free: PyTree) -> PyTree:
    scale = select(free, spread("scale", match("scale", scale, start), start, 1.0))
    if not is_traced(scale) and not all(
        np.all(np.isfinite(part) & (part > 0)) for part in jax.tree.leaves(scale)
    ):
        raise ValueError("scale must be positive and finite: give each parameter's usual size.")
    # Logarithms and integers have their own units.
    return codec.map(lambda coding, x: x**0 if coding in ("log", "whole") else x, start, scale)


def one_run(leaf: Any) -> jax.ShapeDtypeStruct:
    """The shape, and the dtype under JAX's settings, of one run's part of `leaf`."""
    return jax.ShapeDtypeStruct(leaf.shape[1:], jax.typeof(leaf).dtype)


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool)
