"""What a fit carries from step to step. Checkpoints store each leaf under its field's name.

There are N parameters. A measurement's outputs are M residuals and then C constraints, the known
ones before the noisy ones. The loss is the sum of the squared mean residuals, and the merit adds
a penalty for broken constraints.

Each step measures a centre, and pairs of probes around it along the directions of a basis. A
centre that is accepted becomes the iterate. Points and lengths are in the domain's scaled units.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._domain.domain import Domain
from rdsa_jax._domain.space import FIRST_PROBE, sizes, within_basin
from rdsa_jax._solvers.least_squares.basis import ProbeBasis, axis_basis
from rdsa_jax._solvers.least_squares.model import Intercept, ModelDerivatives
from rdsa_jax._solvers.least_squares.noise import NoiseEstimate
from rdsa_jax._solvers.least_squares.norms import norm
from rdsa_jax._solvers.least_squares.ranges import read_ranges

# These are tuned, not derived.
FIRST_DAMPING = 0.1
MOST_REJECTIONS = 3  # in a row, after which the iterate itself is measured again


class Proposal(NamedTuple):
    """The next centre, and what the model expects of the move from the iterate to it."""

    point: Array  # (N,)
    is_long: Array  # whether it must be measured before it counts as the answer
    is_testable: Array  # whether one measurement should show its decrease. If so, it is long.
    predicted_decrease: Array  # in the merit
    halving_damping: Array  # the further damping that would halve the move
    bound_multipliers: Array  # (N,), in half the loss per unit of each parameter


class MoveControl(NamedTuple):
    """How bold the next move may be."""

    damping: Array  # Levenberg–Marquardt's, a pure number
    restoration_share: Array  # how much of a noisy constraint's violation one move may remove
    rejections: Array  # how many centres in a row were rejected


class BestPoint(NamedTuple):
    """The best point of some kind so far."""

    point: Array  # (N,)
    ceiling: Array  # a value that its merit surely does not exceed, or ∞ if there is no such point


class FitState(NamedTuple):
    """Everything that a fit knows."""

    start: Array  # (N,), where the run began
    iterate: Array  # (N,), the last centre that was accepted
    last_outputs: Array  # (M + C,), the latest measurement at the iterate
    age: Array  # steps since the averages restarted, less any forgotten. 0 before the first step.
    travelled: Array  # the recent steps that were forgotten as the fit was still on its way
    sweep_position: Array  # which of the movable parameters' directions is probed next

    intercept: Intercept  # the linear model's value, averaged over the centres
    derivatives: ModelDerivatives  # its slopes, and the curvatures, averaged over the pairs
    noise: NoiseEstimate  # of one measurement

    basis: ProbeBasis  # the directions that the pairs follow
    extents: Array  # (N,), the most that a probe of the next basis should move each parameter
    pair_failure_rates: Array  # (N,), the share of each direction's recent pairs that failed
    flat: Array  # (N,), whether a parameter shows no effect beyond noise
    flat_at_long_range: Array  # (N,), whether it shows none even to long probes
    ever_mattered: Array  # (N,), whether it has ever been anything but flat
    centre_failure_rate: Array  # the share of recent measurements of centres that failed
    output_scales: Array  # (M + C,), what each output counts for in choosing probes: see `rescale`

    proposal: Proposal  # the next centre
    control: MoveControl  # the damping, and its counterpart for constraints
    best_iterate: BestPoint  # to go back to, if the fit gets surely worse
    best_probe: BestPoint  # to jump to, if the model sees no way down

    # (N + C, N + C), of the estimates of half the loss's gradient and of the constraints' values
    covariance: Array
    multipliers: Array  # (C,), Lagrange's, in half the loss per unit of each constraint

    integer_or_fixed: Array  # (N,), the parameters that cannot move continuously
    rounding_steps: Array  # (N,), the spacing of floating-point numbers at the iterate
    may_leave_start: Array  # whether there has been a reason to move
    has_seen_effect: Array  # whether any probe has differed clearly from its centre
    runaway: Array  # whether the answer is flying off with no minimum in sight

    @property
    def residual_count(self) -> int:
        return self.output_scales.size - self.constraint_count

    @property
    def constraint_count(self) -> int:
        return self.multipliers.size

    def residuals_of(self, outputs: Array) -> Array:
        """The residuals' part of any array whose last axis runs over the outputs."""
        return outputs[..., : self.residual_count]

    def constraints_of(self, outputs: Array) -> Array:
        """The constraints' part of any array whose last axis runs over the outputs."""
        return outputs[..., self.residual_count :]

    def known_constraints_of(self, outputs: Array, domain: Domain) -> Array:
        """As `constraints_of`, for those that are computed exactly."""
        first_noisy = self.residual_count + domain.known_constraints
        return outputs[..., self.residual_count : first_noisy]

    def noisy_constraints_of(self, outputs: Array, domain: Domain) -> Array:
        """As `constraints_of`, for those that the objective measures."""
        first_noisy = self.residual_count + domain.known_constraints
        return outputs[..., first_noisy:]

    @property
    def residual_slopes(self) -> Array:
        """The residuals' transposed Jacobian, shaped (N, M)."""
        return self.residuals_of(self.derivatives.slopes)

    def predict(self, point: Array) -> Array:
        """The mean outputs at a point, by the linear model."""
        offset = point - self.intercept.point
        return self.intercept.mean + matmul(offset, self.derivatives.slopes)

    def predict_residuals(self, point: Array) -> Array:
        """The mean residuals at a point, by the linear model."""
        return self.residuals_of(self.predict(point))

    @property
    def unit_scales(self) -> Array:
        """From each output's units to the residuals', or 0 for a constraint that is ignored."""
        is_residual = np.arange(self.output_scales.size) < self.residual_count
        return jnp.where(is_residual, 1, self.output_scales)

    @property
    def is_stiff(self) -> Array:
        """Which outputs are residuals that are far steeper than the rest."""
        return self.output_scales < self.unit_scales

    def softened(self, outputs: Array) -> Array:
        """The outputs, with the stiff residuals scaled down until they are only just stiff."""
        return outputs * jnp.where(self.is_stiff, self.output_scales, 1)

    def scaled_norm(self, outputs: Array) -> Array:
        """The norm over the outputs, with the constraints converted to the residuals' units."""
        return norm(outputs * self.unit_scales)

    def probe_norm(self, outputs: Array) -> Array:
        """As `scaled_norm`, with stiff residuals scaled down. Probes are judged by this."""
        return norm(outputs * self.output_scales)

    @property
    def axis_curvatures(self) -> Array:
        """The norm of the outputs' second derivative in each parameter.

        The extents imply it in the probes' norm. Stiff residuals are taken to add as much to it as
        they add to the slopes.
        """
        slopes = self.derivatives.slopes
        stiffness = divided(self.scaled_norm(slopes), self.probe_norm(slopes))
        return self.basis.axis_curvatures * jnp.maximum(stiffness, 1)

    @property
    def answer(self) -> Array:
        """The proposed point, unless that is a long move, which has yet to be measured."""
        return jnp.where(self.proposal.is_long, self.iterate, self.proposal.point)

    @property
    def has_intercept(self) -> Array:
        """Whether any measurement stands behind the model's value."""
        return self.intercept.weight > 0

    @property
    def must_remeasure_iterate(self) -> Array:
        """Whether the iterate must be measured again before a move can be judged against it."""
        value_is_unknown = self.intercept.weight == 0
        noise_is_unknown = self.noise.degrees_of_freedom == 0
        keeps_rejecting = self.control.rejections >= MOST_REJECTIONS
        return value_is_unknown | noise_is_unknown | keeps_rejecting

    def changes_constrained_integers(self, point: Array, domain: Domain) -> Array:
        """Whether a point has other integers than the iterate, in a fit with noisy constraints.

        The slopes cannot vouch for those constraints there, so the point must be measured.
        """
        changes_integers = jnp.any(self.integer_or_fixed & (point != self.iterate))
        has_noisy_constraints = self.constraint_count > domain.known_constraints
        return changes_integers & has_noisy_constraints


