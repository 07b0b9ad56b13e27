"""PicoQuant's MultiHarp 150 and 160 and HydraHarp 400, in T2 mode, through MHLib and HHLib.

The calls follow `mhlib.h`, `hhlib.h` and the `tttrmode` demos that come with those libraries.

They are in PicoQuant's repositories MH150-Demos and HH400-v3.x-Demos. An unused sync input is switched off,
because a laser's sync signal would flood the computer with tags.
"""

from abc import abstractmethod
from contextlib import suppress
from ctypes import POINTER, c_char_p, c_double, c_int, create_string_buffer
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from drivers.counters.library import LibraryTagger, Prototypes, VendorLibrary, with_udev_advice
from drivers.errors import InstrumentError, SettingsError, TransientError
from drivers.protocols import Identity, Wiring
from drivers.registry import Connections, CounterDriver, DriverSettings
from drivers.tags.counting import require_window
from drivers.tags.picoquant import SYNC_CHANNEL, T2, RecordDecoder
from drivers.tags.settings import Delays, Thresholds, thresholds_by_channel
from drivers.tags.stream import Take

_MOST_DEVICES = 8
_NO_DEVICE = -1
_MODE_T2, _INTERNAL_CLOCK = 2, 0
_FIFO_FULL, _HARDWARE_ERROR, _COUNTS_DROPPED = 0x02, 0x10, 0x40
_LONGEST_GATE_MS = 360_000_000
_TEXT_BYTES = 64  # the longest text asked for has 40
_SETTLING_S = 0.2
_POLL_S = 0.01
_EMPTY_READS_AT_END = 6  # as in the demos: records can still be on their way when the timer ends
_PATIENCE_S = 3.0
_SOURCE = "It is on the device's page at picoquant.com, and on the disk that came with the device."

_RECORDS = np.ctypeslib.ndpointer(np.uint32, flags=("C_CONTIGUOUS", "WRITEABLE"))
_SHARED: Prototypes = {
    "GetLibraryVersion": [c_char_p],
    "GetErrorString": [c_char_p, c_int],
    "OpenDevice": [c_int, c_char_p],
    "CloseDevice": [c_int],
    "Initialize": [c_int, c_int, c_int],
    "GetHardwareInfo": [c_int, c_char_p, c_char_p, c_char_p],
    "GetNumOfInputChannels": [c_int, POINTER(c_int)],
    "GetBaseResolution": [c_int, POINTER(c_double), POINTER(c_int)],
    "SetSyncDiv": [c_int, c_int],
    "SetSyncChannelOffset": [c_int, c_int],
    "SetInputChannelOffset": [c_int, c_int, c_int],
    "SetInputChannelEnable": [c_int, c_int, c_int],
    "StartMeas": [c_int, c_int],
    "StopMeas": [c_int],
    "CTCStatus": [c_int, POINTER(c_int)],
    "GetFlags": [c_int, POINTER(c_int)],
}


class MultiHarpSettings(DriverSettings):
    """The `[counter]` keys of a MultiHarp."""

    serial: str | None = Field(
        None,
        description="Serial number, if several are connected",
        examples=["1043212"],
        coerce_numbers_to_str=True,
    )
    threshold_v: Thresholds = 0.5
    delay_ns: Delays = Field({})
    library: str | None = Field(
        None, description="The vendor's library, if it is not found by itself", examples=["C:/PicoQuant"]
    )


class HydraHarpSettings(MultiHarpSettings):
    """The `[counter]` keys of a HydraHarp, whose inputs take negative pulses only."""

    threshold_v: Thresholds = Field(-0.05, description="Trigger level, from -1 to 0; or one for each channel")
    zero_cross_v: float = Field(0.01, ge=0, le=0.04, description="Zero-cross level of the discriminators")


