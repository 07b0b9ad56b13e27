"""The entries of a bench file that name a driver: mounts and other elements, the counter, and functions."""

from functools import lru_cache
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    field_validator,
    model_validator,
)

from calibration.curve import Curve
from calibration.elements import (
    NOMINAL_RETARDANCE_DEG,
    AnyElement,
    Plate,
    Polarizer,
    Retarder,
    unit_of,
)
from drivers.controls import Unit
from drivers.own_code import GivenObject, is_own

_MOST_RETARDANCE_DEG = 7200.0


def lower_case(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


def _driver_name(driver: object) -> str:
    if isinstance(driver, GivenObject):
        return driver
    if isinstance(driver, str):
        return driver.strip() if is_own(driver.strip()) else driver.strip().lower()
    if callable(driver) or hasattr(driver, "settings"):
        return GivenObject.of(driver)
    raise ValueError(f'must be a name in quotes, such as "apt" or "my_lab.py:turn", not {driver!r}')


def _in_degrees(retardance: float) -> float:
    if retardance < 7:  # more than a whole wave in radians
        raise ValueError(f"must be in degrees, such as 90 for a quarter wave, not {retardance:g}")
    return retardance


ChannelNumber = Annotated[int, Field(strict=True, ge=0)]
Positive = Annotated[float, Field(strict=True, gt=0)]
NotNegative = Annotated[float, Field(strict=True, ge=0)]
_Number = Annotated[float, Field(strict=True)]


class BenchTable(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Device(BenchTable):
    """An instrument. Keys that are not named here belong to its driver."""

    model_config = ConfigDict(extra="allow")
    driver: Annotated[str, PlainValidator(_driver_name), PlainSerializer(str.__str__, when_used="json")]
    """The name of a driver, or a function of your own such as `"my_lab.py:turn"`."""


class Mount(Device):
    """A waveplate or a polarizer on a rotation mount."""

    zero_deg: Annotated[float, Field(strict=True)] = 0.0
    """The mount's reading when a plate's fast axis is along H, or a polarizer passes H."""
    sense: Literal[1, -1] = 1
    """1 if a growing reading turns the element from H towards D, else −1."""
    retardance_deg: Annotated[Positive, AfterValidator(_in_degrees)] | None = None
    """A plate's retardance, if it is not 90° or 180°."""

    @property
    def unit(self) -> Unit:
        """The unit in which it is set."""
        return "deg"

    def holding(self, name: str) -> AnyElement:
        """Return the element of that kind, as this mount declares it."""
        if name == "polarizer":
            return Polarizer(zero_deg=self.zero_deg, sense=self.sense)
        retardance_deg = self.retardance_deg or NOMINAL_RETARDANCE_DEG[name]
        return Plate(zero_deg=self.zero_deg, retardance_deg=retardance_deg, sense=self.sense)


class CurveTable(BenchTable):
    """A retarder's whole retardance against its voltage, as its maker gives it."""

    volts: tuple[_Number, ...]
    retardance_deg: tuple[_Number, ...]

    @model_validator(mode="after")
    def _is_a_curve(self) -> Self:
        if len(self.volts) < 2 or len(self.volts) != len(self.retardance_deg):
            raise ValueError("a curve needs two volts or more, and a retardance_deg for each")
        steps = {after > before for before, after in pairwise(self.retardance_deg) if after != before}
        if len(steps) != 1 or any(after <= before for before, after in pairwise(self.volts)):
            raise ValueError("a curve's volts must rise, and its retardance_deg must only fall or only rise")
        if max(map(abs, self.retardance_deg)) > _MOST_RETARDANCE_DEG:
            raise ValueError(f"a curve's retardance_deg must be below {_MOST_RETARDANCE_DEG:g}")
        return self


@lru_cache(maxsize=32)
def _smooth(table: CurveTable) -> Curve:
    return Curve.through(table.volts, table.retardance_deg)


class ElementEntry(Mount):
    """One element in a list of them, which says what it is."""

    plate: Annotated[
        Literal["qwp", "hwp", "polarizer", "retarder", "paddle", "squeezer"], BeforeValidator(lower_case)
    ]
    """`"qwp"`, `"hwp"`, `"retarder"` (a cell) or, for the last of an analyser, `"polarizer"`. A compensator
    may also hold a `"paddle"` or a `"squeezer"`."""
    axis_deg: _Number | None = None
    """A retarder's fast axis, from H towards D."""
    curve: CurveTable | None = None
    """The file of its maker's table, which a run stores as `{ volts = [...], retardance_deg = [...] }`."""
    curve_column: str | None = None
    """Its column, if that file has several cells."""

    @property
    def unit(self) -> Unit:
        """The unit in which it is set."""
        return unit_of(self.plate)

    @model_validator(mode="after")
    def _has_its_own_keys(self) -> Self:
        if self.unit == "deg":
            if self.axis_deg is not None or self.curve:
                raise ValueError(f"a {self.plate} turns, so it has a zero_deg and no axis_deg or curve")
        elif self.zero_deg or self.sense != 1 or self.retardance_deg:
            raise ValueError(
                f"a {self.plate} does not turn, so it has axis_deg and no zero_deg, sense or retardance_deg"
            )
        return self

    def holding(self, name: str) -> AnyElement:
        """Return the element of that kind, as this entry declares it."""
        if self.unit == "deg":
            return super().holding(name)
        keys = self.model_extra or {}  # of the driver, which `load_bench` has completed
        return Retarder(
            axis_deg=self.axis_deg or 0.0,
            curve=_smooth(self.curve) if self.curve else None,
            range_v=tuple(keys["range_v"]) if keys.get("range_v") else None,
            settle_s=_rising_and_falling(keys.get("settle_s") or 0.0),
        )


def _rising_and_falling(settle_s: Any) -> tuple[float, float]:
    rising_s, falling_s = settle_s if isinstance(settle_s, list | tuple) else (settle_s, settle_s)
    return rising_s, falling_s


class CounterTable(Device):
    """The counter."""

    herald: ChannelNumber | None = None
    """For one arm, the channel of the partner photon's detector, with which each port is counted in
    coincidence."""
    window_ns: Positive | None = None
    """The full width of the coincidence window, needed with a herald or several arms."""
    window_std_ns: NotNegative | None = None
    """Its standard deviation. Over a quarter of the width marks it as a guess, which brings a warning."""
    max_rate_hz: Positive = 5e6
    """A channel that counts faster ends the run. That does not protect the detector."""


class HookTable(Device):
    """A function of the lab's own that is called when something happens."""

    model_config = ConfigDict(extra="forbid")
    timeout_s: Positive = 120.0
    """The longest that a call may take."""

    @field_validator("driver")
    @classmethod
    def _is_a_function(cls, driver: str) -> str:
        if not is_own(driver):
            raise ValueError(f'must name a function of your own, such as "my_lab.py:relock", not {driver!r}')
        return driver


class DarkHookTable(HookTable):
    """The function to call when the light goes."""

    after_s: NotNegative = 10.0
    """How long the beam must have been blocked before the first call."""
    repeat_s: Positive = 300.0
    """The least time from the end of one call to the next."""


class Variable(HookTable):
    """Something that a function of the lab's own sets, so that it can be swept."""

    range: tuple[_Number, _Number] | None = None
    """The lowest and highest value, such as `[0, 50]`."""
    settle_s: Annotated[NotNegative, Field(le=1e6)] = 0.0
    """The wait after a change."""
    label: str | None = None
    unit: str | None = None
    """What plots call it. By default they follow from a name such as `pump_mw`."""
    simulated_brightness: tuple[tuple[_Number, NotNegative], ...] = ()
    simulated_visibility: tuple[tuple[_Number, Annotated[NotNegative, Field(le=1)]], ...] = ()
    """For a dry run, pairs `[value, factor]`, joined by straight lines, that scale the count rate or the
    source's Bloch vector."""

    @field_validator("range", mode="before")
    @classmethod
    def _lowest_first(cls, ends: Any) -> Any:
        numbers = isinstance(ends, list | tuple) and all(isinstance(each, int | float) for each in ends)
        if ends is not None and not (numbers and len(ends) == 2 and ends[0] <= ends[1]):
            raise ValueError(f"must be the lowest and the highest value, such as [0, 50], not {ends!r}")
        return ends
