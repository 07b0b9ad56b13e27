"""How errors of the plates' zeros and retardances would turn the axes that were measured."""

import itertools
from collections.abc import Sequence

import numpy as np

from calibration.analyser import Analyser, ElementName
from labctl.base.arrays import Floats
from labctl.inference.causes.pooling import Trials

_USUAL_ERROR_DEG = {"zero_deg": 0.3, "retardance_deg": 1.2}
_STEP = 1e-3
# The plate that the light meets first, and the (QWP, HWP) angles at which labs measure D, A, R and L.
_HV: list[tuple[float, float]] = [(0, 0), (0, 45)]
_CUSTOMARY_DEG: list[tuple[ElementName, list[tuple[float, float]]]] = [
    ("qwp", [(45, 22.5), (45, -22.5), (0, 22.5), (0, -22.5)]),
    ("qwp", [(45, 22.5), (45, 67.5), (0, 22.5), (0, 67.5)]),
    ("qwp", [(45, 22.5), (-45, -22.5), (45, 0), (-45, 0)]),
    ("qwp", [(45, 22.5), (45, 67.5), (45, 0), (45, 45)]),
    ("hwp", [(0, 22.5), (0, -22.5), (45, 0), (-45, 0)]),
    ("hwp", [(0, 22.5), (0, 67.5), (45, 0), (45, 45)]),
]


def plate_errors(
    trials: Trials, analysers: Sequence[Analyser], angles_deg: Sequence[Sequence[Floats]] | None
) -> list[Floats]:
    """Return the (trials, arms, 3, errors) turns by errors of a usual size, given each arm's mount readings.

    Without readings there is one for each customary way to set a QWP and an HWP to H, V, D, A, R and L.
    """
    if angles_deg is not None:
        return [_turns(analysers, [[each[trials.rows] for each in arm] for arm in angles_deg])]
    guesses, arms_axes = [], trials.directions[:, 0].swapaxes(0, 1)
    for first, others in _CUSTOMARY_DEG:
        analyser = Analyser.of(("qwp", "hwp") if first == "qwp" else ("hwp", "qwp"))
        settings = np.array(_HV + others)
        cosines = arms_axes @ analyser.axes(*settings.T).T
        if cosines.max(axis=-1).min() > 0.99:
            readings = [list(settings[each].T) for each in cosines.argmax(axis=-1)]
            guesses.append(_turns([analyser] * len(readings), readings))
    return guesses


def _turns(analysers: Sequence[Analyser], angles_deg: Sequence[Sequence[Floats]]) -> Floats:
    patterns = []
    for arm, (analyser, readings) in enumerate(zip(analysers, angles_deg, strict=True)):
        axes = analyser.axes(*readings)
        for element, (key, error_deg) in itertools.product(analyser.order, _USUAL_ERROR_DEG.items()):
            if (name := f"{element}_{key}") in analyser.parameters:
                flawed = analyser.with_parameters({name: analyser.parameters[name] + _STEP * error_deg})
                turns = np.zeros((len(axes), len(analysers), 3))
                turns[:, arm] = np.cross(axes, flawed.axes(*readings)) / _STEP
                patterns.append(turns)
    return np.stack(patterns, axis=-1)
