"""What a run's functions compute at fixed points. Nothing here calls what the user pays for.

The points are part of the checkpoint formats, so they must not change.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from rdsa_jax._core.checks import is_key
from rdsa_jax._core.jaxprs import footprint, steady_trace
from rdsa_jax._core.method import StepContext
from rdsa_jax._core.request import Batch, Observed, Request
from rdsa_jax._core.trees import PyTree, merge
from rdsa_jax._cpu.xla import quick_jit
from rdsa_jax._domain.domain import TreeDomain
from rdsa_jax._door.fidelity import half_infidelity, is_paid_for
from rdsa_jax._door.host import Host
from rdsa_jax._door.inputs import Inputs
from rdsa_jax._door.jax_objective import JaxObjective
from rdsa_jax._door.per_step import PerStep, at_step_on_host
from rdsa_jax._evaluate.vectorized import Vectorized
from rdsa_jax._run.plan import tree_domain
from rdsa_jax._run.program import Program

_OFFSETS = (0.0, 0.3, -0.7, 0.3, -0.7)
_RELATIVE = (False, False, False, True, True)
_STEPS = (0, 1, 2, 10, 100, 1000)  # at which a function in `per_step` is looked at
_FIXED_METRIC = 0.25  # stands in for that of a fidelity which must not be called
OLD_POINTS = 3  # the first of those, which formats 1 and 2 had


def _key() -> Array:
    return jax.random.key(0, impl="threefry2x32")


def _pattern(x: Array) -> Array:
    return 1 + jnp.cos(jnp.arange(x.size, dtype="float32")).reshape(x.shape) / 2


def _first_run(inputs: Inputs) -> tuple[PyTree, PyTree, tuple[Any, ...]]:
    own = jax.tree.map(lambda leaf: leaf[0], inputs.own)
    return inputs.form.assemble(*jax.tree.map(jnp.asarray, (inputs.shared, own)))


def _near(inputs: Inputs, free: PyTree, offset: Any, relative: Any = False) -> PyTree:
    """A `relative` offset is in sizes. Far from 1, an absolute one is too long or too short."""

    def move(x: Array, scale: Array) -> Array:
        size = jnp.where(relative & (scale != 0), jnp.abs(scale), 1)
        return (x + offset * size * _pattern(x)).astype(x.dtype)

    moved = jax.tree.map(move, free, free if inputs.shared.scale is None else inputs.shared.scale)
    return moved if inputs.shared.box is None else inputs.shared.box.clip(moved)


def _finite(values: Any) -> np.ndarray:
    return np.nan_to_num(np.asarray(values, float))


def objective_outputs(inputs: Inputs, fun: Any) -> np.ndarray | None:
    """A JAX objective's outputs, a row for each point, or None if it could notice the calls."""
    x0, free, args = _first_run(inputs)
    decode = functools.partial(inputs.form.codec.decode, x0, inputs.shared.limits)
    measure = JaxObjective(fun, args)
    if measure.inspect(decode(x0), _key()).observable:
        return None

    def outputs(*move: Array) -> Array:
        return measure.outputs(decode(merge(_near(inputs, free, *move), x0)), _key())

    return _finite(quick_jit(jax.vmap(outputs))(jnp.array(_OFFSETS), jnp.array(_RELATIVE)))


def per_step_values(mark: PerStep) -> list[float] | None:
    """The size of what its function gives at a few steps, or None if it could notice the calls."""
    try:
        trace = steady_trace(mark.source, 0)
    except Exception:  # A host objective's function may be plain Python, which may raise anything.
        return None
    if trace is None or footprint(trace.jaxpr).observable:
        return None

    def size_at(step: int) -> Array:
        leaves = jax.tree.leaves(at_step_on_host(mark, step))
        return _size([jax.random.key_data(x) if is_key(x) else jnp.asarray(x) for x in leaves])

    return _finite([size_at(step) for step in _STEPS]).tolist()


