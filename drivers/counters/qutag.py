"""qutools' quTAG MC and HR, through the library `tdcbase`, whose header `tdcbase.h` the calls follow.

The header is that of February 2022. A gate opens up to 0.1 s after it is asked for, so that the tags of the
preceding move have passed.
"""

import math
from ctypes import POINTER, c_char_p, c_double, c_int, c_int32

import numpy as np
from pydantic import Field

from drivers.counters.library import LibraryTagger, Prototypes, VendorLibrary, with_udev_advice
from drivers.errors import InstrumentError, SettingsError, TransientError
from drivers.protocols import Identity, Wiring
from drivers.registry import Connections, CounterDriver, DriverSettings
from drivers.tags.counting import require_window
from drivers.tags.settings import Delays, Thresholds, thresholds_by_channel
from drivers.tags.stream import MOST_DISORDER_PS, Tags, Take

LIBRARY = VendorLibrary(
    "tdcbase",
    "tdcbase.dll",
    ("libtdcbase.so",),
    "The library for a quTAG MC or HR is part of its software, from qutools.com.",
    if_incomplete="The first quTAG (with four stop inputs), the quTAU, the ID800 and the ID801 each have "
    "another library of that name. labctl has no driver for those devices, and no update of their software "
    "will help, but it can call your own function that counts with them.",
)
_MODELS = {0: "quTAG MC", 1: "quTAG HR", 2: "quTAG QTI"}
_MOST_INPUTS = 32
_THRESHOLD_RANGE_V = (-2.0, 3.0)
_THRESHOLD_TOLERANCE_V = 0.01
_ANY_SIGNAL = 3
_HAS_FILTERS, _FILTERED_INPUTS, _NO_FILTER = 0x40, 5, 0
_BUFFER_TAGS = 1_000_000
_COUNTERS = 59
_HEARTBEAT_MS = 20
_SHORTEST_GATE_S = 0.001
_POLL_S = 0.01
_LATENCY_S = 0.1
"""How long after it is asked for a gate opens, so that the newest tags can show the device's time."""
_LEAST_LATENCY_S = 0.05
"""The quickest tags are taken to need no more than this. Only delays beyond theirs can be seen."""
_PATIENCE_S = 3.0


def _array(kind: type) -> type:
    return np.ctypeslib.ndpointer(kind, flags=("C_CONTIGUOUS", "WRITEABLE"))


_PROTOTYPES: Prototypes = {
    "TDC_perror": [c_int],
    "TDC_init": [c_int],
    "TDC_deInit": [],
    "TDC_getDevType": [],
    "TDC_getChannelCount": [],
    "TDC_checkFeatures": [],
    "TDC_getTimebase": [POINTER(c_double)],
    "TDC_enableChannels": [c_int32, c_int32],
    "TDC_configureSignalConditioning": [c_int32, c_int, c_int32, c_double],
    "TDC_getSignalConditioning": [c_int32, POINTER(c_int32), POINTER(c_double)],
    "TDC_configureFilter": [c_int32, c_int, c_int32],
    # Older libraries and the ID801's lack this one, and take other arguments for some of the rest.
    "TDC_setChannelDelay": [c_int32, c_int32],
    "TDC_setExposureTime": [c_int32],
    "TDC_setTimestampBufferSize": [c_int32],
    "TDC_getDataLost": [POINTER(c_int32)],
    "TDC_getCoincCounters": [_array(np.int32), POINTER(c_int32)],
    "TDC_getLastTimestamps": [c_int32, _array(np.int64), _array(np.uint8), POINTER(c_int32)],
}


class QutagSettings(DriverSettings):
    """The `[counter]` keys of a quTAG."""

    device_id: int = Field(-1, ge=-1, description="The number programmed into the device; -1 takes any")
    threshold_v: Thresholds = 1.0
    delay_ns: Delays = Field({})
    library: str | None = Field(
        None, description="The vendor's library, if it is not found by itself", examples=["C:/qutools/lib"]
    )


