"""What is unverified about a coincidence window and a pump, and the warning that follows."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from calibration.window import Window
from labctl.base.formatting import decimals, with_error

_USUAL_PUMP, _USUAL_PUMP_HZ = "an 80 MHz pump", 80e6
_SAME_WIDTH = 0.1
_TELLING_COUNTS = 10


class Corrected(NamedTuple):
    """A figure as a function of the window's effective width in ns, with its standard error."""

    name: str
    at: Callable[[float], float]
    std: float


class _Doubt(NamedTuple):
    """Something unverified, how to settle it, and the effective widths that it leaves open."""

    subject: str
    remedy: str
    rivals_ns: Mapping[str, float]
    """By a phrase that names each."""


class WindowDoubts:
    """The other windows and pumps that a correction for accidentals might have needed.

    `maybe_pulsed` is False if the pump is known to be continuous though not declared, as in a simulation.
    """

    def __init__(self, window: Window, *, maybe_pulsed: bool = True) -> None:
        self.window, self._maybe_pulsed = window, maybe_pulsed

    @property
    def rivals_ns(self) -> list[float]:
        """Their effective widths."""
        return [each for doubt in self._doubts() for each in doubt.rivals_ns.values()]

    def warning(self, figures: Iterable[Corrected], is_credible: Callable[[float], bool]) -> str | None:
        """Return a warning if a figure may be off by more than its error. The first that is gets quoted.

        `is_credible` says whether the counts allow an effective width.
        """
        doubts = [
            doubt._replace(rivals_ns=credible)
            for doubt in self._doubts()
            if (credible := {name: ns for name, ns in doubt.rivals_ns.items() if is_credible(ns)})
        ]
        rivals_ns = {name: width_ns for doubt in doubts for name, width_ns in doubt.rivals_ns.items()}
        # The error bars already hold a guessed window's uncertainty, which is as large as the correction.
        share_of_error = 0.5 if self.window.guessed else 1.0
        for name, at, std in figures if doubts else ():
            value, raw = at(self.window.effective_ns), at(0.0)
            others = {phrase: at(width_ns) for phrase, width_ns in rivals_ns.items()}
            phrase = max(others, key=lambda each: abs(others[each] - value))
            moved = max(abs(raw - value), abs(others[phrase] - value))
            # Such pumps are common, and a bias of half an error already cuts the coverage to 92 %.
            if moved > share_of_error * std or abs(others.get(_USUAL_PUMP, value) - value) > std / 2:
                places = decimals(std)
                subjects = " and on ".join(doubt.subject for doubt in doubts)
                return (
                    f"The correction for accidental coincidences rests on {subjects}. The {name} is "
                    f"{with_error(value, std)} with the correction and {raw:z.{places}f} without it, and "
                    f"would be {others[phrase]:z.{places}f} with {phrase}. "
                ) + " ".join(doubt.remedy for doubt in doubts)
        return None

    def _doubts(self) -> Iterator[_Doubt]:
        window = self.window
        if not window.effective_ns:
            return
        if window.delayed and window.measured and window.disagreement:
            rivals_ns = {"the declared window and pump": window.declared[0]} if window.uses_measured else {}
            counted, per_ns = window.delayed
            yield _Doubt(
                f"a window and pump that predict {window.declared[0] * per_ns:,.0f} accidentals, where a "
                f"delayed window counted {counted:,.0f}",
                "That happens if the pump is pulsed and pump_rate_hz is missing or not exact.",
                rivals_ns or {"the delayed window's count": window.measured[0]} | self._pulsed(),
            )
        elif not (window.delayed and window.delayed[0] >= _TELLING_COUNTS):
            yield from self._doubts_of_declarations()

    def _doubts_of_declarations(self) -> Iterator[_Doubt]:
        window = self.window
        if window.delayed is None and (window.std_ns is None or window.guessed):
            widths_ns = {
                f"a window of {width_ns:g} ns": replace(window, width_ns=width_ns).effective_ns
                for width_ns in (window.width_ns / 2, window.width_ns * 2)
            }
            if rivals_ns := {name: ns for name, ns in widths_ns.items() if self._differs(ns)}:
                yield _Doubt(
                    f"a window of {window.width_ns:g} ns that nothing has verified",
                    "Measure the window, and state how well you know it with window_std_ns.",
                    rivals_ns,
                )
        if window.pump_rate_hz is None:
            # Some pump's pulses fall badly for any window, so the doubt stays even if the usual one's do not.
            rivals_ns = self._pulsed() or {
                "a pulsed pump that gave 50 % more accidentals": 1.5 * window.effective_ns
            }
            yield _Doubt(
                "the assumption of a continuous pump",
                "State the pump with pump_rate_hz: its repetition rate, or 0 if it is continuous.",
                rivals_ns,
            )

    def _pulsed(self) -> dict[str, float]:
        width_ns = Window(self.window.width_ns, pump_rate_hz=_USUAL_PUMP_HZ).effective_ns
        possible = self._maybe_pulsed and self.window.pump_rate_hz is None and self._differs(width_ns)
        return {_USUAL_PUMP: width_ns} if possible else {}

    def _differs(self, width_ns: float) -> bool:
        return abs(width_ns / self.window.effective_ns - 1) > _SAME_WIDTH
