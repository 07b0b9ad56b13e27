"""Thorlabs PAX1000 polarimeter, read as the powers that six ideal detectors would see.

A reading averages at least eight turns of the plate, whose scatter gives its error. The commands come from
Thorlabs' Python example and three labs' scripts, and the handedness from the PAX1000's manual.
"""

import math
import re
from contextlib import suppress
from statistics import fmean
from typing import NamedTuple

from drivers.counters.base import PortCounter, required_wavelength_nm
from drivers.counters.pm100 import mean_and_error_w
from drivers.counters.scpi import Scpi
from drivers.errors import InstrumentError, SettingsError, TransientError
from drivers.port import Port
from drivers.protocols import Identity, Reading, Wiring
from drivers.registry import Connections, CounterDriver
from drivers.visa import VisaLink, VisaSettings, resource_field

_DETECTORS = {"H": 1, "V": 2, "D": 3, "A": 4, "R": 5, "L": 6}
_MODELS = re.compile(r"PAX1000.*")
_LATEST = "SENS:DATA:LAT?"
_FIELDS = 13
_MODE, _HALF_TURNS = 5, 2  # each result comes from one turn of the plate, sampled 1024 times
_SPIN_UP_S, _SPIN_UP_POLL_S = 15.0, 0.5
_STALLED_S = 2.0
_FEWEST_RESULTS = 8
_RELATIVE_RESOLUTION = 1e-5


class Pax1000Settings(VisaSettings):
    """The `[counter]` keys of a polarimeter."""

    resource: str = resource_field("USB0::0x1313::0x8031::M00000000::INSTR")


class PolarimeterResult(NamedTuple):
    """One line of data."""

    half_turns: int
    """How many the plate has made so far."""
    mode: int
    turn_s: float
    power_w: float
    differences_w: tuple[float, float, float]
    """H − V, D − A and R − L."""


def decode_result(line: str) -> PolarimeterResult:
    """Read a line of data. Raises `ValueError` if it is none."""
    fields = list(map(float, line.split(",")))
    if len(fields) != _FIELDS or not all(abs(each) < 1e30 for each in fields):
        raise ValueError(line)
    azimuth, ellipticity, degree, power_w = fields[9:]
    linear_w = degree * power_w * math.cos(2 * ellipticity)
    # Thorlabs' positive ellipticity turns clockwise as one faces the source. labctl's R turns the other way.
    circular_w = -degree * power_w * math.sin(2 * ellipticity)
    differences_w = linear_w * math.cos(2 * azimuth), linear_w * math.sin(2 * azimuth), circular_w
    return PolarimeterResult(int(fields[0]), int(fields[2]), fields[7], power_w, differences_w)


def six_powers(results: list[PolarimeterResult]) -> Reading:
    """Average results into the powers in H, V, D, A, R and L.

    The two powers of a basis share one measured number, their difference. Each gets 1/√2 of its error, so
    that a fit which takes them to be independent finds that error again. Flicker, which scales all six
    alike and so leaves the state alone, is no part of it.
    """
    power_w = fmean(each.power_w for each in results)
    watts, std_w = {}, {}
    for basis in range(3):
        difference_w = fmean(each.differences_w[basis] for each in results)
        share = difference_w / power_w if abs(difference_w) < 2 * power_w else 0.0  # or it is dark
        _, error_w = mean_and_error_w([each.differences_w[basis] - share * each.power_w for each in results])
        for channel, sign in ((2 * basis + 1, 1), (2 * basis + 2, -1)):
            watts[channel] = (power_w + sign * difference_w) / 2
            std_w[channel] = max(error_w, _RELATIVE_RESOLUTION * power_w) / math.sqrt(2)
    return Reading(round(math.fsum(each.turn_s for each in results), 9), watts, std_w=std_w)


