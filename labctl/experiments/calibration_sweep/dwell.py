"""How long a sweep counts at a setting, if its photons are shared out in advance."""

from collections.abc import Sequence

from labctl.experiments.budget import Budget
from labctl.lab.experiment import LONGEST_GATE_S

DEFAULT_PHOTONS = 10_000_000
POWER_GATE_S = 0.5

_FIRST_GATE_S = 0.1
_SETTINGS_TO_KNOW_THE_RATE = 6  # a lone detector may start out at an extinction


def sweep_dwell_s(
    budget: Budget, shares: Sequence[float], setting: int, spent_s: float, brief: bool
) -> float:
    """Return the whole time for a setting's share of the photons, of which it has had `spent_s`.

    Later settings may have no `shares` yet. A `brief` sweep takes on average at most one gate a setting.
    """
    if not budget.counted_s:
        return _FIRST_GATE_S
    whole_s = (spent_s + budget.photons_left_s()) / (1 - sum(shares[:setting]))
    # A last setting that is dark would never get the photons that are missing.
    usual_s = budget.photons / budget.rate_hz
    seconds = shares[setting] * min(max(whole_s, usual_s / 2), 4 * usual_s)
    if setting < _SETTINGS_TO_KNOW_THE_RATE:
        return min(seconds, LONGEST_GATE_S)
    spare_s = len(shares) * LONGEST_GATE_S - (budget.counted_s - spent_s)
    return min(seconds, max(spare_s / (len(shares) - setting), LONGEST_GATE_S)) if brief else seconds
