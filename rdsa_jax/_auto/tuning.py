"""The constants of `auto`. All are ratios, so none depends on the units of x or of the loss.

They were fitted to the smooth, rough and paper problems of benchmarks/, then rounded.
"""

from typing import NamedTuple


class Tuning(NamedTuple):
    # How fast the running sizes follow, at full gain. They slow down as the gain falls.
    noise_rate: float = 0.8
    spread_rate: float = 0.6
    slowest_rate: float = 0.3

    # Outliers are clipped at these multiples of the running sizes.
    slope_clip: float = 4.0
    bend_clip: float = 3.5
    misfit_clip: float = 3.0
    distrust: float = 9.0

    # Bends below this mix of noise and slope are treated as that floor.
    misfit_as_noise: float = 0.11
    floor_noise: float = 0.9
    floor_slope: float = 0.1

    # Shape of the basis.
    reshape_rate: float = 0.65
    least_reshape: float = 0.7
    momentum: float = 8.0

    # Probe length.
    misfit_noise: float = 6.0
    misfit_slope: float = 1.7
    least_growth: float = 3.7  # of the bend, from an inner to an outer probe: 3 ** 1.2
    growth_weight: float = 1.6
    travel_weight: float = 1.6
    least_signal: float = 4.5
    resize_rate: float = 0.35
    resize_floor: float = 0.2
    early_resize: float = 0.55

    # Gain.
    decay_steps: float = 1.5
    agreement_weight: float = 0.25
    agreement_power: float = 0.65
    forgetting: float = 0.4
    clear_drop: float = 3.5
    reward: float = 1.6
    caution: float = 0.1

    # Safety.
    clear_rise: float = 3.0
    longest_step: float = 15.0


TUNING = Tuning()