class Qutag(LibraryTagger):
    """The device never stops, so a gate is a stretch of its stream, measured on its own clock."""

    def __init__(self, settings: QutagSettings, wiring: Wiring, connections: Connections) -> None:
        self._functions = LIBRARY.load(settings.library, _PROTOTYPES, connections)
        self._functions["TDC_perror"].restype = c_char_p
        self._settings = settings
        self._started = False
        self._times_ps, self._inputs = np.empty(_BUFFER_TAGS, np.int64), np.empty(_BUFFER_TAGS, np.uint8)
        super().__init__("quTAG", wiring, settings.delay_ns, connections.clock)
        connections.on_close(self.close)

    def _connect(self) -> Identity:
        self._started = True
        # Without a device the library would go on in a demo mode, in which no call fails.
        try:
            self._call("TDC_init", self._settings.device_id)
        except TransientError as error:
            raise TransientError(with_udev_advice(str(error))) from None
        self._call("TDC_getTimebase", timebase_s := c_double())
        model = _MODELS.get(self._functions["TDC_getDevType"]())
        if model is None or not math.isclose(timebase_s.value, 1e-12, rel_tol=1e-3):
            raise InstrumentError(
                f"The device is not a quTAG: its clock ticks every {timebase_s.value:.3g} s."
            )
        wired = self._wiring.channels
        _require_inputs(model, self._wiring, self._functions["TDC_getChannelCount"]() - 1)
        # The start input stays off, since a pulse on it would set the clock back to zero.
        self._call("TDC_enableChannels", False, sum(1 << channel - 1 for channel in wired))
        filters = self._functions["TDC_checkFeatures"]() & _HAS_FILTERS
        applied_v = {}
        for channel, volts in thresholds_by_channel(self._settings.threshold_v, wired).items():
            applied_v[str(channel)] = self._set_threshold(channel, volts)
            self._call("TDC_setChannelDelay", channel, 0)
            if filters and channel <= _FILTERED_INPUTS:
                self._call("TDC_configureFilter", channel, _NO_FILTER, 0)
        self._call("TDC_setExposureTime", _HEARTBEAT_MS)
        self._call("TDC_setTimestampBufferSize", _BUFFER_TAGS)
        return Identity(model, settings={"threshold_v": applied_v})

    def _set_threshold(self, channel: int, volts: float) -> float:
        self._call("TDC_configureSignalConditioning", channel, _ANY_SIGNAL, volts >= 0, volts)
        self._call("TDC_getSignalConditioning", channel, c_int32(), applied_v := c_double())
        if abs(applied_v.value - volts) > _THRESHOLD_TOLERANCE_V:
            raise SettingsError(
                f"{self}: channel {channel} was set to {volts:g} V, but it reports {applied_v.value:.3g} V. "
                "If its threshold is fixed, give that as threshold_v."
            )
        return round(applied_v.value, 4)

    def _disconnect(self) -> None:
        if self._started:
            self._functions["TDC_deInit"]()
        self._started = False

    def _stream(self, seconds: float, take: Take) -> float:
        clock, seconds = self._clock, max(round(seconds, 6), _SHORTEST_GATE_S)
        self._read_tags()
        self._lost_tags()
        gate = _StreamGate(clock.now_s() + _LATENCY_S, seconds)
        heard_s = last_tag_s = clicked_s = clock.now_s()
        while not gate.passed:
            clock.sleep(_POLL_S)
            asked_s = clock.now_s()
            # The calls that fetch tags never fail, and no time is promised for their delivery. Only the
            # device's own counters show that it is there, and whether tags are still to come.
            if (clicks := self._new_clicks()) is not None:
                heard_s = asked_s
                clicked_s = asked_s if clicks else clicked_s
            read_s, tags = clock.now_s(), self._read_tags()
            if self._lost_tags() or len(tags.times_ps) == _BUFFER_TAGS:
                raise TransientError(f"{self}: tags were lost in an overrun. Lower the count rate.")
            if len(tags.times_ps):
                last_tag_s = clock.now_s()
                take(gate.inside(tags, read_s, last_tag_s))
            is_quiet = heard_s > max(gate.ends_s, last_tag_s) + 2 * _LATENCY_S
            if is_quiet and clicked_s <= last_tag_s:
                break  # it is dark, and all that the gate caught has come
            if asked_s > min(heard_s, gate.ends_s) + _PATIENCE_S and not gate.passed:
                if is_quiet and clicked_s < last_tag_s + _LATENCY_S:
                    break  # the counters were only late in showing the last tags
                raise TransientError(f"{self} has stopped, or lags behind. Check the power and the cable.")
        if gate.opened_early_s > _LATENCY_S - _LEAST_LATENCY_S:
            raise TransientError(f"{self}: its first tags were held up, and may be from before the gate.")
        return seconds

    def _read_tags(self) -> Tags:
        """Empty the library's buffer. What is returned holds until the next call."""
        self._call("TDC_getLastTimestamps", True, self._times_ps, self._inputs, found := c_int32())
        return Tags.of(self._times_ps[: found.value], self._inputs[: found.value].astype(np.uint16) + 1)

    def _lost_tags(self) -> bool:
        self._call("TDC_getDataLost", lost := c_int32())
        return bool(lost.value)

    def _new_clicks(self) -> int | None:
        """Return the clicks that the device counted in its latest exposure, or None if none has ended."""
        self._call("TDC_getCoincCounters", counters := np.empty(_COUNTERS, np.int32), updates := c_int32())
        return int(counters[list(self._wiring.channels)].sum()) if updates.value > 0 else None

    def _call(self, name: str, *arguments: object) -> None:
        if code := self._functions[name](*arguments):
            text = (self._functions["TDC_perror"](code) or b"").decode("latin-1")
            raise TransientError(
                f"{self}: {name} failed with error {code}, {text}. Check the power, the cable and that no "
                "other program holds the device."
            )


