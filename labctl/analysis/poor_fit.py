"""A poor fit's cause, in words, and the error bars that allow for it."""

from functools import cached_property
from typing import Any

import numpy as np

from labctl.analysis.plate_errors import plate_errors
from labctl.analysis.setup import Setup
from labctl.base.arrays import Floats
from labctl.base.formatting import in_words
from labctl.base.states import NAMED_AXES
from labctl.inference.causes.faults import Cause, Fault, on_second_detector
from labctl.inference.causes.pooling import Trials, gather
from labctl.inference.causes.search import by_importance, diagnose
from labctl.inference.causes.widening import draw_allowing_for
from labctl.inference.estimate import Estimate
from labctl.inference.wide_errors import WideErrors

_NAMES = {
    Cause.THROUGHPUT: "throughput that differs between settings",
    Cause.DETECTORS: "unequal detectors",
    Cause.LEAKAGE: "a splitter that leaks",
    Cause.AXES: "small errors of the analyser's axes",
    Cause.BRIGHTNESS_DRIFT: "a drift of the source's brightness",
    Cause.STATE_DRIFT: "a drift of the state",
    Cause.OUTLIER: "one wrong count",
    Cause.UNEXPLAINED: "scatter of unknown origin",
}
_ADVICE = {
    Cause.DETECTORS: "Run labctl calibrate to measure that, and flaws that the fit cannot show.",
    Cause.LEAKAGE: "That makes a state seem less pure. Run labctl calibrate to correct for it.",
    Cause.AXES: "Run labctl calibrate to measure them, and flaws that the fit cannot show.",
    Cause.BRIGHTNESS_DRIFT: "Steady the source, or count both ports.",
    Cause.STATE_DRIFT: "The estimate is an average over that time.",
    Cause.OUTLIER: "Check it, or leave it out.",
}
_NAMED_COSINE = 0.99


class PoorFit:
    """What explains a fit that failed one of its tests. `steady_source` if that was the totals' test."""

    def __init__(self, estimate: Estimate, setup: Setup, *, steady_source: bool = False) -> None:
        self._estimate = estimate
        trials = gather(estimate, setup.times_s, steady_source=steady_source)
        turns = plate_errors(trials, setup.analysers, setup.angles_deg)
        self._diagnosis = diagnose(trials, estimate.hedged_model.bloch, turns)

    @property
    def candidates(self) -> dict[str, float]:
        """The causes that remain credible, each with the probability that it is the main one."""
        return {cause.value: chance for cause, chance in self._diagnosis.chances.items()}

    @property
    def cause(self) -> str:
        """The main cause: "unexplained" if no ordinary one fits, and "ambiguous" if several do."""
        return next(iter(self.candidates)) if len(self.candidates) == 1 else "ambiguous"

    @property
    def also(self) -> list[str]:
        """Any lesser causes that the counts show beside the main one."""
        return [] if self.cause == "ambiguous" else [str(fault.cause) for fault, _, _ in self._found[1:]]

    @cached_property
    def errors(self) -> WideErrors:
        """The error bars that allow for every credible cause. Repeatable."""
        return WideErrors(self._estimate, draw_allowing_for(self._diagnosis, np.random.default_rng(0)))

    @cached_property
    def explanation(self) -> str:
        """The cause, its size and what to do about it."""
        if self.cause == "ambiguous":
            names = in_words([_NAMES[cause] for cause in self._diagnosis.chances], "or")
            return (
                f"The counts cannot tell whether the cause is {names}. Quote the wide error bars, which "
                "allow for each of these."
            )
        main, *lesser = (_described(*each, self._diagnosis.trials) for each in self._found)
        if self.cause == Cause.UNEXPLAINED:
            return (
                "None of the ordinary causes (throughput, detectors, leakage, axes, drift) explains it"
                f"{f', though there are signs of {in_words(lesser)}' * bool(lesser)}. Look for a flickering "
                "source, a wrong label or convention, or values that are not raw counts. The wide error bars "
                "take the misfit for random scatter, and may still be too small."
            )
        sentences = [f"The likely cause is {main}.", _ADVICE.get(Cause(self.cause), "")]
        sentences.append(f"The counts also show {in_words(lesser)}." if lesser else "")
        return " ".join([*filter(None, sentences), "Quote the wide error bars, which allow for this."])

    def to_dict(self) -> dict[str, Any]:
        """Return the verdict as `--json` prints it."""
        return {name: getattr(self, name) for name in ("cause", "also", "candidates", "explanation")}

    def __repr__(self) -> str:
        return f"PoorFit({self.cause!r}, candidates={self.candidates!r})"

    @cached_property
    def _found(self) -> list[tuple[Fault, Floats, float]]:
        return by_importance(self._diagnosis.fits[0])


