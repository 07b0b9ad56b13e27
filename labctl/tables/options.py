"""What a user can declare about a file of counts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, get_args

from labctl.base.errors import InputError
from labctl.tables.numbers import DecimalMark

if TYPE_CHECKING:  # Every command imports this module, and must start fast.
    from calibration.analyser import Analyser
    from calibration.file import Calibration

PlateOrder = Literal["qwp,hwp", "hwp,qwp"]
SinglesOrder = Literal["abab", "aabb"]

PLATE_CONVENTIONS = ("plate_order", "sense", "retardance_sign")


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """Each field is the command-line option of the same name. None means that nothing was declared."""

    columns: Mapping[str, str] = field(default_factory=dict)
    """A column's name or number for each role. An empty name says that no column has the role."""
    where: Mapping[str, str] = field(default_factory=dict)
    """Keep only the rows that hold these values in these columns."""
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
    """The coincidence window, from which a Kwiat file's singles give its accidentals."""
    singles_order: SinglesOrder | None = None
    """The arms to which the four singles of a Kwiat text file belong, the transmitted ports first."""
    decimal: DecimalMark | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        for name in ("columns", "where"):  # A script may well give a column's number or a value as a number.
            pairs = getattr(self, name)
            if not isinstance(pairs, Mapping):
                raise InputError(f"{name} must be a dictionary, not {pairs!r}.")
            texts = {str(key): "" if value is None else str(value) for key, value in pairs.items()}
            object.__setattr__(self, name, texts)
        choices = dict.fromkeys(("sense", "retardance_sign", "r_sign"), (1, -1)) | {
            "plate_order": get_args(PlateOrder),
            "singles_order": get_args(SinglesOrder),
            "decimal": get_args(DecimalMark),
        }
        for name, allowed in choices.items():
            if (value := getattr(self, name)) not in (None, *allowed):
                raise InputError(f"{flag(name)} must be {allowed[0]} or {allowed[1]}, not {value!r}.")
        for name in ("seconds", "noise"):
            if (value := getattr(self, name)) is not None and not 1e-30 < value < 1e15:
                raise InputError(f"{flag(name)} must be a positive number of a usual size, not {value}.")
        if self.window_ns is not None and not 0 <= self.window_ns < math.inf:
            raise InputError(f"--window-ns must be 0 or more, not {self.window_ns}.")
        if self.calibration and (clash := self.declared(*PLATE_CONVENTIONS)):
            raise InputError(f"The calibration already describes the plates. Leave out {clash[0]}.")

    def analysers(self, arms: int) -> "list[Analyser]":
        """Return the calibrated analysers, or for each arm an ideal one with the declared conventions."""
        from calibration.analyser import Analyser, Plate

        if self.calibration:
            return [arm.analyser for arm in self.calibration.arms]
        sense, sign = self.sense or 1, self.retardance_sign or 1
        ideal = Analyser(
            ("hwp", "qwp") if self.plate_order == "hwp,qwp" else ("qwp", "hwp"),
            qwp=Plate(retardance_deg=90.0 * sign, sense=sense),
            hwp=Plate(retardance_deg=180.0 * sign, sense=sense),
        )
        return [ideal] * arms

    def declared(self, *names: str) -> list[str]:
        """Return the flags of those of the named options that were given."""
        return [flag(name) for name in names if getattr(self, name) != getattr(_DEFAULTS, name)]

    def idle(self, reason: str, *names: str) -> list[str]:
        """Return a note for each named option that was given, but changes nothing for this reason."""
        return [f"{given} has no effect: {reason}." for given in self.declared(*names)]


def flag(name: str) -> str:
    """Return the command-line spelling of an option."""
    return "--column" if name == "columns" else "--" + name.replace("_", "-")


_DEFAULTS = TableOptions()
