"""The result of a Bell test that labctl ran. Its singles tell what a table of coincidences cannot."""

import math
from functools import partial

import numpy as np

from labctl.analysis.bell import BellResult, analyse_bell_test
from labctl.analysis.settings import (
    UNSTEADY,
    ByVisit,
    Unfinished,
    attach_run,
    brightness_note,
    with_brightness,
)
from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.remarks import Remark
from labctl.inference.brightness import Singles, relative_brightness, steadiness_test
from labctl.inference.chsh import TEXTBOOK_SIGNS, Choices, chsh, gather_cells
from labctl.inference.observations import Observations
from labctl.inference.repeats import Repeats
from labctl.records.run import Run

CHOICES = ("arm1_choice", "arm2_choice")
"""The journal fields that say what each arm transmitted: 0 for a, 1 for a′, 2 and 3 for their opposites."""

_NO_RESULT = {"s": None, "s_std": None, "correlations": None, "violates": False}
_UNCALIBRATED = Remark(
    "uncalibrated",
    "No calibration was used. Flawed plates can lower S, but cannot raise it above what the state allows.",
)
_EVEN_TIMES = 1.05


def analyse_bell_run(run: Run) -> BellResult | Unfinished:
    """Return S, or why the trials give none yet."""
    if not len(run.trials["trial"]):
        return Unfinished(run, _NO_RESULT, "Nothing was counted, so there is no S.")
    visits, arms = ByVisit(run, CHOICES), run.model.bench.arm
    data, choices = visits.observations(run.observations), visits.keys.astype(int)
    axes = visits.means(run.model.axes(run.trials))
    singles = visits.singles({c: visits.keys[:, i] for i, arm in enumerate(arms) for c in arm.channels})
    dispersion = 1 + 2 * float(data.counts.sum()) / max(float(singles.counts.sum()), 1.0)
    unsteady = steadiness_test(singles, dispersion).p_value < UNSTEADY
    brightness = relative_brightness(singles) if unsteady else np.ones(len(choices))
    errors = *run.model.perturbed(run.trials), *run.model.scattered(run.trials, flicker=not unsteady)
    swapped = [len(arm.channels) == 2 and choices[:, index].max() >= 2 for index, arm in enumerate(arms)]
    analyse = partial(
        analyse_bell_test,
        with_brightness(data, brightness),
        axes,
        choices,
        signs=TEXTBOOK_SIGNS,
        perturbed=[with_brightness(visits.observations(each), brightness) for each in errors],
        window=run.model.window(run.trials),
        assumption=_assumption(run, swapped),
    )
    try:
        result = analyse()
    except InputError as undetermined:
        return Unfinished(run, _NO_RESULT, str(undetermined))
    if unsteady:
        variance = _normalised_variance(data, axes, choices, singles, len(arms[0].channels))
        result = analyse(noise_scale=math.sqrt(variance) / chsh(result.cells, TEXTBOOK_SIGNS).s.std)
        result.notes.append(brightness_note(brightness, visits.seconds))
    wanted = math.prod(4 if choices[:, index].max() >= 2 else 2 for index in (0, 1))
    seconds = Repeats(choices).sums(visits.seconds)
    if any(swapped) and (len(seconds) < wanted or seconds.max() > _EVEN_TIMES * seconds.min()):
        result.warnings.append(
            Remark(
                "unequal_times",
                "The settings have not had equal times, so unequal detectors can still shift S. Finish the "
                "run.",
            )
        )
    attach_run(result, run, _UNCALIBRATED)
    return result


def _assumption(run: Run, swapped: list[bool]) -> str:
    arms = zip(run.model.bench.arm, swapped, strict=True)
    if any(len(arm.channels) == 2 and not own for arm, own in arms):
        known = "as calibrated" if run.model.calibration else "equal, unless the bench file says otherwise"
        return f"The efficiencies of an arm's two detectors were taken to be {known}."
    return "Each detector counted both outcomes in turn, so its efficiency cancels."


def _normalised_variance(
    data: Observations, axes: Floats, choices: Choices, singles: Singles, first_ports: int
) -> float:
    """Return the counting variance of S when the singles normalise it.

    A coincidence is also two singles. So the independent counts are those of the pairs and of the unpaired
    photons, and each of these is moved by one standard error in turn.
    """
    own = np.eye(singles.counts.shape[1])
    clicks = np.array([first + second for first in own[:first_ports] for second in own[first_ports:]])
    ports = len(clicks)
    kinds = np.block([[np.eye(ports), clicks], [np.zeros((len(own), ports)), own]])
    events = np.hstack([data.counts, (singles.counts - data.counts @ clicks).clip(min=0.0)])

    def s_with(extra: Floats) -> float:
        brightness = relative_brightness(singles._replace(counts=singles.counts + extra[:, ports:]))
        changed = with_brightness(data._replace(counts=data.counts + extra[:, :ports]), brightness)
        return chsh(gather_cells(changed, axes, choices), TEXTBOOK_SIGNS).s.value

    centre, rows = s_with(0 * events), np.eye(len(events))
    return sum(
        (s_with(np.outer(rows[row], kinds[kind]) * math.sqrt(count + 0.25)) - centre) ** 2
        for (row, kind), count in np.ndenumerate(events)
    )