def _described(fault: Fault, amounts: Floats, size: float, trials: Trials) -> str:
    name = _NAMES[Cause(str(fault.cause))]
    if fault.cause == Cause.AXES:
        return f"{name} (typically {_rounded(np.degrees(size) * 2**0.5)}° on the Poincaré sphere)"
    if fault.cause == Cause.LEAKAGE:
        shares = _by_arm([f"{_rounded(100 * each)} %" for each in amounts], trials)
        return f"{name} (of the light that it should transmit, it reflects {shares})"
    if fault.gains is None:
        turns = fault.columns @ amounts
        angle_deg = np.degrees(np.linalg.norm(turns[:, None] - turns, axis=-1).sum(axis=-1).max())
        return f"{name} (it turned by about {_rounded(angle_deg)}° on the Poincaré sphere)"
    gains = fault.gains @ amounts
    if fault.cause == Cause.UNEXPLAINED:
        return name
    if fault.cause == Cause.DETECTORS:
        ratios = _by_arm(list(map(_factor, amounts)), trials)
        return f"{name} (the reflected one's efficiency over the transmitted one's is {ratios})"
    if fault.cause == Cause.OUTLIER:
        trial, port = np.unravel_index(np.abs(gains).argmax(), gains.shape)
        setting = "".join(map(_letter, trials.directions[trial, port]))
        place = f"trial {trial + 1}" + f", {setting}," * (len(setting) == trials.directions.shape[2])
        how = f"{_factor(gains[trial, port])} times" if gains[trial, port] > -5 else "far below"
        return f"{name} (that of {place} is {how} what the others imply)"
    if fault.cause == Cause.THROUGHPUT and fault.patterns == 1 and (basis := _basis(fault.gains, trials)):
        return f"{name} ({basis} passes {_factor(amounts[0])} times as much light as the others)"
    return f"{name} (by up to {_rounded(-100 * np.expm1(-np.ptp(gains[trials.data.exposure > 0])))} %)"


def _by_arm(figures: list[str], trials: Trials) -> str:
    """List a figure for each arm that has two detectors."""
    arms = np.flatnonzero(on_second_detector(trials).any(axis=(0, 1)))
    pairs = trials.directions.shape[2] == 2
    return in_words([each + f" in arm {arm + 1}" * pairs for arm, each in zip(arms, figures, strict=True)])


def _basis(pattern: Floats, trials: Trials) -> str:
    """Name the basis that the chosen trials share, if it has a name."""
    chosen = trials.directions[pattern[:, 0, 0] > 0, 0]
    for arm, axes in enumerate(chosen.swapaxes(0, 1)):
        letters = set(map(_letter, axes))
        for basis in ("HV", "DA", "RL"):
            if letters <= set(basis):
                return f"the {'/'.join(basis)} basis" + (f" of arm {arm + 1}" if chosen.shape[1] == 2 else "")
    return ""


def _letter(direction: Floats) -> str:
    return next((name for name in "HVDARL" if direction @ NAMED_AXES[name] > _NAMED_COSINE), "")


def _factor(log_gain: float) -> str:
    """Write a factor with the digits that show how it differs from 1."""
    digits = 2 if abs(log_gain) > 0.05 else 3
    return f"{np.exp(log_gain):,.{digits}f}" if log_gain > -3 else _rounded(np.exp(log_gain))


def _rounded(value: float) -> str:
    return str(np.format_float_positional(value, precision=2, fractional=False, trim="-"))
