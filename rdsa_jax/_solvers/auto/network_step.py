"""A step of the network engine, within the problem's bounds and constraints.

    probes = random signs · probe length · each parameter's size
    measure the centre ± each probe, and the centre itself
    move = Σ weight · probe, with each weight against its probe's slope of the Lagrangian

A parameter's *size* is the distance over which it is expected to matter. A *row* holds one point's
loss and then its constraints. Rows come in the order: plus ends, minus ends, centres.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.leaves import count, least
from rdsa_jax._core.linalg import matmul
from rdsa_jax._domain.domain import Domain, DomainPart
from rdsa_jax._domain.space import Space
from rdsa_jax._schemes.dense import random_signs
from rdsa_jax._solvers.auto.beginning import starting_point
from rdsa_jax._solvers.auto.losses import ScaledRows, failures_as_infinity, with_true_losses
from rdsa_jax._solvers.auto.newton_step import ON_BOUND
from rdsa_jax._solvers.auto.shape import StepShape
from rdsa_jax._solvers.auto.state import AutoState
from rdsa_jax._solvers.network import engine
from rdsa_jax._solvers.network.check_back import checked
from rdsa_jax._solvers.network.constrained import fit_to_constraints
from rdsa_jax._solvers.network.integers import MeasuredCentre, choose_answer, record_centre
from rdsa_jax._solvers.network.observation import observe
from rdsa_jax._solvers.network.probe_length import LONGEST_PROBE, next_probe_length
from rdsa_jax._solvers.network.state import NetworkState

MOST_STORED_SIGNS = 2**22  # Beyond this many, a step's probes are made one at a time.


class SignProbes(NamedTuple):
    """A step's probes, which need not all be in memory at once."""

    table: Array  # a row for each probe
    probe_of: Callable[[Array], Array]  # the probe that a row stands for
    weighted_sum: Callable[[Array], Array]  # of the probes, given a weight for each


def weight_sizes(state: AutoState, space: Space) -> Array:
    """Each parameter's size for this engine. A network's weights share one, unless a box is less.

    A weight's own magnitude says nothing of its scale, but the start's root mean square does.
    """
    most = jnp.where(space.limited, space.first_size, jnp.inf)
    shared = jnp.minimum(state.weights_size, most)
    looks_like_weights = state.weights_size > 0
    return jnp.where(looks_like_weights, shared, space.first_size)


def probe_lengths(state: AutoState, domain: DomainPart, sizes: Array) -> Array:
    """How far a probe moves each parameter."""
    assert state.network is not None
    shortest = domain.whole / 2  # Less would not change an integer.
    return jnp.maximum(state.network.probe_length * sizes, shortest).astype(sizes.dtype)


def ask_network(
    shape: StepShape, domain: Domain, space: Space, state: AutoState, key: Array
) -> SignProbes:
    lengths = probe_lengths(state, domain, weight_sizes(state, space))
    # Beside the Newton engine's probes, these must be written out too.
    if shape.has_newton or shape.all_pairs * domain.n <= MOST_STORED_SIGNS:
        return stored_probes(key, lengths, shape.all_pairs)
    return probes_on_demand(key, lengths, shape.all_pairs)


def stored_probes(key: Array, lengths: Array, pairs: int) -> SignProbes:
    """The table holds the probes themselves."""
    signs = random_signs(jax.random.fold_in(key, 1), pairs, lengths.size, lengths.dtype)
    table = lengths * signs
    return SignProbes(
        table=table, probe_of=lambda row: row, weighted_sum=lambda weights: matmul(weights, table)
    )


def probes_on_demand(key: Array, lengths: Array, pairs: int) -> SignProbes:
    """The table holds only indices, from which each probe is drawn again when it is needed."""

    def probe_of(index: Array) -> Array:
        signs = random_signs(jax.random.fold_in(key, index), 1, lengths.size, lengths.dtype)
        return lengths * signs[0]

    def weighted_sum(weights: Array) -> Array:
        def add_one(index: Array, total: Array) -> Array:
            return total + weights[index] * probe_of(index)

        return jax.lax.fori_loop(0, pairs, add_one, jnp.zeros_like(lengths))

    return SignProbes(table=jnp.arange(pairs), probe_of=probe_of, weighted_sum=weighted_sum)


def tell_network(
    domain: Domain, space: Space, state: AutoState, probes: SignProbes, measured: ScaledRows
) -> AutoState:
    """Move the engine, and give its answer."""
    assert state.network is not None
    pairs = len(probes.table)
    constraints = state.constraints
    lagrangian = measured.losses + matmul(measured.rows[:, 1:], constraints.multipliers)
    network, slopes, level = observe(
        state.network, failures_as_infinity(lagrangian), pairs, measured.offset
    )

    weights, curvature = engine.propose_move(network, slopes)
    if domain.constraints:
        weights, constraints = fit_to_constraints(
            domain, constraints, measured.rows, weights, curvature
        )
    sizes = weight_sizes(state, space)
    probe_length = next_length(network, slopes, state, [space], [sizes])
    # New multipliers change the Lagrangian, so only a plain loss compares from step to step.
    is_comparable = not domain.constraints
    network = engine.advance(network, probes.weighted_sum(weights), probe_length, is_comparable)
    if is_comparable:
        network = checked(state.network, network, level, starting_point(state.origin, space))

    answer = space.snapped(network.answer, ON_BOUND * network.probe_length * sizes)
    if domain.whole.any() and domain.constraints:
        # With no normals to carry a constraint to other integers, the answer is a measured centre.
        rows = with_true_losses(measured.rows, measured.offset, measured.unit)
        centre = MeasuredCentre(
            point=state.findings.measured_centre, rows=rows[2 * pairs :], loss_unit=measured.unit
        )
        visits = record_centre(domain, network, constraints.visits, centre, state.answer)
        constraints = constraints._replace(visits=visits)
        answer, constraints = choose_answer(domain, network, constraints, centre, answer)

    return state._replace(
        answer=answer,
        network=network,
        constraints=constraints,
        findings=state.findings._replace(blind=~network.seen_signal),
        bar_evidence=None if state.bar_evidence is None else state.bar_evidence.withdrawn(),
    )


def next_length(
    network: NetworkState, slopes: Array, state: AutoState, spaces: list[Space], sizes: list[Array]
) -> Array:
    """The next probes' length in sizes: the engine's wish, within what the domain allows.

    `spaces` and their `weight_sizes` are those of the flat vector, or of each leaf.
    """
    # N weights have a fan-in of about √N, so trained ones are about N^−¼, however they start.
    trained_size = count(network.centre) ** -0.25

    def expected_growth(space: Space, size: Array) -> Array:
        return jnp.where(state.weights_size > 0, trained_size, space.usual) / size

    def longest(space: Space, size: Array) -> Array:
        in_box = jnp.minimum(space.longest, space.size)
        return jnp.where(space.limited, in_box, space.longest) / size

    growth = jnp.maximum(least(list(map(expected_growth, spaces, sizes))), 1)
    wanted = next_probe_length(network, slopes, LONGEST_PROBE * growth)
    return jnp.minimum(wanted, least(list(map(longest, spaces, sizes))))
