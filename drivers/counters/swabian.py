"""A thin adapter to Swabian Instruments' own Time Tagger library, which counts in picoseconds.

The calls follow the documentation in the `Swabian-TimeTagger` package, version 2.22.6.
"""

import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any

import numpy as np
from pydantic import Field

from drivers.errors import InstrumentError, SettingsError, TransientError
from drivers.protocols import Clock, Identity, Reading, Wiring
from drivers.registry import Connections, CounterDriver, DriverSettings
from drivers.tags.counting import TagCounter, require_window
from drivers.tags.settings import Delays, Thresholds, thresholds_by_channel
from drivers.tags.stream import Tags, Take

_PATIENCE_S = 3.0
_SLICE_MS = 20
_BUFFER_TAGS = 4_000_000
_SHORTEST_GATE_PS = 1_000_000
_THRESHOLD_TOLERANCE_V = 0.01
_MODULES = ("Swabian.TimeTagger", "TimeTagger")


class SwabianSettings(DriverSettings):
    """The `[counter]` keys of a Time Tagger."""

    serial: str = Field(min_length=1, description="Serial number of the tagger", examples=["1740000JG2"])
    threshold_v: Thresholds = 0.5
    delay_ns: Delays = Field({})
    timestamps: bool = Field(
        False,
        description="Count from its time tags in labctl, which also measures accidentals",
        examples=[True],
    )


class Swabian:
    """Counts singles and the library's virtual coincidence channels in one bin, or hands over its tags."""

    tick_ps = 1

    def __init__(self, library: ModuleType, settings: SwabianSettings, wiring: Wiring, clock: Clock) -> None:
        self._library = library
        self._settings = settings
        self._wiring = wiring
        self._clock = clock
        self._name = f"Time Tagger {settings.serial}"
        self._tagger: Any = None
        self._coincidences: Any = None
        """Kept, since its virtual channels vanish with it."""
        self.identity = Identity("Time Tagger", settings.serial)
        # The library defines a window for three or more clicks in another way than the analysis does.
        from_tags = settings.timestamps or wiring.lower_orders
        self._tag_counter = TagCounter(wiring, settings.delay_ns, self.tick_ps) if from_tags else None
        self.recover()

    def __str__(self) -> str:
        return self._name

    def count(self, seconds: float) -> Reading:
        """Count for that long, starting after every tag that is already on its way."""
        if self._tag_counter:
            return self._tag_counter.count(self, seconds)
        gate_ps = max(round(seconds * 1e12), _SHORTEST_GATE_PS)
        with self._counting():
            counts = self._count_bin(gate_ps)
        channels, pairs = self._wiring.channels, self._wiring.pairs
        singles = dict(zip(channels, counts[: len(channels)], strict=True))
        return Reading(gate_ps / 1e12, singles, dict(zip(pairs, counts[len(channels) :], strict=True)))

    def stream(self, seconds: float, take: Take) -> float:
        """Hand one gate's tags to `take`, with no delays added, and return the gate time really used."""
        gate_ps = max(round(seconds * 1e12), _SHORTEST_GATE_PS)
        with self._counting():
            self._set_delays(on=False)
            try:
                self._stream_tags(gate_ps, take)
            finally:
                self._set_delays(on=not self._tag_counter)
        return gate_ps / 1e12

    def recover(self) -> None:
        """Open the tagger afresh."""
        self.close()
        try:
            self._set_up()
        except SettingsError:
            self.close()
            raise
        except (RuntimeError, ValueError) as error:
            self.close()
            raise TransientError(
                f"Cannot set up {self._name} ({error}). Check the serial number, the channels, the cable "
                "and that no other program holds it."
            ) from error

    def close(self) -> None:
        """Free the tagger. Safe to call twice."""
        tagger, self._tagger, self._coincidences = self._tagger, None, None
        if tagger is not None:
            with suppress(RuntimeError):
                self._library.freeTimeTagger(tagger)

    def _set_up(self) -> None:
        self._tagger = tagger = self._library.createTimeTagger(self._settings.serial)
        wiring = self._wiring
        thresholds_v = thresholds_by_channel(self._settings.threshold_v, wiring.channels)
        applied_v = {str(channel): self._set_threshold(channel, v) for channel, v in thresholds_v.items()}
        self.identity = Identity("Time Tagger", self._settings.serial, settings={"threshold_v": applied_v})
        # A negative pulse begins with its falling edge, which the library treats as a channel of its own.
        self._edges = edges = {
            channel: tagger.getInvertedChannel(channel) if volts < 0 else channel
            for channel, volts in thresholds_v.items()
        }
        self._set_delays(on=not self._tag_counter)
        self._counted = list(edges.values())
        if wiring.pairs and wiring.window_ns and not self._tag_counter:
            # The library's window is the largest time difference, which is half of the full width.
            groups = [[edges[channel] for channel in pair] for pair in wiring.pairs]
            self._coincidences = self._library.Coincidences(
                tagger, groups, coincidenceWindow=round(wiring.window_ns * 500)
            )
            self._counted += self._coincidences.getChannels()

    def _set_delays(self, *, on: bool) -> None:
        for channel, delay_ns in self._settings.delay_ns.items():
            self._tagger.setInputDelay(self._edges.get(channel, channel), round(delay_ns * 1000) if on else 0)

    def _set_threshold(self, channel: int, volts: float) -> float:
        """Set a trigger level, and return the one that the tagger applies."""
        self._tagger.setTriggerLevel(channel, volts)
        applied_v = round(float(self._tagger.getTriggerLevel(channel)), 4)
        if abs(applied_v - volts) > _THRESHOLD_TOLERANCE_V:
            raise SettingsError(
                f"{self._name}: channel {channel} was set to {volts:g} V, but it reports {applied_v:g} V. "
                "Choose a threshold_v within the range of this model."
            )
        return applied_v

    @contextmanager
    def _counting(self) -> Iterator[None]:
        if self._tagger is None:
            raise TransientError(f"{self._name} is not open.")
        try:
            yield
        except RuntimeError as error:
            raise TransientError(f"{self._name}: counting failed ({error}). Check the cable.") from error

    def _count_bin(self, gate_ps: int) -> list[int]:
        counter = self._library.Counter(self._tagger, self._counted, binwidth=gate_ps, n_values=1)
        self._measure(counter, gate_ps)
        if any(counter.getDataObject().getOverflowMask()):
            raise self._overflow()
        return [int(bins[0]) for bins in counter.getData()]

    def _stream_tags(self, gate_ps: int, take: Take) -> None:
        stream = self._library.TimeTagStream(self._tagger, _BUFFER_TAGS, list(self._edges.values()))

        def pass_on() -> None:
            buffer = stream.getData()
            if buffer.hasOverflows or buffer.size >= _BUFFER_TAGS:
                raise self._overflow()
            edges = np.asarray(buffer.getChannels())
            channels = np.select([edges == edge for edge in self._edges.values()], list(self._edges))
            take(Tags.of(buffer.getTimestamps(), channels))

        self._measure(stream, gate_ps, pass_on)

    def _measure(self, measurement: Any, gate_ps: int, meanwhile: Callable[[], None] = lambda: None) -> None:
        """Run one of the library's measurements for a gate. `meanwhile` is called often, and at the end."""
        tagger = self._tagger
        try:
            if not tagger.sync(round(_PATIENCE_S * 1000)):
                raise TransientError(
                    f"{self._name}: the computer cannot keep up with its time tags. Lower the count rate."
                )
            tagger.getOverflowsAndClear()
            measurement.startFor(gate_ps)
            deadline_s = self._clock.now_s() + gate_ps / 1e12 + _PATIENCE_S
            while not measurement.waitUntilFinished(_SLICE_MS):
                if self._clock.now_s() > deadline_s:
                    raise TransientError(f"{self._name}: the count did not finish. Check the cable.")
                meanwhile()
            meanwhile()
            if tagger.getOverflowsAndClear():
                raise self._overflow()
            if measurement.getCaptureDuration() < gate_ps:  # an unfinished bin reads as zero
                raise TransientError(f"{self._name}: the count stopped before the end of its gate.")
        finally:
            measurement.stop()

    def _overflow(self) -> TransientError:
        return TransientError(f"{self._name}: tags were lost in an overflow. Lower the count rate.")