class _Harp(LibraryTagger):
    """What the two families do alike. Each gate is one measurement, timed by the device."""

    LIBRARY: ClassVar[VendorLibrary]
    PREFIX: ClassVar[str]
    OWN_PROTOTYPES: ClassVar[Prototypes]
    RECORDS_AT_ONCE: ClassVar[int]
    MOST_INPUTS: ClassVar[int]
    THRESHOLD_RANGE_V: ClassVar[tuple[float, float]]

    def __init__(self, settings: Any, wiring: Wiring, connections: Connections) -> None:
        prototypes = {self.PREFIX + name: types for name, types in {**_SHARED, **self.OWN_PROTOTYPES}.items()}
        self._functions = self.LIBRARY.load(settings.library, prototypes, connections)
        self._settings = settings
        self._index: int | None = None
        self._records = np.empty(self.RECORDS_AT_ONCE, np.uint32)
        super().__init__(type(self).__name__, wiring, settings.delay_ns, connections.clock)
        connections.on_close(self.close)

    @classmethod
    def check_wiring(cls, settings: MultiHarpSettings, wiring: Wiring) -> None:
        """Refuse what no device of the family can do."""
        _require_inputs(cls.__name__, wiring, cls.MOST_INPUTS)
        require_window(cls.__name__, wiring)
        thresholds_by_channel(settings.threshold_v, wiring.channels, cls.THRESHOLD_RANGE_V)

    @abstractmethod
    def _set_trigger(self, channel: int, level_mv: int) -> None:
        """Set the trigger of the sync input or of another."""

    @abstractmethod
    def _read_fifo(self, found: c_int) -> None:
        """Fill the buffer, and put the number of records in `found`."""

    def _calibrate(self, library_version: str) -> None:
        """Do what the family needs between initialising and setting up."""

    def _connect(self) -> Identity:
        version, model, part, hardware = (create_string_buffer(_TEXT_BYTES) for _ in range(4))
        self._functions[self.PREFIX + "GetLibraryVersion"](version)
        serial = self._open_device()
        self._call("Initialize", _MODE_T2, _INTERNAL_CLOCK)
        self._calibrate(_text(version))
        self._call("GetHardwareInfo", model, part, hardware)
        self._call("GetBaseResolution", tick_ps := c_double(), c_int())
        self.tick_ps = round(tick_ps.value)
        inputs, wired = self._ask("GetNumOfInputChannels"), self._wiring.channels
        _require_inputs(_text(model), self._wiring, inputs)
        self._call("SetSyncDiv", 1)
        self._call("SetSyncChannelOffset", 0)
        for index in range(inputs):
            self._call("SetInputChannelEnable", index, index + 1 in wired)
            self._call("SetInputChannelOffset", index, 0)
        if self.PREFIX + "SetSyncChannelEnable" in self._functions:
            self._call("SetSyncChannelEnable", SYNC_CHANNEL in wired)
        # Where an unused sync input cannot be switched off, a level that few pulses reach keeps it quiet.
        quiet_sync = {SYNC_CHANNEL: self.THRESHOLD_RANGE_V[0]}
        for channel, volts in (quiet_sync | thresholds_by_channel(self._settings.threshold_v, wired)).items():
            self._set_trigger(channel, round(1000 * volts))
        self._clock.sleep(_SETTLING_S)
        firmware = f"{_text(hardware)}, {self.LIBRARY.name} {_text(version)}"
        return Identity(_text(model), serial, firmware, settings={"tick_ps": self.tick_ps})

    def _open_device(self) -> str:
        """Open the wanted device, or the only one, and return its serial number."""
        open_device, close_device = (
            self._functions[self.PREFIX + name] for name in ("OpenDevice", "CloseDevice")
        )
        text, indices, troubles = create_string_buffer(_TEXT_BYTES), {}, set()
        for index in range(_MOST_DEVICES):
            if (code := open_device(index, text)) == 0:
                indices[_text(text)] = index
                close_device(index)
            elif code != _NO_DEVICE:
                troubles.add(self._explained(code))
        wanted = self._settings.serial or self.identity.serial  # after a fault, the same one as before
        if not wanted and len(indices) > 1:
            raise SettingsError(f"Several {self._name}s are connected: {', '.join(indices)}. Give `serial`.")
        serial = wanted or next(iter(indices), "")
        if serial not in indices:
            device = f"{self._name} {wanted}" if wanted else f"a {self._name}"
            found = ", ".join([*indices, *sorted(troubles)]) or "none"
            raise TransientError(
                with_udev_advice(
                    f"Cannot open {device}: found {found}. Check the power, the cable, the serial number and "
                    "that no other program holds it."
                )
            )
        self._index = indices[serial]
        self._call("OpenDevice", text)
        return serial

    def _disconnect(self) -> None:
        if self._index is not None:
            for name in ("StopMeas", "CloseDevice"):
                with suppress(TransientError):
                    self._call(name)
        self._index = None

    def _stream(self, seconds: float, take: Take) -> float:
        gate_ms = max(round(min(seconds * 1000, _LONGEST_GATE_MS)), 1)
        decode, clock = RecordDecoder(T2, self.tick_ps), self._clock
        self._call("StartMeas", gate_ms)
        ends_s = clock.now_s() + gate_ms / 1000
        empty_reads = 0
        while empty_reads < _EMPTY_READS_AT_END:
            overdue = clock.now_s() > ends_s + _PATIENCE_S
            ended = self._ask("CTCStatus")
            self._read_fifo(found := c_int())
            self._check_flags()
            if overdue and not ended:
                raise TransientError(f"{self}: its gate did not end. Check the cable.")
            if found.value:
                take(decode(self._records[: found.value]))
            empty_reads = empty_reads + 1 if ended and not found.value else 0
            if found.value < len(self._records) // 8:
                clock.sleep(min(max(ends_s - clock.now_s(), _POLL_S / 10), _POLL_S))
        self._call("StopMeas")
        return gate_ms / 1000

    def _check_flags(self) -> None:
        flags = self._ask("GetFlags")
        if flags & _HARDWARE_ERROR:
            raise InstrumentError(f"{self} reports a hardware error. Switch it off and on, or ask PicoQuant.")
        if flags & (_FIFO_FULL | _COUNTS_DROPPED):
            raise TransientError(
                f"{self}: tags were lost in an overrun. Lower the count rate, and take any laser's sync "
                "signal off the sync input."
            )

    def _ask(self, name: str) -> int:
        self._call(name, answer := c_int())
        return answer.value

    def _call(self, name: str, *arguments: object) -> None:
        if (code := self._functions[self.PREFIX + name](self._index, *arguments)) < 0:
            raise TransientError(
                f"{self}: {self.PREFIX}{name} failed with {self._explained(code)}. "
                "Check the power and the cable."
            )

    def _explained(self, code: int) -> str:
        self._functions[self.PREFIX + "GetErrorString"](text := create_string_buffer(_TEXT_BYTES), code)
        return f"error {code}, {_text(text)}"


