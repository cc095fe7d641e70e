"""The constants of `auto`. All are ratios, so none depends on the units of x or of the loss.

They were fitted to the smooth, rough and paper problems of benchmarks/, then rounded.
"""

from typing import NamedTuple


class Tuning(NamedTuple):
    # How fast the running sizes follow, at full gain. They slow down as the gain falls.
    noise_rate: float = 0.8
    spread_rate: float = 0.45
    slowest_rate: float = 0.33

    # Outliers are clipped at these multiples of the running sizes.
    centre_clip: float = 1.5
    slope_clip: float = 3.3
    bend_clip: float = 3.3
    misfit_clip: float = 2.2
    distrust: float = 11.0

    # Bends below this mix of noise and slope are treated as that floor.
    misfit_as_noise: float = 0.06
    floor_noise: float = 1.1
    floor_slope: float = 0.14

    # Shape of the basis.
    reshape_rate: float = 0.6
    least_reshape: float = 0.75
    momentum: float = 9.0

    # Probe length.
    misfit_noise: float = 5.0
    misfit_slope: float = 1.9
    least_growth: float = 4.0  # of the bend, from an inner to an outer probe. A quadratic gives 9.
    growth_weight: float = 1.3
    travel_weight: float = 1.4
    least_signal: float = 4.1
    saturation_weight: float = 6.0
    resize_rate: float = 0.35
    resize_floor: float = 0.12
    early_resize: float = 0.5

    # Gain.
    decay_steps: float = 1.6
    agreement_weight: float = 0.4
    agreement_power: float = 0.65
    forgetting: float = 0.7
    clear_drop: float = 3.0
    reward: float = 1.4
    blind_gain: float = 0.2
    caution: float = 0.1

    # Safety.
    clear_rise: float = 2.8
    longest_step: float = 20.0


TUNING = Tuning()
