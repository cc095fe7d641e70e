"""Opening checkpoints of format version 3, which stored their leaves by position.

The tables give today's name for each leaf of the default's state, in the order of that version.
A name that starts with `gone` has no field any more. Other methods' states have not changed.
"""

import itertools

import numpy as np

from rdsa_jax._core.leaves import Vector
from rdsa_jax._core.method import method_state
from rdsa_jax._run.extras import with_room_for
from rdsa_jax._run.run_problem import Kept
from rdsa_jax._run.session import Session
from rdsa_jax._storage.leaves import Mismatch, names_in
from rdsa_jax._storage.old_formats.flat import in_leaves
from rdsa_jax._storage.snapshot import Header, Snapshot

_STATE = "run.state.algorithm_state."
_OUTGROWN = -1  # stood in the place of the loss's unit
_COUPLED = 1 / 3  # the coupling above which a steepening loss withheld a parameter's bar

# Each line has a record's name, or nothing, and then its fields.
_AUTO = """
: steps origin answer loss_unit weights_size newton_in_charge smoothness
newton: centre basis round_length blocks_spent
newton.survey: blocks noise_variance first_rises shortenings undecided
newton.totals: packed_sums packed_vectors log_shape
newton.tails: typical_deviation centre_gap high_outliers low_outliers rms_deviation
newton.tails: symmetric fails_by_chance
newton.last_estimate: centre_noise slope_variance mean_slope_variance signal_share
newton.last_estimate: curvature curvature_error curvature_weight loss loss_error
newton.last_estimate: slope_freedom centre_freedom typical_deviation unevenness
newton.average: point window rounds dispersion trend lengthening
newton.average: far_window far_shift far_curvature constraint_variance
newton.axis_curvature: ratio precision
newton.incumbent: point ceiling start_loss
newton: incumbent_noise last_centre last_slope last_move aim_factor trust_radius
newton: retreats stalls has_seen_signal
network: centre answer velocity probe_length steps slope_rms curvature curvature_variance
network: noise_variance loss loss_variance
network.incumbent: point ceiling start_loss
network: seen_signal
pending: signs rows offset filled
constraints: multipliers means block_variances normals anchors errors windows drift_variances
constraints.sums: blocks loss_steepness normals values squared_deviations noise_variances
constraints.visits: points counts losses means measurement_variances probe_extents none_feasible
constraints: visit_corrections extra_margins
gone: standard_error
findings: unfolded_answer measured_centre fold_slope
gone: trusted_curvature steepens
findings: mean_distance runaway blind
"""
_OPTIONAL_PARTS = ("newton.", "network.", "pending.")  # present as in today's state
_FIT = """
: start iterate last_outputs age sweep_position
intercept: point mean weight
derivatives: slopes curvatures slope_weights curvature_weights
noise: variances degrees_of_freedom radial_variance squared_cosine last_direction cosine_count
basis: directions inverse extents targets.curvature targets.change
: extents pair_failure_rates flat flat_at_long_range centre_failure_rate output_scales
proposal: point is_long is_testable predicted_decrease halving_damping bound_multipliers
control: damping restoration_share rejections
best_iterate: point ceiling
best_probe: point ceiling
: covariance multipliers
gone: constraint_means constraint_variances
: integer_or_fixed rounding_steps may_leave_start has_seen_effect runaway
"""
_VECTORS = (  # those of the default on a large model
    "origin",
    "answer",
    "network.centre",
    "network.answer",
    "network.velocity",
    "network.incumbent.point",
)
_EARLIER = "nfev", "nit", "nfailed", "joins_at", "settled", "remeasured"


def with_names(snapshot: Snapshot, session: Session) -> Snapshot:
    """The snapshot in today's format, given a session that was built with `settings_then`."""
    header = snapshot.header
    names = _names_of_the_run(session, header)
    if header["kept"]:
        names += [f"kept.{field}" for field in Kept._fields]
    if header["leg"]:
        names += [f"earlier.{field}" for field in _EARLIER]
        history = range(len(snapshot.leaves) - len(names))
        names += [f"earlier.history.{number}" for number in history]
    if len(names) != len(snapshot.leaves):
        raise Mismatch("method")

    saved = dict(zip(names, snapshot.leaves, strict=True))
    if f"{_STATE}loss_unit" in saved:
        saved |= _new_fields_of_auto(saved)
        _cut_into_leaves(saved, method_state(session.run_state().state).algorithm_state.origin)
    saved = {name: leaf for name, leaf in saved.items() if not name.startswith(f"{_STATE}gone.")}
    return snapshot._replace(header=header | {"leaves": list(saved)}, leaves=list(saved.values()))


def is_newer(name: str) -> bool:
    """Whether a method other than `auto` has gained this leaf since version 3."""
    return ".survey.levels." in name


def _names_of_the_run(session: Session, header: Header) -> list[str]:
    today = list(names_in(with_room_for((), session.run_state()), "run"))
    if header["identity"]["method"] != "auto":
        return [name for name in today if not is_newer(name)]

    def is_present(name: str) -> bool:
        part = next((part for part in _OPTIONAL_PARTS if name.startswith(part)), "")
        return any(each.startswith(_STATE + part) for each in today)

    then = filter(is_present, _read_table(_FIT if header["residuals"] else _AUTO))
    before = list(itertools.takewhile(lambda name: not name.startswith(_STATE), today))
    after = [name for name in today[len(before) :] if not name.startswith(_STATE)]
    return [*before, *(_STATE + name for name in then), *after]


def _read_table(table: str) -> list[str]:
    names = []
    for line in table.strip().splitlines():
        record, fields = line.split(":")
        names += [f"{record}.{field}" if record else field for field in fields.split()]
    return names


def _new_fields_of_auto(saved: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """That version stored its error bars, with −1 for none, rather than the evidence for them."""
    unit = saved[f"{_STATE}loss_unit"]
    fields = {"has_outgrown_unit": unit == _OUTGROWN, "loss_unit": np.maximum(unit, 0)}
    if (basis := saved.get(f"{_STATE}newton.basis")) is not None:
        errors = saved[f"{_STATE}gone.standard_error"]
        in_valley = saved[f"{_STATE}gone.steepens"][:, None] & (coupling(basis) > _COUPLED)
        fields["bar_evidence.inherited_errors"] = np.where(in_valley, 0, np.maximum(errors, 0))
    return {_STATE + name: leaf for name, leaf in fields.items()}


def _cut_into_leaves(saved: dict[str, np.ndarray], like: Vector) -> None:
    if not isinstance(like, tuple):
        return
    for field in _VECTORS:
        leaves = in_leaves(saved.pop(_STATE + field), like)
        saved.update((f"{_STATE}{field}.{number}", leaf) for number, leaf in enumerate(leaves))


def coupling(basis: np.ndarray) -> np.ndarray:
    """For each run and parameter, its squared correlations with the others in the basis, summed."""
    extents = np.sqrt((basis**2).sum(axis=1, keepdims=True))
    unit_columns = basis / np.where(extents > 0, extents, 1)
    correlations = unit_columns.swapaxes(1, 2) @ unit_columns
    return (correlations**2).sum(axis=1) - 1
