"""What a step measured, and the summary of its repeats at the centre.

A measurement's outputs are M residuals and then C constraints: first the known ones, which are
computed here, and then the noisy ones. The centre is the point that a step's probes surround, and
the iterate is the last centre that was accepted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import divided
from rdsa_jax._core.request import Observed
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.least_squares.design import CENTRE_ROW, ITERATE_ROW
from rdsa_jax._solvers.least_squares.model import Intercept
from rdsa_jax._solvers.least_squares.state import FitState


class StepMeasurements(NamedTuple):
    """A row for each of a step's points."""

    points: Array  # (points, N), where they really were, after clipping and rounding
    outputs: Array  # (points, M + C), or zeros where the measurement failed
    succeeded: Array  # (points,), whether all that it returned was finite


class CentreSample(NamedTuple):
    """A step's measurements of its centre."""

    point: Array  # (N,)
    mean: Array  # (M + C,), of the outputs
    size: Array  # how many independent measurements succeeded
    deviations: Array  # (rows, M + C), pure noise
    degrees_of_freedom: Array  # how many variances their squares should sum to
    paired_mean: Array  # `mean`, less any noise that it is known to share with the iterate

    def as_intercept(self) -> Intercept:
        """The sample as the linear model's value at the centre."""
        return Intercept(point=self.point, mean=self.mean, weight=self.size)


def read_measurements(domain: Domain, asked_points: Array, observed: Observed) -> StepMeasurements:
    """Join the residuals and constraints of each point into one row, and mark the failures."""
    points = jax.vmap(domain.measured_at)(asked_points)
    known_constraints = None
    if domain.region is not None:
        known_constraints = jax.vmap(domain.region.values)(points)
    parts = (observed.residuals, known_constraints, observed.constraints)
    present_parts = [part.astype(points.dtype) for part in parts if part is not None]
    outputs = jnp.concatenate(present_parts, axis=1)

    values = observed.values.astype(points.dtype)
    succeeded = jnp.isfinite(values) & jnp.isfinite(outputs).all(axis=1)
    return StepMeasurements(
        points=points, outputs=jnp.where(succeeded[:, None], outputs, 0), succeeded=succeeded
    )


def pool_repeats(centre: Array, outputs: Array, is_repeat: Array) -> CentreSample:
    """The mean and the deviations of those rows of `outputs` that measure the centre."""
    count = is_repeat.sum().astype(centre.dtype)
    # Working from the first repeat makes equal rows give exactly no noise.
    first_repeat = jnp.where(count > 0, outputs[jnp.argmax(is_repeat)], 0)
    differences = jnp.where(is_repeat[:, None], outputs - first_repeat, 0)
    mean_difference = divided(differences.sum(axis=0), count)
    mean = first_repeat + mean_difference
    return CentreSample(
        point=centre,
        mean=mean,
        size=count,
        deviations=(differences - mean_difference) * is_repeat[:, None],
        degrees_of_freedom=jnp.maximum(count - 1, 0),
        paired_mean=mean,
    )


def sample_under_common_noise(
    state: FitState, centre: Array, measured: StepMeasurements
) -> CentreSample:
    """The centre's sample when all points of a step share their random numbers.

    The step then holds one measurement of the centre and one of the iterate. The iterate's
    difference from its prediction is noise that the centre shares. Its difference from its last
    measurement, in an earlier step, shows how large the noise is.
    """
    at_centre = measured.outputs[CENTRE_ROW]
    at_iterate = measured.outputs[ITERATE_ROW]
    centre_succeeded = measured.succeeded[CENTRE_ROW]
    can_compare = centre_succeeded & measured.succeeded[ITERATE_ROW] & state.has_intercept

    shared_noise = can_compare * (at_iterate - state.predict(state.iterate))
    at_iterate_as_row = measured.outputs[ITERATE_ROW:]
    between_steps = can_compare * (at_iterate_as_row - state.last_outputs)
    return CentreSample(
        point=centre,
        mean=at_centre,
        size=centre_succeeded.astype(centre.dtype),
        deviations=between_steps / 2**0.5,  # A difference has twice the variance.
        degrees_of_freedom=can_compare.astype(centre.dtype),
        paired_mean=at_centre - shared_noise,
    )
