"""A problem's values, checked and sorted into what runs share and what each run owns.

Each leaf of `(x0, args)` goes to one of three places:

    own       arrays with a leading axis of runs, which the user marked with `per_run`
    shared    other numbers, which are the same for every run
    form      everything else, along with the problem's structure

The *form* is compiled into a program, and the other two are its arguments. So problems of one form
can share a program, whatever their numbers.

Here `start` is the user's start as a tree of `Entry`, which knows each leaf's kind and mark, and
`x0` is the same tree with arrays alone. Its *free* leaves are those that the mask lets a method
move. A tree of free leaves has None in place of each other one.
"""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rdsa_jax._core.checks import as_flag, as_key, is_traced
from rdsa_jax._core.memory import check_fits
from rdsa_jax._core.trees import PyTree, as_start, merge, select, spread, unplaced
from rdsa_jax._domain.box import Box
from rdsa_jax._domain.codec import Codec, wrap
from rdsa_jax._domain.known import Known
from rdsa_jax._door.bounds import as_box, check_pair
from rdsa_jax._door.constraints import read_constraints
from rdsa_jax._door.labels import is_series, without_kept
from rdsa_jax._door.mask import free_leaves
from rdsa_jax._door.matching import match
from rdsa_jax._door.per_step import has_per_step
from rdsa_jax._door.runs import check_same_order, count_runs, marked_in, unmark, warn_if_crossed
from rdsa_jax._door.start import Entry, read_start, warn_of_booleans
from rdsa_jax._door.stop import Stop

_key_data = jax.jit(jax.random.key_data)  # A compiled call dispatches faster.
# A rough measure of a run's memory, to refuse far too many runs before any array is made for them.
_BYTES_PER_NUMBER = 16
_EXTRA_NUMBERS_PER_LEAF = 2


class ProblemArguments(NamedTuple):
    """What the user said about the problem, unchecked. `minimize` describes each field."""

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
    """The arrays that a program is given: either the shared ones, or the runs' own."""

    leaves: list[Any]  # of `(x0, args)`, with None for those that are kept elsewhere
    run_index: Any = None  # each run's number, from 0. Only the runs' own values have it.
    # Only the shared values have the rest.
    key_data: Any = None  # of the key from which each run derives its own
    box: Box | None = None  # the free leaves' bounds, in the coding that methods move
    scale: PyTree = None  # the free leaves' usual sizes
    limits: Box | None = None  # the box in the user's units, if kinds make them differ
    gains: dict[str, Any] | None = None  # the method's numeric ones, for `Method.with_gains`


@dataclasses.dataclass(frozen=True)
class Form:
    """The part of a problem's values that is compiled in."""

    treedef: Any  # of `(x0, args)`
    constants: tuple[Any, ...]  # leaves of args that are not numbers, and None for other leaves
    free: tuple[bool, ...]  # for each leaf of x0, whether a method may move it
    key_impl: Any  # the random number generator that `key_data` is for
    codec: Codec  # between the user's values and those that methods move
    known: Known | None  # the constraints that the user gave as formulas
    maximize: bool

    @property
    def sign(self) -> int:
        """Between the user's values and those that a run's state holds, which are minimized."""
        return -1 if self.maximize else 1

    def assemble(self, shared: Values, own: Values) -> tuple[PyTree, PyTree, tuple[Any, ...]]:
        """Return one run's start, that start's free leaves, and its args."""
        leaves = (
            next(leaf for leaf in places if leaf is not None)
            for places in zip(own.leaves, shared.leaves, self.constants, strict=True)
        )
        x0, args = self.treedef.unflatten(leaves)
        return x0, self.free_part(x0), args

    def free_part(self, x0: PyTree) -> PyTree:
        """`x0` with None in place of each frozen leaf."""
        leaves, treedef = jax.tree.flatten(x0)
        return jax.tree.unflatten(
            treedef, [x if keep else None for x, keep in zip(leaves, self.free, strict=True)]
        )


class Inputs(NamedTuple):
    """A problem that has been checked."""

    form: Form
    shared: Values
    own: Values  # Each array has a leading axis of runs, even if there is only one.
    runs: int | None  # None for a single run whose result has no such axis

    def first_start(self) -> PyTree:
        """The first run's `x0`, in the coding that methods move."""
        first_own = jax.tree.map(lambda leaf: leaf[0], self.own)
        x0, _, _ = self.form.assemble(self.shared, first_own)
        return x0