class Pax1000(PortCounter):
    """A polarimeter whose plate spins for as long as it is open."""

    def __init__(self, port: Port, settings: Pax1000Settings, wavelength_nm: float) -> None:
        self._scpi = Scpi(port, on_usb=settings.on_usb(), error_query="SYST:ERR:NEXT?")
        self._wavelength_m = wavelength_nm / 1e9
        super().__init__(port)

    def close(self) -> None:
        """Stop the motor and release the port."""
        if not self._closed:
            with suppress(InstrumentError):
                self._scpi.tell("SENS:CALC 0;:INP:ROT:STAT 0")
        super().close()

    def _prepare(self) -> Identity:
        scpi = self._scpi
        found = scpi.identify(_MODELS, "PAX1000")
        scpi.tell("*CLS")
        if not scpi.tell_if_known(f"SENS:CORR:WAV {self._wavelength_m:.6e}"):
            raise SettingsError(
                f"{self._port}: the {found.model} does not cover {1e9 * self._wavelength_m:g} nm. "
                "Correct wavelength_nm."
            )
        scpi.expect("SENS:CORR:WAV?", self._wavelength_m, tolerance=0.5e-9)
        scpi.tell_if_known("SENS:POW:RANG:AUTO 1")
        scpi.tell(f"SENS:CALC:MOD {_MODE}", "INP:ROT:STAT 1")
        scpi.check_errors("being started")
        deadline_s = self._clock.now_s() + _SPIN_UP_S
        while not scpi.ask_switch("INP:ROT:SETT?"):
            if self._clock.now_s() > deadline_s:
                scpi.tell("INP:ROT:STAT 0")
                raise InstrumentError(
                    f"{self._port}: its plate has not reached a steady speed in {_SPIN_UP_S:g} s. Connect "
                    "its power supply, or lower the sample rate with Thorlabs' software."
                )
            self._clock.sleep(_SPIN_UP_POLL_S)
        return found

    def _count(self, seconds: float) -> Reading:
        # The next result was begun before this call. So was the one after, if the next is being worked out.
        newest = self._latest().half_turns + 2 * _HALF_TURNS
        results: list[PolarimeterResult] = []
        began_s = heard_s = self._clock.now_s()
        while len(results) < _FEWEST_RESULTS or heard_s - began_s + 1.5 * results[0].turn_s < seconds:
            result, now_s = self._latest(), self._clock.now_s()
            if result.half_turns > newest and result.mode == _MODE and result.turn_s > 0:
                began_s = began_s if results else now_s
                newest, heard_s = result.half_turns, now_s
                results.append(result)
            elif now_s - heard_s > _STALLED_S:
                raise TransientError(
                    f"{self._port}: it has given no new result for {_STALLED_S:g} s, so it may have "
                    "restarted. Check the power, and that no other program is using it."
                )
            self._clock.sleep(min(max(result.turn_s / 3, 0.002), 0.05))
        return six_powers(results)

    def _latest(self) -> PolarimeterResult:
        reply = self._scpi.ask(_LATEST)
        try:
            return decode_result(reply)
        except ValueError:
            raise self._scpi.unexpected(_LATEST, reply, f"{_FIELDS} numbers") from None


def _check_wiring(_: Pax1000Settings, wiring: Wiring) -> None:
    if set(wiring.channels) != set(_DETECTORS.values()) or wiring.pairs:
        detectors = ", ".join(f"{name} = {channel}" for name, channel in _DETECTORS.items())
        raise SettingsError(
            f"A polarimeter is one whole arm, with no herald: write detectors = {{ {detectors} }}."
        )
    required_wavelength_nm("polarimeter", wiring)


def _open(settings: Pax1000Settings, wiring: Wiring, connections: Connections) -> Pax1000:
    port = connections.port(settings.resource, VisaLink(settings, reply_end="\n"), device="Polarimeter")
    return Pax1000(port, settings, required_wavelength_nm("polarimeter", wiring))


DRIVER = CounterDriver(
    title="Thorlabs PAX1000 polarimeter",
    settings=Pax1000Settings,
    open=_open,
    check_wiring=_check_wiring,
    analogue=True,
    fixed_detectors=_DETECTORS,
    accuracy=0.005,  # half of what the data sheet allows the degree of polarization
)
