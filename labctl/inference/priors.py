"""Turn what is not known of the optics and the coincidence window into blocks of the model."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from calibration.analyser import Analyser, AxisAnalyser
from calibration.detectors import live_fraction
from calibration.file import ArmCalibration
from calibration.tolerances import (
    Flaw,
    Source,
    Tolerances,
    calibrated_flaws,
    cannot_be_negative,
    data_sheet_flaws,
)
from calibration.window import Window
from labctl.base.arrays import Floats
from labctl.inference.joint import Point
from labctl.inference.model import Arm, Block, Evaluation, Key, Model, axes_of, joined

OPTICS, WINDOW, PUMP = "optics", "window", "pump"
"""The names of blocks. The first joins the flaws of uncalibrated optics, so that they share a size."""
MEASURED_BEFOREHAND = (Source.CALIBRATION, Source.RETARDANCE_DRIFT, WINDOW)
"""The blocks of what a calibration and a declared window leave open."""

_OF_THE_OPTICS = (Source.AXES, Source.DETECTORS, Source.LEAKAGE)
_OF_DETECTORS = ("_dark_hz", "_dead_time_ns")
_LEAST_EFFICIENCY = 0.01
_NOISELESS_COUNTS = 1000
_MOST_TOLERANCES = 4.0  # larger flaws are accidents, and make the fit poor so that they get named
_CAUTION = 1.5  # if some flaws exceed their tolerances, the hidden ones may exceed theirs by more


@cache
def parameter_key(arm: str, name: str) -> Key:
    """Return the model's key for an analyser's parameter. A detector's acts on no operator."""
    return f"{arm}.detectors" if name.endswith(_OF_DETECTORS) else arm, name


def with_optics(
    model: Model,
    tolerances: Tolerances,
    calibrations: Sequence[ArmCalibration] | None = None,
    *,
    exact: bool = False,
) -> Model:
    """Add the unknowns of a model's arms, whose optics must be analysers.

    If they are `exact`, that is only how fixed detectors' bases share the light.
    A dark rate or a dead time is unknown only if the model says what it does.
    """
    flaws, suspected, room = [], [], dict(model.room)
    for number, arm in enumerate(model.arms):
        assert isinstance(arm.optics, Analyser | AxisAnalyser)
        own = data_sheet_flaws(arm.optics, tolerances, arm.detectors)
        suspected += [(arm, flaw) for flaw in own if flaw.source in _OF_THE_OPTICS]
        known = calibrated_flaws(calibrations[number], tolerances, arm.detectors) if calibrations else own
        if exact:
            known = [flaw for flaw in own if flaw.source == Source.SHARING]
        flaws += [(arm, _no_darker_than_seen(flaw, arm, model)) for flaw in known]
        room |= {
            parameter_key(arm.name, name): value - _LEAST_EFFICIENCY * name.endswith("_ratio")
            for name, value in arm.optics.parameters.items()
            if cannot_be_negative(name) and getattr(arm.optics, "accuracy", None) is None
        }
    tilts = _unknown_plates(model, tolerances)
    suspects = [*tilts, *blocks_of(suspected, model)]
    blocks = [*([] if exact else tilts), *blocks_of(flaws, model)]
    if optics := [block for block in blocks if block.name in _OF_THE_OPTICS]:
        blocks = [
            replace(joined(OPTICS, optics), most_size=_MOST_TOLERANCES, caution=_CAUTION),
            *(block for block in blocks if block not in optics),
        ]
    suspects.sort(key=lambda block: _OF_THE_OPTICS.index(Source(block.name)))
    return replace(model, blocks=(*model.blocks, *blocks), suspects=suspects, room=room)


def fitted_analysers(evaluation: Evaluation) -> list[Analyser]:
    """Return the analysers of a model's arms, as they are at some amounts."""
    fitted = []
    for arm in evaluation.model.arms:
        assert isinstance(arm.optics, Analyser)
        nominal, changes = arm.optics.parameters, evaluation.changes.items()
        own = {name: nominal[name] + change for (owner, name), change in changes if owner == arm.name}
        fitted.append(arm.optics.with_parameters(own))
    return fitted


def with_detector_slopes(model: Model, seconds: Floats) -> Model:
    """Say what dark counts and dead time do to the singles of one arm, in trials of these lengths.

    Neither may follow the noise of the counts, or the fit would explain that noise with them.
    """
    data, (arm,) = model.data, model.arms
    if not len(seconds):
        return model
    expected = Point(Model(data), (), None).counts.expected
    expected += (data.counts - expected) * expected / (expected + _NOISELESS_COUNTS)  # the state may change
    lost = live_fraction(expected, seconds[:, None], 1.0) - 1
    lit = data.exposure
    if not data.steady_source:  # a trial's brightness is fitted from its total, and so has the total's noise
        rates_hz, mean_hz = data.counts.sum(axis=1) / seconds, (data.counts.sum() + 1) / seconds.sum()
        noise = mean_hz / seconds
        real = max(float(np.average((rates_hz - mean_hz) ** 2 - 2 * noise, weights=seconds)), 0.0)
        lit = lit * (rates_hz / (mean_hz + (rates_hz - mean_hz) * real / (real + noise)))[:, None]
    assert isinstance(arm.optics, Analyser | AxisAnalyser)
    ports = list(zip(arm.optics.detector_names, np.eye(arm.detectors), strict=False))
    return replace(
        model,
        gains={parameter_key(arm.name, f"{port}_dead_time_ns"): lost * own for port, own in ports},
        backgrounds={parameter_key(arm.name, f"{port}_dark_hz"): lit * own for port, own in ports},
    )


