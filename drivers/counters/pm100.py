"""Thorlabs power meters: mean watts, with an error taken from the readings' own scatter.

With the low-pass filter on, a measurement waits for ten of its time constants and lasts at least twenty.
The error of the shortest can still be slightly too small. The original PM100 has other commands, and a
PM103E's network socket needs binary frames, so neither is supported.

The commands come from Thorlabs' manuals and their Light_Analysis_Examples repository. Those that a PM16
lacks are from a user's public report on a PM16-121 with firmware 1.6.0.
"""

import csv
import math
import re
import statistics
from collections.abc import Sequence
from itertools import pairwise

from pydantic import Field

from drivers.counters.base import PortCounter, required_wavelength_nm
from drivers.counters.scpi import Scpi
from drivers.errors import InstrumentError, SettingsError, TransientError
from drivers.port import Port
from drivers.protocols import Identity, Reading, Wiring
from drivers.registry import Connections, CounterDriver
from drivers.visa import VisaLink, VisaSettings, resource_field

_MODELS = re.compile(r"PM100(A|D[23]?|USB)|PM10[13][A-Z]*|PM16(-\w+)?|PM160(T(-HP)?)?|PM400")
_MODEL_NAMES = "PM100A, PM100D, PM100D2, PM100D3, PM100USB, PM101, PM103, PM16, PM160 and PM400"
_WITH_PEAK_MODE = ("PM100D2", "PM100D3", "PM103")
_PYROELECTRIC = "3"
_WAVELENGTH_FLAGS = 0x20 | 0x4  # older meters use the first; Thorlabs' page on the PM103 shows both

_LOW_PASS_HZ = {"PM100A": 15.0, "PM100D": 15.0, "PM100USB": 15.0}
_SLOWEST_LOW_PASS_HZ = 3.0  # that of the PM400, and assumed for the rest
_SETTLING_TIME_CONSTANTS = 10
# Over a shorter time the filter smooths the readings so much that their scatter understates the error.
_SHORTEST_TIME_CONSTANTS = 20

# Thorlabs' documents disagree on which model samples at which of these intervals.
_DOCUMENTED_SAMPLES_S = (3e-3, 1e-3, 1 / 3000)
_TIMED_SAMPLES = 60
_ZEROING = "SENS:CORR:COLL:ZERO:STAT?"
_ZEROING_TIMEOUT_S = 30.0
_POLL_S = 0.2

_FEWEST_READINGS = 32
_LONGEST_READING_S = 0.3
# Readings that all fall on one step of the converter have no scatter, but are not exact.
_RELATIVE_RESOLUTION = 1e-5
_RESOLUTION_W = 1e-13


class Pm100Settings(VisaSettings):
    """The `[counter]` keys of a power meter. Its sensor is channel 1."""

    resource: str = resource_field("USB0::0x1313::0x8078::P0000000::INSTR")
    baud: int = Field(115200, ge=300, description="On RS-232, as set in the meter")
    range_w: float | None = Field(
        None, gt=0, description="A fixed range; by default the meter chooses one", examples=[0.005]
    )
    settle_s: float = Field(
        0.1, ge=0, le=60, description="Wait before measuring; a thermal head needs several seconds"
    )
    low_pass: bool | None = Field(
        None, description="Turn the meter's slow filter on or off; by default it is left", examples=[False]
    )


def plan_readings(seconds: float, sample_s: float, *, averages: bool) -> tuple[int, int]:
    """Split a time into a number of readings, and the samples that the meter averages for each."""
    reading_s = min(seconds / _FEWEST_READINGS, _LONGEST_READING_S) if averages else sample_s
    samples = max(int(reading_s / sample_s), 1)
    return max(round(seconds / (samples * sample_s)), _FEWEST_READINGS), samples


def mean_and_error_w(readings_w: Sequence[float]) -> tuple[float, float]:
    """Return the mean and its standard error, widened by Student's t so that z scores have variance 1."""
    count = len(readings_w)
    mean_w = statistics.fmean(readings_w)
    offsets_w = [each - mean_w for each in readings_w]
    squares = math.fsum(each**2 for each in offsets_w)
    correlation = math.fsum(a * b for a, b in pairwise(offsets_w)) / squares if squares else 0.0
    error_w = math.sqrt(_readings_per_independent_one(correlation, count) * squares / (count * (count - 3)))
    return mean_w, max(error_w, _RELATIVE_RESOLUTION * abs(mean_w), _RESOLUTION_W)


def _readings_per_independent_one(correlation: float, count: int) -> float:
    """Allow for neighbours that are clearly alike, as a meter's low-pass filter or a slow head makes them."""
    if correlation < 2 / math.sqrt(count):
        return 1.0
    correlation += (1 + 4 * correlation) / count  # a short series understates it
    return (1 + correlation) / max(1 - correlation, 2 / count)