class MultiHarp(_Harp):
    """Its inputs trigger on an edge, which is the leading one for a pulse of the threshold's sign."""

    LIBRARY = VendorLibrary(
        "MHLib",
        "mhlib64.dll",
        ("libmh150.so", "mhlib.so", "libmhlib.so"),
        _SOURCE,
        optional=("MH_SetSyncChannelEnable",),
    )
    PREFIX = "MH_"
    OWN_PROTOTYPES: ClassVar[Prototypes] = {
        "SetSyncChannelEnable": [c_int, c_int],  # since MHLib 3.1
        "SetSyncEdgeTrg": [c_int, c_int, c_int],
        "SetInputEdgeTrg": [c_int, c_int, c_int, c_int],
        "ReadFiFo": [c_int, _RECORDS, POINTER(c_int)],
    }
    RECORDS_AT_ONCE = 1_048_576  # the library takes the buffer to be this long
    MOST_INPUTS = 64
    THRESHOLD_RANGE_V = (-1.2, 1.2)

    def _set_trigger(self, channel: int, level_mv: int) -> None:
        if channel == SYNC_CHANNEL:
            self._call("SetSyncEdgeTrg", level_mv, level_mv >= 0)
        else:
            self._call("SetInputEdgeTrg", channel - 1, level_mv, level_mv >= 0)

    def _read_fifo(self, found: c_int) -> None:
        self._call("ReadFiFo", self._records, found)


class HydraHarp(_Harp):
    """Its inputs are constant-fraction discriminators, whose levels the library takes without their sign."""

    LIBRARY = VendorLibrary("HHLib", "hhlib64.dll", ("libhh400.so", "hhlib.so", "libhhlib.so"), _SOURCE)
    PREFIX = "HH_"
    OWN_PROTOTYPES: ClassVar[Prototypes] = {
        "Calibrate": [c_int],
        "SetSyncCFD": [c_int, c_int, c_int],
        "SetInputCFD": [c_int, c_int, c_int, c_int],
        "ReadFiFo": [c_int, _RECORDS, c_int, POINTER(c_int)],
    }
    RECORDS_AT_ONCE = 131_072
    MOST_INPUTS = 8
    THRESHOLD_RANGE_V = (-1.0, 0.0)

    def _calibrate(self, library_version: str) -> None:
        if library_version.startswith(("1.", "2.")):  # their records or their arguments differ
            raise InstrumentError(f"labctl needs HHLib 3.0 or later, but found {library_version}. {_SOURCE}")
        self._call("Calibrate")

    def _set_trigger(self, channel: int, level_mv: int) -> None:
        levels_mv = -level_mv, round(1000 * self._settings.zero_cross_v)
        if channel == SYNC_CHANNEL:
            self._call("SetSyncCFD", *levels_mv)
        else:
            self._call("SetInputCFD", channel - 1, *levels_mv)

    def _read_fifo(self, found: c_int) -> None:
        self._call("ReadFiFo", self._records, len(self._records), found)


def _text(buffer: Any) -> str:
    return str(buffer.value.decode("latin-1")).strip()


def _require_inputs(device: str, wiring: Wiring, inputs: int) -> None:
    if (highest := max(wiring.channels)) > inputs:
        raise SettingsError(
            f"The {device} has no channel {highest}. Choose 1 to {inputs}, or 0 for the sync input."
        )


MULTIHARP = CounterDriver(
    title="PicoQuant MultiHarp",
    settings=MultiHarpSettings,
    open=MultiHarp,
    check_wiring=MultiHarp.check_wiring,
    sets_window=True,
    tick_ps=5,
)
HYDRAHARP = CounterDriver(
    title="PicoQuant HydraHarp 400",
    settings=HydraHarpSettings,
    open=HydraHarp,
    check_wiring=HydraHarp.check_wiring,
    sets_window=True,
    tick_ps=1,
)