class _SortedLeaves(NamedTuple):
    """The leaves of `(x0, args)`. Each is in one of the three lists, and None in the others."""

    treedef: Any
    constants: list[Any]
    shared: list[Any]
    own: list[Any]


def as_args(args: Any) -> tuple[Any, ...]:
    """Only a plain tuple holds several arguments. A named tuple is one."""
    return args if type(args) is tuple else (args,)


def read_inputs(problem: ProblemArguments, on_host: bool = False) -> Inputs:
    """A run `on_host` computes in float64, and its args go to the objective untouched."""
    if has_per_step(problem.x0):
        raise TypeError("per_step marks an entry of args. The start cannot change with the step.")
    start = read_start(problem.x0)
    entries = jax.tree.leaves(start)
    per_run_args = marked_in(problem.args)
    runs = _read_runs(problem.runs, entries, per_run_args)

    x0, free = _read_x0(start, problem.mask, on_host)
    first = _first_run(start, x0)
    free = select(free, first)
    warn_of_booleans(start, free)

    codec = Codec(tuple(entry.kind.coding for entry in entries))
    box = as_box(_bounds(problem.bounds, start), first, free)
    # A constraint may be called while it is read, and must not be outside the bounds.
    inside = first if problem.constraints is None else _clipped(first, free, box)
    limits = None
    if box is not None and not codec.trivial:
        limits = box
        x0 = codec.encode(x0)
        box = codec.encode_box(first, limits)
    scale = None if problem.scale is None else _scale(problem.scale, codec, start, free)
    known = read_constraints(problem.constraints, inside, box is not None)
    key = _read_key(problem.key)

    warn_if_crossed(per_run_args, first)
    leaves = _sort_leaves(entries, x0, args=() if on_host else problem.args)
    form = Form(
        treedef=leaves.treedef,
        constants=tuple(leaves.constants),
        free=_free_flags(first, free),
        key_impl=jax.random.key_impl(key),
        codec=codec,
        known=known,
        maximize=as_flag("maximize", problem.maximize),
    )
    shared = Values(
        leaves=leaves.shared, key_data=_key_data(key), box=box, scale=scale, limits=limits
    )
    own = Values(leaves=leaves.own, run_index=np.arange(runs or 1, dtype="uint32"))
    return Inputs(form=form, shared=shared, own=own, runs=runs)


def _read_runs(given: Any, entries: list[Entry], per_run_args: list[PyTree]) -> int | None:
    """The number of runs, on which `runs=` and every `per_run` value must agree."""
    marked = [entry for entry in entries if entry.mark]
    runs = count_runs(given, [entry.value for entry in marked] + per_run_args)
    with_their_labels = [entry.mark.value for entry in marked if entry.mark]
    check_same_order("Two per_run values", with_their_labels + per_run_args)
    numbers = sum(math.prod(entry.shape) + _EXTRA_NUMBERS_PER_LEAF for entry in entries)
    check_fits(runs, _BYTES_PER_NUMBER * numbers)
    return runs


def _read_x0(start: PyTree, mask: Any, on_host: bool) -> tuple[PyTree, PyTree]:
    """Return the start's arrays with the free ones as floats, and a tree that selects those."""
    x0 = jax.tree.map(lambda entry: entry.value, start)
    if on_host:
        x0 = jax.tree.map(unplaced, x0)
    free = without_kept(free_leaves(mask, _first_run(start, x0)))
    as_floats = as_start(
        "x0", select(free, x0), float if on_host else None, keep_placed=not on_host
    )
    return merge(as_floats, x0), free


def _clipped(x: PyTree, free: PyTree, box: Box | None) -> PyTree:
    """`x` with its `free` leaves moved into the box, unless either is traced."""
    if box is None or is_traced((box, x)):
        return x
    return merge(jax.tree.map(np.clip, free, box.lower, box.upper), x)


def _sort_leaves(entries: list[Entry], x0: PyTree, args: tuple[Any, ...]) -> _SortedLeaves:
    args, arg_is_owned = unmark(args)
    leaves, treedef = jax.tree.flatten((x0, args))
    is_owned = [entry.mark is not None for entry in entries] + jax.tree.leaves(arg_is_owned)

    constants: list[Any] = [None] * len(leaves)
    shared: list[Any] = [None] * len(leaves)
    own: list[Any] = [None] * len(leaves)
    for index, (leaf, owned) in enumerate(zip(leaves, is_owned, strict=False)):
        if owned:
            own[index] = leaf
        elif _is_numeric(leaf):
            shared[index] = leaf
        else:
            constants[index] = leaf
    return _SortedLeaves(treedef=treedef, constants=constants, shared=shared, own=own)


