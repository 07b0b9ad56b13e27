"""Move and count, so that a fault is retried and logged but never becomes data."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

from drivers.errors import InstrumentError, TransientError
from drivers.protocols import Instrument, Reading
from labctl.bench.description import Bench
from labctl.bench.instruments import Instruments
from labctl.errors import RunError
from labctl.records.log import Log

Value = TypeVar("Value")

_PAUSES_S = (0.0, 0.1, 0.2, 0.5, 1.0, 2.0, 4.0, 8.0)  # long enough in all for USB to come back


class Station:
    """A bench's open instruments. Angles are listed in the order of `Instruments.mounts`."""

    def __init__(self, instruments: Instruments, bench: Bench, log: Log) -> None:
        self.clock = instruments.clock
        self._mounts = list(instruments.mounts.values())
        self._roles = list(instruments.mounts)
        self._counter = instruments.counter
        self._wiring = bench.wiring
        self._max_rate_hz = bench.counter.max_rate_hz
        self._log = log
        self.by_hand = any(mount.step_deg for mount in self._mounts)
        readings = [self._persist("position", mount.position_deg, [mount]) for mount in self._mounts]
        self.commanded_deg = [max(_unwrapped(reading, 179.0), 0.0) for reading in readings]
        """Where the mounts were last sent, or at first where they stand."""
        self._read_back_deg = [math.nan] * len(readings)

    def move(self, angles_deg: Sequence[float]) -> list[float]:
        """Move the mounts together, each rounded to its dial, and return the angles read back."""
        moving = []
        for index, (mount, angle_deg) in enumerate(zip(self._mounts, angles_deg, strict=True)):
            if step_deg := mount.step_deg:
                angle_deg = round(angle_deg / step_deg) * step_deg % 360.0
            if abs(angle_deg - self.commanded_deg[index]) > 1e-9 or math.isnan(self._read_back_deg[index]):
                self.commanded_deg[index] = angle_deg
                moving.append(index)
        self._persist("move", lambda: self._move_once(moving), self._mounts)
        return list(self._read_back_deg)

    def count(self, seconds: float) -> Reading:
        """Count for about that long. Raises `RunError` if a detector sees more light than it may."""
        reading = self._persist("count", lambda: self._count_once(seconds), [self._counter])
        allowed = self._max_rate_hz * reading.seconds
        for channel in self._wiring.channels if reading.std_w is None else ():
            if reading.singles[channel] > allowed + 5 * math.sqrt(allowed) + 5:
                raise RunError(
                    f"Channel {channel} counts {reading.singles[channel] / reading.seconds:.3g}/s, above the "
                    f"limit of {self._max_rate_hz:.3g}/s. Dim the light, or raise counter.max_rate_hz if the "
                    "detector can take it."
                )
        return reading

    def _move_once(self, moving: list[int]) -> None:
        for index in moving:
            self._mounts[index].start_move(self.commanded_deg[index])
        for index in moving:
            target_deg = self.commanded_deg[index]
            self._read_back_deg[index] = _unwrapped(self._mounts[index].finish_move(), target_deg)
        for index in moving:
            target_deg, landed_deg = self.commanded_deg[index], self._read_back_deg[index]
            if not abs(landed_deg - target_deg) <= self._mounts[index].tolerance_deg:
                raise TransientError(
                    f"{self._roles[index]} was sent to {target_deg:.3f}° but stands at {landed_deg:.3f}°. "
                    "Check that it turns freely."
                )

    def _count_once(self, seconds: float) -> Reading:
        reading = self._counter.count(seconds)
        values = [reading.singles.get(channel, math.nan) for channel in self._wiring.channels]
        values += [reading.coincidences.get(pair, math.nan) for pair in self._wiring.pairs]
        if reading.std_w is None:
            possible = min(values) >= 0
        else:
            possible = all(0 < reading.std_w.get(channel, 0) < math.inf for channel in reading.singles)
        if not (possible and reading.seconds > 0 and math.isfinite(sum(values) + reading.seconds)):
            raise TransientError(f"The counter gave an impossible reading: {reading}. Check its driver.")
        return reading

    def _persist(self, action: str, attempt: Callable[[], Value], involved: Sequence[Instrument]) -> Value:
        """Try, and after each fault get the instruments back in step and try again, a few times."""
        for number, pause_s in enumerate(_PAUSES_S, 1):
            try:
                if number > 1:
                    self.clock.sleep(pause_s)
                    self._recover(involved)
                return attempt()
            except TransientError as error:
                fault = error
                self._log.warning(
                    "fault", action=action, attempt=number, message=f"Fault in a {action}: {error}"
                )
        raise InstrumentError(f"A {action} failed {len(_PAUSES_S)} times running. The last time: {fault}")

    def _recover(self, involved: Sequence[Instrument]) -> None:
        for instrument in involved:
            with suppress(TransientError):  # one more chance, so that rare faults do not use up the attempts
                instrument.recover()
                continue
            instrument.recover()


def _unwrapped(angle_deg: float, near_deg: float) -> float:
    """Return the same angle within half a turn of another, unchanged to the last digit if it already is."""
    return (
        angle_deg - 360.0 * round((angle_deg - near_deg) / 360.0) if math.isfinite(angle_deg) else angle_deg
    )
