"""What a user can declare about a file of counts."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, get_args

from labctl.base.durations import parse_seconds
from labctl.base.errors import InputError
from labctl.tables.numbers import DecimalMark

if TYPE_CHECKING:  # Every command imports this module, and must start fast.
    from calibration.analyser import Analyser
    from calibration.file import Calibration
    from calibration.window import Window

PlateOrder = Literal["qwp,hwp", "hwp,qwp"]
SinglesOrder = Literal["abab", "aabb"]

PLATE_CONVENTIONS = ("plate_order", "sense", "retardance_sign")
WINDOW_OPTIONS = ("window_ns", "window_std_ns", "pump_rate_hz")


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """Each field is the command-line option of the same name. None means that nothing was declared."""

    columns: Mapping[str, str] = field(default_factory=dict)
    """A column's name or number for each role. An empty name says that no column has the role."""
    where: Mapping[str, str] = field(default_factory=dict)
    """Keep only the rows that hold these values in these columns."""
    order: str | None = None
    """The settings of counts that stand in a bare list or grid, such as HVDARL or james."""
    transpose: bool = False
    """Whether a grid has the first photon's setting along its columns."""
    aliases: Mapping[str, str] = field(default_factory=dict)
    """For each of the file's own names for a state, one of H, V, D, A, R and L."""
    linear: bool = False
    """Whether an arm with only linear settings has no QWP, so that a part of the state is all there is."""
    rates: bool = False
    """Whether the count columns hold counts per second."""
    seconds: float | None = None
    """The counting time of every row."""
    noise: float | None = None
    """The standard error of each value, if the values are analogue readings."""
    plate_order: PlateOrder | None = None
    """The plates as the light meets them; the QWP first unless declared."""
    sense: int | None = None
    """-1 if the file's angles run the other way round."""
    retardance_sign: int | None = None
    """-1 if a plate is diag(1, e^(−iδ)) in its own frame."""
    r_sign: int | None = None
    """-1 if the file's R is (1, −i)/√2."""
    calibration: "Calibration | None" = None
    window_ns: float | None = None
    """The coincidence window, from which the singles give the accidentals."""
    window_std_ns: float | None = None
    """How well the window's width is known."""
    pump_rate_hz: float | None = None
    """The repetition rate of a pulsed pump, or 0 for a continuous one."""
    singles_order: SinglesOrder | None = None
    """The arms to which the four singles of a Kwiat text file belong, the transmitted ports first."""
    decimal: DecimalMark | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        for name in ("columns", "where", "aliases"):  # A script may well give a number for a name.
            pairs = getattr(self, name)
            if not isinstance(pairs, Mapping):
                raise InputError(f"{name} must be a dictionary, not {pairs!r}.")
            texts = {str(key): "" if value is None else str(value) for key, value in pairs.items()}
            object.__setattr__(self, name, texts)
        for name, state in self.aliases.items():
            if not name.strip() or state.upper() not in set("HVDARL"):
                raise InputError(f"--alias takes NAME=STATE, with H, V, D, A, R or L, not {name}={state}.")
        object.__setattr__(self, "aliases", {name: state.upper() for name, state in self.aliases.items()})
        if isinstance(self.order, list | tuple):
            object.__setattr__(self, "order", ",".join(map(str, self.order)))
        if not isinstance(self.order, str | None):
            raise InputError(
                f"order must be text such as 'HVDARL', or a list of settings, not {self.order!r}."
            )
        choices = dict.fromkeys(("sense", "retardance_sign", "r_sign"), (1, -1)) | {
            "plate_order": get_args(PlateOrder),
            "singles_order": get_args(SinglesOrder),
            "decimal": get_args(DecimalMark),
        }
        for name, allowed in choices.items():
            if (value := getattr(self, name)) not in (None, *allowed):
                raise InputError(f"{flag(name)} must be {allowed[0]} or {allowed[1]}, not {value!r}.")
        try:
            object.__setattr__(self, "seconds", parse_seconds(self.seconds))
        except ValueError as error:
            raise InputError(f"--seconds: {error}.") from None
        for name in ("seconds", "noise", *WINDOW_OPTIONS):
            if isinstance(value := getattr(self, name), str):
                raise InputError(f"{flag(name)} must be a number, not the text {value!r}.")
        for name in ("seconds", "noise"):
            if (value := getattr(self, name)) is not None and not 1e-30 < value < 1e15:
                raise InputError(f"{flag(name)} must be a positive number of a usual size, not {value}.")
        for name in WINDOW_OPTIONS:
            if (value := getattr(self, name)) is not None and not 0 <= value < math.inf:
                raise InputError(f"{flag(name)} must be 0 or more, not {value}.")
        if self.pump_rate_hz and self.pump_rate_hz < 1000:
            raise InputError(
                f"--pump-rate-hz is in hertz, such as 80e6 for 80 MHz, not {self.pump_rate_hz:g}."
            )
        if self.calibration and (clash := self.declared(*PLATE_CONVENTIONS)):
            raise InputError(f"The calibration already describes the plates. Leave out {clash[0]}.")

    def analyser(self, elements: Collection[str] = ("qwp", "hwp")) -> "Analyser":
        """Return the ideal analyser with these elements, in the declared conventions."""
        from calibration.analyser import Analyser

        order = [
            name for name in (*(self.plate_order or "qwp,hwp").split(","), "polarizer") if name in elements
        ]
        return Analyser.of(order, sense=self.sense or 1, retardance_sign=self.retardance_sign or 1)

    def analysers(self, arms: int) -> "list[Analyser]":
        """Return the calibrated analysers, or for each arm an ideal QWP and HWP."""
        return (
            [arm.analyser for arm in self.calibration.arms] if self.calibration else [self.analyser()] * arms
        )

    def window(self, width_ns: float) -> "Window":
        """Return a coincidence window of this width, with the declared uncertainty and pump."""
        from calibration.window import Window

        return Window(width_ns, self.window_std_ns, self.pump_rate_hz)

    def declared(self, *names: str) -> list[str]:
        """Return the flags of those of the named options that were given."""
        return [flag(name) for name in names if getattr(self, name) != getattr(_DEFAULTS, name)]

    def idle(self, reason: str, *names: str) -> list[str]:
        """Return a note for each named option that was given, but changes nothing for this reason."""
        return [f"{given} has no effect: {reason}." for given in self.declared(*names)]


def flag(name: str) -> str:
    """Return the command-line spelling of an option."""
    return "--" + {"columns": "column", "aliases": "alias"}.get(name, name).replace("_", "-")


_DEFAULTS = TableOptions()
