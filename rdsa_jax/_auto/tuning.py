"""The constants of `auto`. All are ratios, so none depends on the units of x or of the loss."""

from typing import NamedTuple


class Tuning(NamedTuple):
    first_probe: float = 0.45  # as a share of each parameter's size; doubled, it keeps its sign
    reach: float = 30.0  # the longest probe in sizes, and the longest move in probes
    clear: float = 3.0  # standard errors that make a difference real
    clip: float = 3.0  # usual deviations that a value may count for
    outlier: float = 9.0  # usual deviations that make a value a sign of a heavy tail
    crash: float = 1e6  # usual deviations that make a value a failure
    damping: float = 1.0  # weight of the noise against the bend, in a move
    reshape: float = 0.6  # share of a bend's excess that one step removes
    resize: float = 0.5  # the most that one step changes the log of the probes' length
    roughness: float = 2.0  # noise allowed at the probes, over that at the centre
    levelling: float = 0.125  # share by which a doubled probe may bend less than a parabola
    distance: float = 2.0  # probes stay long enough to reach the minimum in this many


TUNING = Tuning()
