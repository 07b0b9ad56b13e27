"""What all counters share: wiring checks, sums of gates, and never counting while out of step."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import combinations

from drivers.errors import InstrumentError, SettingsError, TransientError
from drivers.port import Port
from drivers.protocols import Coincidence, Identity, Reading, Wiring

_PAUSE_S = 0.25


class RecoveringCounter(ABC):
    """A counter that is set up afresh after any exchange that did not end well."""

    identity = Identity("")
    _in_step = _closed = False

    @abstractmethod
    def _reconnect(self) -> Identity:
        """Reach the device and set it up, in whatever state it is."""

    @abstractmethod
    def _disconnect(self) -> None:
        """Let go of the device, in whatever state it is."""

    def recover(self) -> None:
        """Reopen a lost link, and set the device up afresh."""
        if self._closed:
            raise InstrumentError(f"{self} has been closed.")
        self._in_step = False
        self.identity = self._reconnect()
        self._in_step = True

    def close(self) -> None:
        """Release the device. Safe to call twice."""
        self._closed, self._in_step = True, False
        self._disconnect()

    @contextmanager
    def _exchange(self) -> Iterator[None]:
        """However the last exchange was cut short, even by Ctrl-C, its data must not reach this one."""
        if not self._in_step:
            self.recover()
        self._in_step = False
        yield
        self._in_step = True


class PortCounter(RecoveringCounter):
    """A counter behind a port. Making one connects, so subclasses set their own attributes first."""

    def __init__(self, port: Port) -> None:
        self._port = port
        self._clock = port.clock
        self._gate_ends_s = -math.inf
        try:
            self.recover()
        except BaseException:
            port.close()
            raise

    def __str__(self) -> str:
        return str(self._port)

    @abstractmethod
    def _prepare(self) -> Identity:
        """Get in step with the device, identify it and set it up, assuming nothing about its state."""

    @abstractmethod
    def _count(self, seconds: float) -> Reading:
        """Count with a gate that opens no earlier than now."""

    def count(self, seconds: float) -> Reading:
        """Count for the nearest gate time that the instrument has, starting no earlier than this call."""
        with self._exchange():
            reading = self._count(seconds)
            require_consistent(reading, str(self))
        return reading

    def _reconnect(self) -> Identity:
        self._clock.sleep(self._gate_ends_s - self._clock.now_s())  # a gate may still be open
        self._port.restore()
        return self._port.persist(self._prepare, _PAUSE_S)

    def _disconnect(self) -> None:
        self._port.close()

    def _note_gate(self, seconds: float) -> None:
        """Remember that the device is about to be busy for that long."""
        self._gate_ends_s = self._clock.now_s() + seconds


def require_wiring(
    device: str, wiring: Wiring, channels: Collection[int], pairs: Collection[Coincidence], advice: str = ""
) -> None:
    """Refuse channels and pairs that a device lacks; `advice` says how to get the coincidences."""
    for channel in sorted({*wiring.channels, *(channel for pair in wiring.pairs for channel in pair)}):
        if channel not in channels:
            raise SettingsError(
                f"The {device} has no channel {channel}. Choose from: {', '.join(map(str, channels))}."
            )
    for first, second, *more in (each for each in wiring.pairs if each not in pairs):
        if more:
            raise SettingsError(
                f"The {device} counts no coincidences of {2 + len(more)} channels, which this bench needs. "
                "Use a time tagger, or a count function of your own."
            )
        raise SettingsError(
            f"The {device} cannot count coincidences of channels {first} and {second}. {advice}".strip()
        )


def required_wavelength_nm(device: str, wiring: Wiring) -> float:
    """Return the wavelength, without which a meter's watts would be wrong."""
    if wiring.wavelength_nm is None:
        raise SettingsError(f"A {device} needs the wavelength: add wavelength_nm to the bench file.")
    return wiring.wavelength_nm


def every_pair(channels: Collection[int]) -> list[Coincidence]:
    """List all pairs of the channels, the lower number first."""
    return list(combinations(sorted(channels), 2))


def require_consistent(reading: Reading, source: str) -> None:
    """Reject a reading with more coincidences than singles, which no light can give."""
    for channels, count in reading.coincidences.items():
        if count > (singles := min(reading.singles[channel] for channel in channels)):
            raise TransientError(
                f"{source}: {count} coincidences of channels {' and '.join(map(str, channels))}, but only "
                f"{singles} singles in one of them. Check the cable, and which channels the coincidences "
                "are set to."
            )


def added(gates: Sequence[Reading]) -> Reading:
    """Add up separate gates."""
    singles: Counter[int] = Counter()
    coincidences: Counter[Coincidence] = Counter()
    for gate in gates:
        singles.update(gate.singles)
        coincidences.update(gate.coincidences)
    # To the nanosecond, so that three gates of 0.1 s are 0.3 s.
    return Reading(round(math.fsum(gate.seconds for gate in gates), 9), dict(singles), dict(coincidences))