def blank_state(domain: Domain) -> FitState:
    """A state that knows nothing, not even the start: `with_start` puts that in."""
    dtype = domain.dtype
    output_count = domain.residuals + domain.constraints
    covariance_size = domain.n + domain.constraints

    zero = jnp.zeros((), dtype)
    one = jnp.ones((), dtype)
    false = jnp.array(False)
    zeros = jnp.zeros(domain.n, dtype)
    ones = jnp.ones_like(zeros)
    no_parameters = jnp.zeros(domain.n, bool)
    zero_outputs = jnp.zeros(output_count, dtype)
    is_residual = jnp.arange(output_count) < domain.residuals
    no_point = BestPoint(point=zeros, ceiling=jnp.full((), jnp.inf, dtype))
    return FitState(
        start=zeros,
        iterate=zeros,
        last_outputs=zero_outputs,
        age=zero,
        travelled=zero,
        sweep_position=jnp.zeros((), "int32"),
        intercept=Intercept(point=zeros, mean=zero_outputs, weight=zero),
        derivatives=_blank_derivatives(domain.n, output_count, dtype),
        noise=NoiseEstimate(
            variances=zero_outputs,
            degrees_of_freedom=zero,
            radial_variance=zero,
            squared_cosine=zero,
            last_direction=zero_outputs[: domain.residuals],
            cosine_count=zero,
        ),
        basis=axis_basis(ones),
        extents=ones,
        pair_failure_rates=zeros,
        flat=no_parameters,
        flat_at_long_range=no_parameters,
        ever_mattered=no_parameters,
        centre_failure_rate=zero,
        output_scales=is_residual.astype(dtype),
        proposal=Proposal(
            point=zeros,
            is_long=false,
            is_testable=false,
            predicted_decrease=zero,
            halving_damping=zero,
            bound_multipliers=zeros,
        ),
        control=MoveControl(
            damping=jnp.full((), FIRST_DAMPING, dtype), restoration_share=one, rejections=zero
        ),
        best_iterate=no_point,
        best_probe=no_point,
        covariance=jnp.zeros((covariance_size, covariance_size), dtype),
        multipliers=jnp.zeros(domain.constraints, dtype),
        integer_or_fixed=no_parameters,
        rounding_steps=zeros,
        may_leave_start=false,
        has_seen_effect=false,
        runaway=false,
    )


def _blank_derivatives(parameters: int, outputs: int, dtype: DTypeLike) -> ModelDerivatives:
    """Slopes and curvatures of zero, with no weight behind them."""
    zeros = jnp.zeros((parameters, outputs), dtype)
    no_weights = jnp.zeros(parameters, dtype)
    return ModelDerivatives(
        slopes=zeros, curvatures=zeros, slope_weights=no_weights, curvature_weights=no_weights
    )


def with_start(state: FitState, domain: Domain, start: Array, iterate: Array) -> FitState:
    """Place a blank state at its first iterate, with probes along the axes.

    `start` is the point that the user gave, and `iterate` is where that can be measured.
    """
    ranges = read_ranges(domain, start, iterate)
    first_size = within_basin(sizes(domain, start), domain.basin)
    extents = ranges.clip_extents(FIRST_PROBE * first_size)
    extents = jnp.where(domain.whole, jnp.floor(extents), extents)
    return state._replace(
        start=start,
        iterate=iterate,
        age=jnp.ones_like(state.age),
        intercept=state.intercept._replace(point=iterate),
        basis=axis_basis(extents),
        extents=extents,
        proposal=state.proposal._replace(point=iterate),
    )