class _StreamGate:
    """Cuts a gate out of the stream.

    The quickest tags to arrive before it opens, or else the first, tie the device's clock to the computer's.
    """

    def __init__(self, opens_s: float, seconds: float) -> None:
        self.ends_s = opens_s + seconds
        self.passed = False
        self.opened_early_s = 0.0
        """By how much the gate is now known to have opened before its time, as the first tags came late."""
        self._opens_s = opens_s
        self._length_ps = round(seconds * 1e12)
        self._opens_ps: int | None = None

    def inside(self, tags: Tags, read_s: float, arrived_s: float) -> Tags:
        """Return those of the tags that the gate holds. They left the buffer between the two times."""
        latest_ps = int(tags.times_ps.max())
        # The computer can stall between those times. Going by the first, the gate can only open late.
        opens_ps = latest_ps - round((read_s - self._opens_s) * 1e12)
        if self._opens_ps is None or (arrived_s < self._opens_s and opens_ps > self._opens_ps):
            self._opens_ps = opens_ps
            self.ends_s = self._opens_s + self._length_ps / 1e12 + (arrived_s - read_s)
        early_s = (opens_ps - self._opens_ps) / 1e12 - (arrived_s - read_s)
        self.opened_early_s = max(self.opened_early_s, early_s)
        ends_ps = self._opens_ps + self._length_ps
        self.passed = latest_ps > ends_ps + MOST_DISORDER_PS
        return tags.where((self._opens_ps <= tags.times_ps) & (tags.times_ps < ends_ps))


def _require_inputs(device: str, wiring: Wiring, inputs: int) -> None:
    for channel in wiring.channels:
        if not 1 <= channel <= inputs:
            raise SettingsError(f"The {device} has no channel {channel}. Choose a stop input, 1 to {inputs}.")


def _check_wiring(settings: QutagSettings, wiring: Wiring) -> None:
    _require_inputs("quTAG", wiring, _MOST_INPUTS)
    require_window("quTAG", wiring)
    thresholds_by_channel(settings.threshold_v, wiring.channels, _THRESHOLD_RANGE_V)


DRIVER = CounterDriver(
    title="qutools quTAG",
    settings=QutagSettings,
    open=Qutag,
    check_wiring=_check_wiring,
    sets_window=True,
    tick_ps=1,
)