def likely_sample_s(timed_s: float) -> float:
    """Return the documented sampling interval that a rough timing is close to, or else that timing."""
    timed_s = max(timed_s, 1e-4)  # a timing can come out as zero or less on a busy computer
    return next((each for each in _DOCUMENTED_SAMPLES_S if 0.7 < timed_s / each < 1.4), timed_s)


class Pm100(PortCounter):
    """A power meter set to watts at the bench's wavelength."""

    def __init__(self, port: Port, settings: Pm100Settings, wavelength_nm: float) -> None:
        self._scpi = Scpi(port, on_usb=settings.on_usb())
        self._settings = settings
        self._wavelength_nm = round(wavelength_nm)  # the PM400 takes whole numbers only
        self._samples: int | None = None
        self._sample_s = 0.0
        super().__init__(port)

    def zero(self) -> float:
        """Take the present reading as darkness, and return it in watts. The beam must be blocked."""
        offset_w = self.count(0.1).singles[1]
        scpi = self._scpi
        with self._exchange():
            scpi.tell("SENS:CORR:COLL:ZERO:INIT")
            deadline_s = self._clock.now_s() + _ZEROING_TIMEOUT_S
            self._clock.sleep(_POLL_S)
            while scpi.number(_ZEROING, scpi.ask(_ZEROING)):
                if self._clock.now_s() > deadline_s:
                    raise TransientError(f"{self._port}: zeroing did not finish in {_ZEROING_TIMEOUT_S:g} s.")
                self._clock.sleep(_POLL_S)
            scpi.check_errors("being zeroed", "Block all light from the sensor, and try again.")
        return offset_w

    def _prepare(self) -> Identity:
        scpi = self._scpi
        found = self._identify()
        scpi.tell("*CLS")
        # A head that takes the command has a wavelength, whatever its flags say.
        if self._claims_a_wavelength() or scpi.tell_if_known(f"SENS:CORR:WAV {self._wavelength_nm}"):
            self._set_wavelength()
        if found.model.startswith(_WITH_PEAK_MODE):
            self._leave_peak_mode()
        scpi.tell_if_known("SENS:POW:REF:STAT 0")
        self._measure_watts()
        if (wanted := self._settings.low_pass) is not None:
            scpi.tell_if_known(f"INP:FILT {wanted:d}")
        self._has_filter = scpi.ask_if_known("INP:FILT?") is not None
        low_pass_hz = self._low_pass_hz(found.model)
        if wanted is not None and wanted != bool(low_pass_hz):
            raise SettingsError(
                f"{self._port}: its filter cannot be switched with this head. Remove low_pass."
            )
        self._samples = 1
        self._averages = scpi.tell_if_known("SENS:AVER:COUN 1")
        self._sample_s = self._sample_s or self._time_a_sample()
        settings = {"low_pass": bool(low_pass_hz), "samples_per_s": round(1 / self._sample_s)}
        return Identity(found.model, found.serial, found.firmware, settings)

    def _identify(self) -> Identity:
        try:
            return self._scpi.identify(_MODELS, _MODEL_NAMES)
        except TransientError as error:
            resource = self._settings.resource.upper()
            if resource.startswith("ASRL"):
                advice = (
                    f"labctl tried {self._settings.baud} baud. If the meter has another rate, set `baud`."
                )
            elif resource.endswith("::SOCKET"):
                advice = "A PM103E's raw socket needs binary frames, which labctl does not send. Use its USB."
            else:
                raise
            raise TransientError(f"{error} {advice}") from error

    def _count(self, seconds: float) -> Reading:
        called_s = self._clock.now_s()
        # Asked each time, because the filter can be switched on the panel.
        low_pass_hz = self._low_pass_hz(self.identity.model)
        time_constant_s = 1 / (math.tau * low_pass_hz) if low_pass_hz else 0.0
        seconds = max(seconds, _SHORTEST_TIME_CONSTANTS * time_constant_s)
        readings, samples = plan_readings(seconds, self._sample_s, averages=self._averages)
        self._set_samples(samples)
        settle_s = max(self._settings.settle_s, _SETTLING_TIME_CONSTANTS * time_constant_s)
        self._clock.sleep(called_s + settle_s - self._clock.now_s())
        start_s, reading_s = self._clock.now_s(), samples * self._sample_s
        mean_w, error_w = mean_and_error_w([self._read_w(reading_s) for _ in range(readings)])
        measured_s = min(readings * reading_s, self._clock.now_s() - start_s)
        # Someone at the panel could have switched to dBm, and those numbers would pass for watts.
        if (unit := self._scpi.ask("SENS:POW:UNIT?")).strip('"').upper() != "W":
            raise self._scpi.unexpected("SENS:POW:UNIT?", unit, "W")
        return Reading(round(measured_s, 9), {1: mean_w}, std_w={1: error_w})

    def _read_w(self, reading_s: float) -> float:
        self._note_gate(reading_s)
        return self._scpi.measure(2 * reading_s, "The sensor is overloaded: dim the light or raise range_w.")

    def _set_samples(self, samples: int) -> None:
        if samples != self._samples:
            self._scpi.tell(f"SENS:AVER:COUN {samples}")
            self._scpi.expect("SENS:AVER:COUN?", samples)
            self._samples = samples

    def _time_a_sample(self) -> float:
        """Time readings of one sample and of many, so that the link's own delay cancels."""
        one_s = self._time_a_reading(1)
        if not self._averages:
            return likely_sample_s(one_s)
        return likely_sample_s((self._time_a_reading(1 + _TIMED_SAMPLES) - one_s) / _TIMED_SAMPLES)

    def _time_a_reading(self, samples: int) -> float:
        """Return the shortest of three timings, since a busy computer only ever adds time."""
        self._set_samples(samples)
        timings_s = []
        for _ in range(3):
            start_s = self._clock.now_s()
            self._scpi.ask("READ?", samples * max(_DOCUMENTED_SAMPLES_S))
            timings_s.append(self._clock.now_s() - start_s)
        return min(timings_s)

    def _low_pass_hz(self, model: str) -> float | None:
        """Return the corner frequency of the meter's filter, or None if that is off."""
        if self._has_filter and self._scpi.ask_switch("INP:FILT?"):
            return _LOW_PASS_HZ.get(model, _SLOWEST_LOW_PASS_HZ)
        return None

    def _leave_peak_mode(self) -> None:
        self._scpi.tell_if_known("SENS:FREQ:MODE CW")  # only a photodiode head has the two modes
        if "PEAK" in (mode := self._scpi.ask_if_known("SENS:FREQ:MODE?") or "").upper():
            raise self._scpi.unexpected("SENS:FREQ:MODE?", mode, "CW")

    def _measure_watts(self) -> None:
        # The unit comes first: a meter may keep measuring in the one that it had when it was configured.
        self._scpi.tell("SENS:POW:UNIT W", "CONF:POW")
        if self._settings.range_w is None:
            self._scpi.tell("SENS:POW:RANG:AUTO 1")
        else:
            self._scpi.tell("SENS:POW:RANG:AUTO 0", f"SENS:POW:RANG {self._settings.range_w:g}")
        self._scpi.check_errors("being set to measure watts")

    def _claims_a_wavelength(self) -> bool:
        """Refuse an unsuitable head. One that is not described, such as a PM16's, must take a wavelength."""
        reply = self._scpi.ask_if_known("SYST:SENS:IDN?") or ""
        if "no sensor" in reply.lower():
            raise InstrumentError(f"{self._port}: no sensor is connected. Plug in the head.")
        match [field.strip() for field in next(csv.reader([reply]), [])]:
            case [name, _, _, kind, _, _] if kind == _PYROELECTRIC:
                raise InstrumentError(f"{self._port}: the {name} does not measure power. Use a power head.")
            case [_, _, _, _, _, flags] if flags.isdecimal():
                return bool(int(flags) & _WAVELENGTH_FLAGS)
        return True

    def _set_wavelength(self) -> None:
        scpi = self._scpi
        queries = ("SENS:CORR:WAV? MIN", "SENS:CORR:WAV? MAX")
        limits_nm = [scpi.number(query, reply) for query in queries if (reply := scpi.ask_if_known(query))]
        if len(limits_nm) == 2 and not limits_nm[0] <= self._wavelength_nm <= limits_nm[1]:
            raise SettingsError(
                f"{self._port}: its head covers {limits_nm[0]:g} to {limits_nm[1]:g} nm, not "
                f"{self._wavelength_nm} nm. Correct wavelength_nm or change the head."
            )
        scpi.tell(f"SENS:CORR:WAV {self._wavelength_nm}")
        scpi.expect("SENS:CORR:WAV?", self._wavelength_nm, tolerance=0.5)


def _check_wiring(_: Pm100Settings, wiring: Wiring) -> None:
    if set(wiring.channels) != {1} or wiring.pairs:
        raise SettingsError(
            "A power meter has one sensor: write transmitted = 1, with no reflected port and no herald."
        )
    required_wavelength_nm("power meter", wiring)


def _open(settings: Pm100Settings, wiring: Wiring, connections: Connections) -> Pm100:
    link = VisaLink(settings, reply_end="\n", baud=settings.baud)
    port = connections.port(settings.resource, link, device="Power meter")
    return Pm100(port, settings, required_wavelength_nm("power meter", wiring))


DRIVER = CounterDriver(
    title="Thorlabs power meter",
    settings=Pm100Settings,
    open=_open,
    check_wiring=_check_wiring,
    analogue=True,
    example_channels=(1,),
)