def _free_flags(x: PyTree, free: PyTree) -> tuple[bool, ...]:
    flags = jax.tree.map(lambda _, leaf: leaf is not None, x, free)
    return tuple(jax.tree.leaves(flags))


def read_another_start(inputs: Inputs, given: PyTree) -> PyTree:
    """Plain values for the same parameters, in the dtypes and the coding of the problem's start."""
    form = inputs.form
    like = inputs.first_start()
    start = jax.tree.map(lambda entry: entry.value, read_start(given))
    if _outline(start) != _outline(like):
        shapes = jax.tree.map(np.shape, start)
        wanted = jax.tree.map(np.shape, like)
        raise ValueError(
            f"start must have the structure and shapes of x0, {wanted}, but has {shapes}. For "
            "many starts, use jax.vmap(solver.init)(keys, starts)."
        )
    start = merge(as_start("start", form.free_part(start)), start)
    start = jax.tree.map(lambda x, old: jnp.asarray(x, jnp.result_type(old)), start, like)
    limits = inputs.shared.limits
    if limits is None:
        return start

    def inside(coding: str, x: Any, lower: Any, upper: Any) -> Any:
        """A logarithm needs its argument within bounds. A frozen leaf has none."""
        if lower is None:
            return x
        return wrap(x, lower, upper) if coding == "periodic" else jnp.clip(x, lower, upper)

    within_limits = form.codec.map(inside, start, start, limits.lower, limits.upper)
    return form.codec.encode(within_limits)


def _outline(tree: PyTree) -> tuple[Any, list[tuple[int, ...]]]:
    """Its structure, and its leaves' shapes."""
    leaves, treedef = jax.tree.flatten(tree)
    return treedef, [np.shape(leaf) for leaf in leaves]


def match_stop(stop: Stop | None, x0: PyTree) -> Stop | None:
    """Lay out its `x_stderr` as the start is."""
    if stop is None or stop.x_stderr is None:
        return stop
    x_stderr = match("Stop(x_stderr=)", stop.x_stderr, read_start(x0))
    return dataclasses.replace(stop, x_stderr=x_stderr)


def _first_run(start: PyTree, x0: PyTree) -> PyTree:
    """The first run's part of `x0`, against which the mask, bounds and constraints are read."""
    return jax.tree.map(lambda entry, x: x[0, ...] if entry.mark else x, start, x0)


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
    if bounds is None:
        bounds = None, None
    check_pair(bounds)
    lower, upper = bounds
    if is_series(lower) and is_series(upper) and not _has_names(start):
        check_same_order("The two bounds", [lower, upper])
    lower = spread("The lower bound", match("bounds", lower, start), start, -np.inf)
    upper = spread("The upper bound", match("bounds", upper, start), start, np.inf)
    pairs = jax.tree.map(lambda entry, *sides: entry.kind.within(*sides), start, lower, upper)
    one_pair = jax.tree.structure((0, 0))
    return jax.tree.transpose(jax.tree.structure(start), one_pair, pairs)


def _has_names(start: PyTree) -> bool:
    """Whether it is more than one unlabelled array, so that labels can be matched to its parts."""
    is_one_array = jax.tree_util.all_leaves([start])
    return not is_one_array or bool(start.axes)


def _scale(scale: PyTree, codec: Codec, start: PyTree, free: PyTree) -> PyTree:
    """The usual size of each free parameter, which is 1 where none is given."""
    scale = select(free, spread("scale", match("scale", scale, start), start, 1.0))
    if not is_traced(scale) and not all(map(_is_positive, jax.tree.leaves(scale))):
        raise ValueError("scale must be positive and finite: give each parameter's usual size.")

    def in_coding(coding: str, size: Any) -> Any:
        """Logarithms and integers have their own units, so they get ones of the same type."""
        return size**0 if coding in ("log", "whole") else size

    return codec.map(in_coding, start, scale)


def _is_positive(array: np.ndarray) -> bool:
    return bool(np.all(np.isfinite(array) & (array > 0)))


def one_run(leaf: Any) -> jax.ShapeDtypeStruct:
    """The shape, and the dtype under JAX's settings, of one run's part of `leaf`."""
    return jax.ShapeDtypeStruct(leaf.shape[1:], jax.typeof(leaf).dtype)


def _is_numeric(leaf: Any) -> bool:
    """Whether it can be a program's argument. A Python bool is a switch, and is compiled in."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"  # objects, bytes and text
    return isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool)
