"""Thorlabs PM100 and PM400 power meters: mean watts, with an error taken from the readings' own scatter."""

import csv
import math
import statistics
from collections.abc import Sequence
from itertools import pairwise

from pydantic import Field

from drivers.counters.base import PortCounter
from drivers.counters.scpi import Scpi
from drivers.errors import InstrumentError, SettingsError
from drivers.port import Port
from drivers.protocols import Identity, Reading, Wiring
from drivers.registry import Connections, CounterDriver
from drivers.visa import VisaLink, VisaSettings

_SAMPLE_S = {
    "PM100A": 3e-3,
    "PM100D": 3e-3,
    "PM100USB": 3e-3,
    "PM100D2": 1e-3,
    "PM100D3": 1e-3,
    "PM400": 1e-3,
}
_OTHER_FLAGS = ("PM100D2", "PM100D3")
_MEASURES_POWER, _WAVELENGTH_SETTABLE = 1, 32
_FEWEST_READINGS = 32
_LONGEST_READING_S = 0.3
# Readings that all fall on one step of the converter have no scatter, but are not exact.
_RELATIVE_RESOLUTION = 1e-5
_RESOLUTION_W = 1e-13


class Pm100Settings(VisaSettings):
    """The `[counter]` keys of a power meter. Its sensor is channel 1."""

    resource: str = Field(
        min_length=1, description="VISA resource name", examples=["USB0::0x1313::0x8078::P0000000::INSTR"]
    )
    range_w: float | None = Field(
        None, gt=0, description="A fixed range; by default it ranges by itself", examples=[0.005]
    )
    settle_s: float = Field(0.1, ge=0, le=60, description="Wait before reading; seconds for a thermal head")


def plan_readings(seconds: float, sample_s: float) -> tuple[int, int]:
    """Split a time into a number of readings, and the samples that the meter averages for each."""
    samples = max(int(min(seconds / _FEWEST_READINGS, _LONGEST_READING_S) / sample_s), 1)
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


class Pm100(PortCounter):
    """A power meter set to watts at the bench's wavelength."""

    def __init__(self, port: Port, settings: Pm100Settings, wavelength_nm: float) -> None:
        self._scpi = Scpi(port, on_usb=settings.on_usb())
        self._settings = settings
        self._wavelength_nm = round(wavelength_nm)  # the PM400 takes whole numbers only
        self._samples: int | None = None
        super().__init__(port)

    def _prepare(self) -> Identity:
        scpi = self._scpi
        identity = scpi.identify(_SAMPLE_S)
        self._samples = None
        scpi.tell("*CLS")
        if self._sensor_flags(identity.model) & _WAVELENGTH_SETTABLE:
            self._set_wavelength()
        # The unit comes first: a meter may keep measuring in the one that it had when it was configured.
        scpi.tell("SENS:POW:UNIT W", "CONF:POW", "SENS:POW:REF:STAT 0")
        if self._settings.range_w is None:
            scpi.tell("SENS:POW:RANG:AUTO 1")
        else:
            scpi.tell("SENS:POW:RANG:AUTO 0", f"SENS:POW:RANG {self._settings.range_w:g}")
        scpi.check_errors("being set to measure watts")
        return identity

    def _count(self, seconds: float) -> Reading:
        sample_s = _SAMPLE_S[self.identity.model]
        readings, samples = plan_readings(seconds, sample_s)
        if samples != self._samples:
            self._scpi.tell(f"SENS:AVER:COUN {samples}")
            self._scpi.expect("SENS:AVER:COUN?", samples)
            self._samples = samples
        self._clock.sleep(self._settings.settle_s)
        mean_w, error_w = mean_and_error_w([self._read_w(samples * sample_s) for _ in range(readings)])
        # Someone at the panel could have switched to dBm, and those numbers would pass for watts.
        if (unit := self._scpi.ask("SENS:POW:UNIT?")).strip('"').upper() != "W":
            raise self._scpi.unexpected("SENS:POW:UNIT?", unit, "W")
        return Reading(round(readings * samples * sample_s, 9), {1: mean_w}, std_w={1: error_w})

    def _read_w(self, reading_s: float) -> float:
        self._note_gate(reading_s)
        return self._scpi.measure(2 * reading_s, "The sensor is overloaded: dim the light or raise range_w.")

    def _sensor_flags(self, model: str) -> int:
        reply = self._scpi.ask_twice("SYST:SENS:IDN?")
        if "no sensor" in reply.lower():
            raise InstrumentError(f"{self._port}: no sensor is connected. Plug in the head.")
        fields = next(csv.reader([reply]))
        if model in _OTHER_FLAGS:
            return _WAVELENGTH_SETTABLE
        if len(fields) != 6 or not fields[5].strip().isdigit():
            raise self._scpi.unexpected("SYST:SENS:IDN?", reply, "the six fields of a sensor")
        if not int(fields[5]) & _MEASURES_POWER:
            raise InstrumentError(f"{self._port}: the {fields[0]} does not measure power. Use a power head.")
        return int(fields[5])

    def _set_wavelength(self) -> None:
        scpi = self._scpi
        queries = ("SENS:CORR:WAV? MIN", "SENS:CORR:WAV? MAX")
        low_nm, high_nm = (scpi.number(query, scpi.ask_twice(query)) for query in queries)
        if not low_nm <= self._wavelength_nm <= high_nm:
            raise SettingsError(
                f"{self._port}: its head covers {low_nm:g} to {high_nm:g} nm, not {self._wavelength_nm} nm. "
                "Correct wavelength_nm or change the head."
            )
        scpi.tell(f"SENS:CORR:WAV {self._wavelength_nm}")
        scpi.expect("SENS:CORR:WAV?", self._wavelength_nm, tolerance=0.5)


def _checked_wavelength_nm(wiring: Wiring) -> float:
    advice = "A power meter has one sensor: write transmitted = 1, with no reflected port and no herald."
    if set(wiring.channels) != {1} or wiring.pairs:
        raise SettingsError(advice)
    if wiring.wavelength_nm is None:
        raise SettingsError("A power meter needs the wavelength: add wavelength_nm to the bench file.")
    return wiring.wavelength_nm


def _check_wiring(_: Pm100Settings, wiring: Wiring) -> None:
    _checked_wavelength_nm(wiring)


def _open(settings: Pm100Settings, wiring: Wiring, connections: Connections) -> Pm100:
    wavelength_nm = _checked_wavelength_nm(wiring)
    port = connections.port(settings.resource, VisaLink(settings, reply_end="\n"), device="Power meter")
    return Pm100(port, settings, wavelength_nm)


DRIVER = CounterDriver(
    title="Thorlabs PM100 or PM400 power meter",
    settings=Pm100Settings,
    open=_open,
    check_wiring=_check_wiring,
    analogue=True,
    example_channels=(1,),
)