def blocks_of(flaws: Iterable[tuple[Arm, Flaw]], model: Model) -> list[Block]:
    """Return a block for each source of some arms' flaws, without the parameters that do nothing here."""
    by_source = defaultdict(list)
    for arm, flaw in flaws:
        changes = {
            key: change
            for name, change in flaw.changes.items()
            if (key := parameter_key(arm.name, name))[0] == arm.name
            or key in model.gains
            or key in model.backgrounds
        }
        if any(changes.values()):
            by_source[flaw.source].append((changes, float(flaw.one_sided)))
    blocks = []
    for source, found in by_source.items():
        keys = dict.fromkeys(key for changes, _ in found for key in changes)
        rows = {key: np.array([changes.get(key, 0.0) for changes, _ in found]) for key in keys}
        blocks.append(Block(source, rows, one_sided=np.array([one_sided for _, one_sided in found])))
    return blocks


def _no_darker_than_seen(flaw: Flaw, arm: Arm, model: Model) -> Flaw:
    """Narrow an undeclared dark rate, which cannot exceed the lowest rate that its detector has counted."""
    if flaw.source != Source.DARK_COUNTS:
        return flaw
    ((name, dark_hz),) = flaw.changes.items()
    if (seconds := model.backgrounds.get(parameter_key(arm.name, name))) is None:
        return flaw
    settings = np.cumsum(np.diff(arm.controls, axis=0, prepend=arm.controls[:1]).any(axis=1))
    counts = np.bincount(settings, (model.data.counts * (seconds > 0)).sum(axis=1))
    live_s = np.bincount(settings, seconds.sum(axis=1))
    ceiling_hz = ((counts + 2 * np.sqrt(counts) + 2) / live_s.clip(min=1e-300)).min(initial=math.inf)
    return flaw._replace(changes={name: min(dark_hz, ceiling_hz / 3)})  # so the 95 % interval ends there


def _unknown_plates(model: Model, tolerances: Tolerances) -> list[Block]:
    """Return tilts of the axes in those arms for which nothing says what plates selected them, or how.

    A QWP and a HWP are assumed. Most of their errors tilt opposite axes alike, so that the two stay
    opposite. Only the HWP's retardance does not.
    """
    arms = [number for number, arm in enumerate(model.arms) if isinstance(arm.optics, AxisAnalyser)]
    even = math.radians(tolerances.tilt_deg)
    odd = math.radians(tolerances.retardance_deg) / 2
    if not (arms and even and len(model.data.counts)):
        return []
    axes, patterns = axes_of(model.data.operators[:, 0]), []
    for arm in arms:
        axis = axes[:, arm]
        squares = [axis[:, i] * axis[:, j] for i, j in itertools.combinations_with_replacement(range(3), 2)]
        weights = np.sqrt([1, 2, 2, 1, 2, 1])
        shapes = np.column_stack([even * weights * np.column_stack(squares), odd * axis])
        about = np.eye(3 * len(model.arms))[:, 3 * arm : 3 * arm + 3]
        patterns.append(np.kron(shapes[:, None], about).reshape(len(axis), len(model.arms), 3, -1))
    return [Block(Source.AXES, turns=np.concatenate(patterns, axis=-1))]


def with_window(model: Model, window: Window | None) -> Model:
    """Add what is unknown of a window and a pump, to a model whose whole background is accidentals."""
    if not (window and window.effective_ns and model.data.background.any()):
        return model
    blocks: list[Block] = []
    backgrounds: dict[Key, Floats] = dict(model.backgrounds)
    room: Mapping[Key, float] = model.room
    for name, std_ns, one_sided in (
        (WINDOW, window.open_std_ns, 0.0),
        (PUMP, window.pulsed_excess_ns / 2, 1.0),
    ):
        if std_ns:
            key = "accidentals", name
            blocks.append(Block(name, {key: np.array([std_ns])}, one_sided=np.array([one_sided])))
            backgrounds[key] = model.data.background / window.effective_ns
            room = {**room, key: 0.0 if one_sided else window.effective_ns}
    return replace(model, blocks=(*model.blocks, *blocks), backgrounds=backgrounds, room=room)
