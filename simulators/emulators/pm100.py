"""A Thorlabs power meter with a photodiode head on channel 1."""

import math

from drivers.counters.pm100 import Pm100Settings
from drivers.protocols import Wiring
from simulators.emulators.scpi import Handler, ScpiEmulator, number_within
from simulators.light import Light

_OVERLOAD = 9.9e37
_POWER = "[SENSe:]POWer[:DC]"
_FILTER = "INPut[:PDIode]:FILTer[:LPASs][:STATe]"
_ZERO = "[SENSe:]CORRection:COLLect:ZERO"
_ZEROING_S = 1.0
_BRIGHTEST_ZERO_W = 1e-5
_PEAK_PER_MEAN = 3.0


class LowPass:
    """A first-order filter on the light, which remembers the power of a moment ago."""

    def __init__(self, light: Light, corner_hz: float) -> None:
        self._light = light
        self._tau_s = 1 / (math.tau * corner_hz)
        self._known_at_s, self._output_w = light.clock.now_s(), 0.0

    def mean_w(self, start_s: float, seconds: float) -> float:
        """Return the mean output over an interval that begins after the last one."""
        since_s = max(self._known_at_s, start_s - 20 * self._tau_s)
        if start_s - since_s > 1e-6:
            self._follow(since_s, start_s - since_s)
        return self._follow(start_s, seconds)

    def _follow(self, start_s: float, seconds: float) -> float:
        steps = math.ceil(4 * seconds / self._tau_s)
        step_s, mean_w = seconds / steps, 0.0
        for step in range(steps):
            input_w = self._light.power_w(start_s + step * step_s, step_s).get(1, 0.0)
            change_w = (input_w - self._output_w) * -math.expm1(-step_s / self._tau_s)
            mean_w += (input_w - change_w * self._tau_s / step_s) / steps
            self._output_w += change_w
        self._known_at_s = start_s + seconds
        return mean_w


