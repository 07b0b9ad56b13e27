"""A Thorlabs PM100 or PM400 with a photodiode head on channel 1."""

import math

from drivers.counters.pm100 import Pm100Settings
from drivers.protocols import Wiring
from simulators.emulators.scpi import Handler, ScpiEmulator, number_within
from simulators.light import Light

_OVERLOAD = 9.9e37
_POWER = "[SENSe:]POWer[:DC]"


class Pm100Emulator(ScpiEmulator):
    """Wakes reading dBm, as someone may have left it, unless `unit` says otherwise.

    A new unit takes effect only when a measurement is next configured.
    """

    def __init__(
        self,
        light: Light,
        model: str = "PM100D",
        *,
        sensor: str = '"S120C","00000001","1-JAN-2026",1,18,33',
        limits_nm: tuple[float, float] = (400, 1100),
        unit: str = "DBM",
    ) -> None:
        self.unit = self._configured_unit = unit
        self.wavelength_nm = limits_nm[0]
        self._light = light
        self._limits_nm = limits_nm
        self._sample_s = 1e-3 if model == "PM400" else 3e-3
        self._samples = 1
        self._range_w = math.inf
        commands: dict[str, Handler] = {
            "SYSTem:SENSor:IDN?": lambda _: sensor,
            "[SENSe:]CORRection:WAVelength": self._set_wavelength,
            "[SENSe:]CORRection:WAVelength?": self._tell_wavelength,
            "[SENSe:]AVERage[:COUNt]": self._set_samples,
            "[SENSe:]AVERage[:COUNt]?": lambda _: self._samples,
            f"{_POWER}:UNIT": self._set_unit,
            f"{_POWER}:UNIT?": lambda _: self.unit,
            f"{_POWER}:REFerence:STATe": lambda _: None,
            f"{_POWER}:RANGe:AUTO": self._set_auto_range,
            f"{_POWER}:RANGe[:UPPer]": self._set_range,
            "CONFigure[:SCALar][:POWer]": self._configure,
            "MEASure[:SCALar][:POWer]?": self._configure_and_read,
            "READ?": self._read,
        }
        super().__init__(light.clock, f"Thorlabs,{model},P0000001,emulated", commands)

    def _set_wavelength(self, argument: str) -> None:
        self.wavelength_nm = number_within(argument, *self._limits_nm)

    def _tell_wavelength(self, argument: str) -> str:
        limits_nm = dict(zip(("MIN", "MAX"), self._limits_nm, strict=True))
        return f"{limits_nm.get(argument[:3], self.wavelength_nm):E}"

    def _set_samples(self, argument: str) -> None:
        self._samples = round(number_within(argument, 1, 10_000))

    def _set_unit(self, argument: str) -> None:
        if argument not in ("W", "DBM"):
            raise ValueError(argument)
        self.unit = argument

    def _set_auto_range(self, argument: str) -> None:
        if argument in ("1", "ON"):
            self._range_w = math.inf

    def _set_range(self, argument: str) -> None:
        self._range_w = number_within(argument, 0, math.inf)

    def _configure(self, _: str) -> None:
        self._configured_unit = self.unit

    def _configure_and_read(self, argument: str) -> None:
        self._configure(argument)
        self._read(argument)

    def _read(self, _: str) -> None:
        self.measure(self._samples * self._sample_s, self._finish)

    def _finish(self, start_s: float) -> None:
        watts = self._light.power_w(start_s, self._samples * self._sample_s).get(1, 0.0)
        value = watts if self._configured_unit == "W" else 10 * math.log10(max(watts, 1e-15) / 1e-3)
        self.report(f"{_OVERLOAD if watts > self._range_w else value:.8E}")


def emulate(settings: Pm100Settings, wiring: Wiring, light: Light) -> Pm100Emulator:
    """Make a PM100D whose head covers the bench's wavelength."""
    wavelength_nm = round(wiring.wavelength_nm or 810)
    return Pm100Emulator(light, limits_nm=(min(400, wavelength_nm), max(1100, wavelength_nm)))
