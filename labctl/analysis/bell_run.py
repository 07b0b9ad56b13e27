"""The result of a Bell test that labctl ran. Its singles tell what a table of coincidences cannot."""

import math
from dataclasses import replace

import numpy as np
import scipy  # which loads scipy.special only when that is used

from labctl.analysis.bell import BellResult, analyse_bell_test, doubt_correction_of_s
from labctl.analysis.runs import window_doubts
from labctl.analysis.settings import (
    UNSTEADY,
    BySetting,
    Unfinished,
    attach_run,
    brightness_note,
    with_brightness,
)
from labctl.analysis.statements import FALSE_ALARM
from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.inference.brightness import Singles, relative_brightness, steadiness_test
from labctl.inference.chsh import TEXTBOOK_SIGNS, Choices, Chsh, chsh, gather_cells
from labctl.inference.intervals import Quantity
from labctl.inference.observations import Observations
from labctl.records.run import Run

CHOICES = ("arm1_choice", "arm2_choice")
"""The journal fields that say what each arm transmitted: 0 for a, 1 for a′, 2 and 3 for their opposites."""

_NO_RESULT = {"s": None, "s_std": None, "correlations": None, "violates": False}
_UNCALIBRATED = (
    "No calibration was used. Flawed plates can lower S, but cannot raise it above what the state allows."
)
_EVEN_TIMES = 1.05


def analyse_bell_run(run: Run) -> BellResult | Unfinished:
    """Return S, or why the trials give none yet."""
    if not len(run.trials["trial"]):
        return Unfinished(run, _NO_RESULT, "Nothing was counted, so there is no S.")
    settings = BySetting(run, CHOICES)
    data, choices = settings.observations(run.observations), settings.keys.astype(int)
    axes = settings.means(run.model.axes(run.trials))
    arms = run.model.bench.arm
    singles = settings.singles({c: settings.keys[:, i] for i, arm in enumerate(arms) for c in arm.channels})
    dispersion = 1 + 2 * float(data.counts.sum()) / max(float(singles.counts.sum()), 1.0)
    unsteady = steadiness_test(singles, dispersion).p_value < UNSTEADY
    brightness = relative_brightness(singles) if unsteady else np.ones(len(choices))
    errors = *run.model.perturbed(run.trials), *run.model.scattered(run.trials, flicker=not unsteady)
    perturbed = [with_brightness(settings.observations(each), brightness) for each in errors]
    try:
        result = analyse_bell_test(
            with_brightness(data, brightness), axes, choices, signs=TEXTBOOK_SIGNS, perturbed=perturbed
        )
    except InputError as undetermined:
        return Unfinished(run, _NO_RESULT, str(undetermined))

    swapped = [len(arm.channels) == 2 and choices[:, index].max() >= 2 for index, arm in enumerate(arms)]
    result.notes[0] = _assumptions(run, swapped)
    if unsteady:
        result.notes.append(brightness_note(brightness))
        plain = chsh(result.cells, TEXTBOOK_SIGNS).s.std ** 2
        _add_variance(
            result, _normalised_variance(data, axes, choices, singles, len(arms[0].channels)) - plain
        )
    if result.fit.p_value < FALSE_ALARM:
        factor = math.sqrt(result.fit.chi_square / result.fit.dof)
        _add_variance(result, (factor**2 - 1) * chsh(result.cells, TEXTBOOK_SIGNS).s.std ** 2)
        result.warnings = [
            each.replace(
                "This can shift S by more than its error bar.", "The error bar of S was widened to match."
            )
            for each in result.warnings
        ]
    wanted = math.prod(4 if choices[:, index].max() >= 2 else 2 for index in (0, 1))
    if any(swapped) and (
        len(choices) < wanted or settings.seconds.max() > _EVEN_TIMES * settings.seconds.min()
    ):
        result.warnings.append(
            "The settings have not had equal times, so unequal detectors can still shift S. Finish the run."
        )
    doubt_correction_of_s(result, window_doubts(run))
    attach_run(result, run, _UNCALIBRATED)
    return result


def _assumptions(run: Run, swapped: list[bool]) -> str:
    trusted = [
        len(arm.channels) == 2 and not own for arm, own in zip(run.model.bench.arm, swapped, strict=True)
    ]
    text = (
        "This test assumes that the detected pairs are a fair sample of all pairs, and that neither arm can "
        "learn the other's setting. It closes no loophole. The settings were fixed before counting."
    )
    if any(trusted):
        known = "as calibrated" if run.model.calibration else "equal, unless the bench file says otherwise"
        return f"{text} The efficiencies of an arm's two detectors were taken to be {known}."
    return f"{text} Each detector counted both outcomes in turn, so its efficiency cancels."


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


def _add_variance(result: BellResult, variance: float) -> None:
    result.raw = _with_added_variance(result.raw, variance)
    result.corrected = result.corrected and _with_added_variance(result.corrected, variance)


def _with_added_variance(found: Chsh, variance: float) -> Chsh:
    s = found.s
    factor = math.sqrt(max(1 + variance / s.std**2, 0.01))
    low, high = (s.value + factor * (end - s.value) for end in (s.low, s.high))
    sigmas = found.standard_errors if found.p_value in (0, 1) else -float(scipy.special.ndtri(found.p_value))
    return replace(
        found,
        s=Quantity(s.value, factor * s.std, low, high),
        correlations_std=factor * found.correlations_std,
        standard_errors=found.standard_errors / factor,
        p_value=float(scipy.special.ndtr(-sigmas / factor)),
    )