class Pm100Emulator(ScpiEmulator):
    """Wakes as someone may have left it: reading dBm, and measuring peaks if the model can.

    A new unit takes effect only when a measurement is next configured. A PM16 knows only the basic commands.
    `on_socket` is a PM103E's raw socket, which takes only binary frames.
    """

    def __init__(
        self,
        light: Light,
        model: str = "PM100D",
        *,
        sensor: str | None = None,
        fixed_wavelength: bool = False,
        on_socket: bool = False,
        limits_nm: tuple[float, float] = (400, 1100),
        unit: str = "DBM",
        low_pass: bool = False,
        sample_s: float | None = None,
        offset_w: float = 0.0,
    ) -> None:
        self.unit = self._configured_unit = unit
        self.wavelength_nm = limits_nm[0]
        self.low_pass = low_pass
        self._light = light
        self._fixed_wavelength = fixed_wavelength
        self._on_socket = on_socket
        self._limits_nm = limits_nm
        older = model in ("PM100A", "PM100D", "PM100USB")
        self._sample_s = sample_s or (3e-3 if older else 1e-3)
        self._filter = LowPass(light, 15.0 if older else 3.0)
        self._samples = 1
        self._range_w = math.inf
        self._offset_w = offset_w
        self._zeroing = False
        self._mode = "PEAK" if model.startswith(("PM100D2", "PM100D3", "PM103")) else "CW"
        # The models with a peak mode have other flags, of which 0x4 says that the wavelength can be set.
        sensor = sensor or f'"S120C","00000001","1-JAN-2026",1,18,{0x1C5 if self._mode == "PEAK" else 0x21}'
        commands: dict[str, Handler] = {
            "[SENSe:]CORRection:WAVelength": self._set_wavelength,
            "[SENSe:]CORRection:WAVelength?": self._tell_wavelength,
            f"{_ZERO}[:INITiate]": self._start_zeroing,
            f"{_ZERO}:STATe?": lambda _: int(self._zeroing),
            f"{_POWER}:UNIT": self._set_unit,
            f"{_POWER}:UNIT?": lambda _: self.unit,
            f"{_POWER}:RANGe:AUTO": self._set_auto_range,
            f"{_POWER}:RANGe[:UPPer]": self._set_range,
            "CONFigure[:SCALar][:POWer]": self._configure,
            "MEASure[:SCALar][:POWer]?": self._configure_and_read,
            "READ?": self._read,
        }
        if not model.startswith("PM16-"):
            commands |= {
                "SYSTem:SENSor:IDN?": lambda _: sensor,
                "[SENSe:]AVERage[:COUNt]": self._set_samples,
                "[SENSe:]AVERage[:COUNt]?": lambda _: self._samples,
                f"{_POWER}:REFerence:STATe": lambda _: None,
                _FILTER: self._set_filter,
                f"{_FILTER}?": lambda _: int(self.low_pass),
            }
        if self._mode == "PEAK":
            commands["[SENSe:]FREQuency:MODE"] = self._set_mode
            commands["[SENSe:]FREQuency:MODE?"] = lambda _: self._mode
        super().__init__(light.clock, f"Thorlabs,{model},P0000001,emulated", commands)

    def handle(self, data: bytes) -> None:
        """Act on commands, unless they lack the frames that the link needs."""
        if not self._on_socket:
            super().handle(data)

    def _set_wavelength(self, argument: str) -> None:
        if self._fixed_wavelength:
            raise ValueError(argument)
        self.wavelength_nm = number_within(argument, *self._limits_nm)

    def _tell_wavelength(self, argument: str) -> str:
        limits_nm = dict(zip(("MIN", "MAX"), self._limits_nm, strict=True))
        return f"{limits_nm.get(argument[:3], self.wavelength_nm):E}"

    def _set_samples(self, argument: str) -> None:
        self._samples = round(number_within(argument, 1, 10_000))

    def _set_unit(self, argument: str) -> None:
        self.unit = _one_of(argument, "W", "DBM")

    def _set_mode(self, argument: str) -> None:
        self._mode = _one_of(argument, "CW", "PEAK")

    def _set_filter(self, argument: str) -> None:
        self.low_pass = _one_of(argument, "0", "OFF", "1", "ON") in ("1", "ON")

    def _set_auto_range(self, argument: str) -> None:
        if argument in ("1", "ON"):
            self._range_w = math.inf

    def _set_range(self, argument: str) -> None:
        self._range_w = number_within(argument, 0, math.inf)

    def _start_zeroing(self, _: str) -> None:
        self._zeroing = True
        self.after(_ZEROING_S, self._finish_zeroing)

    def _finish_zeroing(self) -> None:
        self._zeroing = False
        stray_w = self._light.power_w(self.now_s() - _ZEROING_S, _ZEROING_S).get(1, 0.0)
        if stray_w > _BRIGHTEST_ZERO_W:
            self._errors.append('-200,"Execution error"')
        else:
            self._offset_w = -stray_w

    def _configure(self, _: str) -> None:
        self._configured_unit = self.unit

    def _configure_and_read(self, argument: str) -> None:
        self._configure(argument)
        self._read(argument)

    def _read(self, _: str) -> None:
        self.measure(self._samples * self._sample_s, self._finish)

    def _finish(self, start_s: float) -> None:
        seconds = self._samples * self._sample_s
        if self.low_pass:
            watts = self._filter.mean_w(start_s, seconds)
        else:
            watts = self._light.power_w(start_s, seconds).get(1, 0.0)
        watts = watts * (_PEAK_PER_MEAN if self._mode == "PEAK" else 1) + self._offset_w
        value = watts if self._configured_unit == "W" else 10 * math.log10(max(watts, 1e-15) / 1e-3)
        self.report(f"{_OVERLOAD if watts > self._range_w else value:.8E}")


def _one_of(argument: str, *choices: str) -> str:
    if argument not in choices:
        raise ValueError(argument)
    return argument


def emulate(settings: Pm100Settings, wiring: Wiring, light: Light) -> Pm100Emulator:
    """Make a PM100D whose head covers the bench's wavelength."""
    wavelength_nm = round(wiring.wavelength_nm or 810)
    return Pm100Emulator(light, limits_nm=(min(400, wavelength_nm), max(1100, wavelength_nm)))