def _load_library() -> ModuleType:
    failures = []
    for name in _MODULES:
        try:
            module = importlib.import_module(name)
        except Exception as error:  # loading its compiled parts can fail in any way
            if not (isinstance(error, ModuleNotFoundError) and error.name in ("Swabian", *_MODULES)):
                failures.append(error)
        else:
            if hasattr(module, "createTimeTagger"):  # an unrelated package has nearly this name
                return module
    if failures:
        raise InstrumentError(
            f"Swabian's library is installed, but it failed to load ({type(failures[0]).__name__}: "
            f"{failures[0]}). Install what that message names, or reinstall the library."
        ) from failures[0]
    raise InstrumentError('Swabian\'s library is not installed. Run: pip install "labctl-photonics[swabian]"')


def _check_wiring(settings: SwabianSettings, wiring: Wiring) -> None:
    thresholds_by_channel(settings.threshold_v, wiring.channels)
    require_window("Time Tagger", wiring)


def _open(settings: SwabianSettings, wiring: Wiring, connections: Connections) -> Swabian:
    tagger = Swabian(_load_library(), settings, wiring, connections.clock)
    connections.on_close(tagger.close)
    return tagger


DRIVER = CounterDriver(
    title="Swabian Time Tagger",
    settings=SwabianSettings,
    open=_open,
    check_wiring=_check_wiring,
    sets_window=True,
    tick_ps=Swabian.tick_ps,
)
