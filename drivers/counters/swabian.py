"""A thin adapter to Swabian Instruments' own Time Tagger library, which counts in picoseconds."""

import importlib
from contextlib import suppress
from types import ModuleType
from typing import Any

from pydantic import Field

from drivers.errors import InstrumentError, SettingsError, TransientError
from drivers.protocols import Clock, Identity, Reading, Wiring
from drivers.registry import Connections, CounterDriver, DriverSettings

_PATIENCE_S = 3.0
_SLICE_MS = 100
_SHORTEST_GATE_PS = 1_000_000


class SwabianSettings(DriverSettings):
    """The `[counter]` keys of a Time Tagger."""

    serial: str = Field(min_length=1, description="Serial number of the tagger", examples=["1740000JG2"])
    threshold_v: float = Field(0.5, description="Trigger level of the wired inputs")
    delay_ns: dict[int, float] = Field({}, description="Delays by channel", examples=[{1: 12.5}])


class Swabian:
    """Counts singles and the library's virtual coincidence channels in one bin."""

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
        self.recover()

    def count(self, seconds: float) -> Reading:
        """Count for that long, starting after every tag that is already on its way."""
        if self._tagger is None:
            raise TransientError(f"{self._name} is not open.")
        gate_ps = max(round(seconds * 1e12), _SHORTEST_GATE_PS)
        try:
            counts = self._count_bin(gate_ps)
        except RuntimeError as error:
            raise TransientError(f"{self._name}: counting failed ({error}). Check the cable.") from error
        channels, pairs = self._wiring.channels, self._wiring.pairs
        singles = dict(zip(channels, counts[: len(channels)], strict=True))
        return Reading(gate_ps / 1e12, singles, dict(zip(pairs, counts[len(channels) :], strict=True)))

    def recover(self) -> None:
        """Open the tagger afresh."""
        self.close()
        try:
            self._set_up()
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
        for channel in wiring.channels:
            tagger.setTriggerLevel(channel, self._settings.threshold_v)
        for channel, delay_ns in self._settings.delay_ns.items():
            tagger.setInputDelay(channel, round(delay_ns * 1000))
        self._counted = list(wiring.channels)
        if wiring.pairs and wiring.window_ns:
            # The library's window is the largest time difference, which is half of the full width.
            self._coincidences = self._library.Coincidences(
                tagger, [list(pair) for pair in wiring.pairs], coincidenceWindow=round(wiring.window_ns * 500)
            )
            self._counted += self._coincidences.getChannels()

    def _count_bin(self, gate_ps: int) -> list[int]:
        tagger = self._tagger
        counter = self._library.Counter(tagger, self._counted, binwidth=gate_ps, n_values=1)
        try:
            if not tagger.sync(round(_PATIENCE_S * 1000)):
                raise TransientError(f"{self._name}: old tags keep coming. Lower the count rate.")
            tagger.getOverflowsAndClear()
            counter.startFor(gate_ps)
            deadline_s = self._clock.now_s() + gate_ps / 1e12 + _PATIENCE_S
            while not counter.waitUntilFinished(_SLICE_MS):
                if self._clock.now_s() > deadline_s:
                    raise TransientError(f"{self._name}: the count did not finish. Check the cable.")
            if tagger.getOverflowsAndClear() or any(counter.getDataObject().getOverflowMask()):
                raise TransientError(f"{self._name}: tags were lost in an overflow. Lower the count rate.")
            if counter.getCaptureDuration() < gate_ps:  # an unfinished bin reads as zero
                raise TransientError(f"{self._name}: the count stopped before the end of its gate.")
            return [int(bins[0]) for bins in counter.getData()]
        finally:
            counter.stop()


def _load_library() -> ModuleType:
    for name in ("Swabian.TimeTagger", "TimeTagger"):
        with suppress(ImportError):
            module = importlib.import_module(name)
            if hasattr(module, "createTimeTagger"):  # an unrelated package has nearly this name
                return module
    raise InstrumentError('Swabian\'s library is not installed. Run: pip install "labctl-photonics[swabian]"')


def _check_wiring(_: SwabianSettings, wiring: Wiring) -> None:
    if wiring.pairs and not wiring.window_ns:
        raise SettingsError("A Time Tagger needs window_ns, the full width of the coincidence window.")


def _open(settings: SwabianSettings, wiring: Wiring, connections: Connections) -> Swabian:
    _check_wiring(settings, wiring)
    tagger = Swabian(_load_library(), settings, wiring, connections.clock)
    connections.on_close(tagger.close)
    return tagger


DRIVER = CounterDriver(
    title="Swabian Time Tagger", settings=SwabianSettings, open=_open, check_wiring=_check_wiring
)