def constraint_values(inputs: Inputs) -> np.ndarray:
    """The known constraints, a row for each of a few points within the bounds.

    Their limits are not subtracted, as a large one would drown a change in the rest.
    """
    (x0, free, _), (form, shared, *_) = _first_run(inputs), inputs
    assert form.known is not None
    if form.known.differentiable:
        moves = zip((0.01, *_OFFSETS[1:]), _RELATIVE, strict=True)
        points = [_near(inputs, free, *move) for move in moves]
    else:  # Plain Python may raise far from the start, or on a bound.
        points = [_beside(inputs, free, offset) for offset in (0.0, 0.01, 0.02)]

    def rows(point: PyTree) -> Array:
        assert form.known is not None
        params = form.codec.decode(x0, shared.limits, merge(point, x0), False)
        if shared.limits is not None:  # The method's box is wider for an integer.
            params = merge(shared.limits.clip(form.free_part(params)), params)
        return jnp.concatenate([part(params) for part in form.known.parts])

    return _finite(list(map(rows, points)))


def _beside(inputs: Inputs, free: PyTree, offset: float) -> PyTree:
    """Half of the way to a near point, on the side that has room."""
    points = (_near(inputs, free, each) for each in (0.0, offset, -offset))
    return jax.tree.map(lambda x, up, down: (x + jnp.where(up > x, up, down)) / 2, *points)


def old_constraint_values(inputs: Inputs) -> np.ndarray:
    """At the one point of format 2. It may be out of bounds, but that run was called there."""
    (x0, _, _), (form, shared, *_) = _first_run(inputs), inputs
    assert form.known is not None
    point = jax.tree.map(lambda x: x + _pattern(x) / 100, x0)
    return _finite(form.known.rows(form.codec.decode(x0, shared.limits, point, False)))


def method_moves(inputs: Inputs, program: Program) -> tuple[np.ndarray, list[Any]]:
    """How far the method moves from zero on a fixed loss, early and late in each stage.

    Also returns the user's functions that the method would have called, and was spared.
    """
    x0, start, _ = _first_run(inputs)
    method, spared = program.method(inputs.shared), list[Any]()
    origin = optax.tree.zeros_like(start)
    real = tree_domain(inputs.form, program.settings, inputs.shared, x0)
    domain = TreeDomain(
        whole=real.whole, embed=real.embed, common_random_numbers=real.common_random_numbers
    )

    def evaluate(batch: Batch) -> Observed:
        def free_leaves(point: Array) -> list[Array]:
            return jax.tree.leaves(inputs.form.free_part(batch.to_params(point)))

        fixed = Vectorized(JaxObjective(_fixed_loss))
        return fixed(dataclasses.replace(batch, to_params=free_leaves))

    def evaluate_fidelity(fidelity: Any, batch: Batch) -> Observed:
        if not is_paid_for(fidelity, batch):
            return half_infidelity(fidelity, batch)
        spared.append(fidelity.fun if isinstance(fidelity, Host) else fidelity)
        assert isinstance(batch.request, Request)
        offsets = batch.request.points() - batch.request.centre
        return Observed(_FIXED_METRIC / 2 * (offsets**2).sum(axis=1))

    def step(stage: int, state: Any, count: Array) -> tuple[Any, Array]:
        context = StepContext(
            domain=domain,
            params=origin,
            key=_key(),
            budget=program.method_budget,
            step=count,
            stage=stage,
            evaluate_fidelity=evaluate_fidelity,
        )
        updates, new = method.step(context, state, evaluate)
        new = jax.tree.map(lambda new, old: new.astype(old.dtype), new, state)
        return new, _size(optax.apply_updates(origin, updates))

    def moves() -> Array:
        state, seen = jax.tree.map(jnp.asarray, method.init(domain, start)), []
        for stage, first, stop in program.pieces(0, program.iterations):
            counts = np.linspace(first, stop - 1, 4).round().astype("int32")
            state, sizes = jax.lax.scan(functools.partial(step, stage), state, counts)
            seen.append(sizes)
        return jnp.concatenate(seen)

    return _finite(quick_jit(moves)()), spared[:1]


def _size(tree: PyTree) -> Array:
    return sum(jnp.sum(jnp.abs(x) * _pattern(x)) for x in jax.tree.leaves(tree))  # type: ignore


def _fixed_loss(leaves: list[Array]) -> Array:
    return _size([jnp.exp(jnp.tanh(x + _pattern(x))) for x in leaves])
