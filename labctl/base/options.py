"""Options that are declared once, for Python's keywords, the command line, the help and the manual."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, Any, Generic, Self, TypeVar, dataclass_transform

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic.fields import FieldInfo

from labctl.base.errors import InputError
from labctl.base.validation import problems

_UNITS_S = {"ms": 1e-3, "s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0}

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)

PathLike = str | os.PathLike[str]

_Given = TypeVar("_Given")
_Kept = TypeVar("_Kept")
_FLAGS = {"source": "from", "columns": "column", "aliases": "alias"}


class Parsed(Generic[_Given, _Kept]):
    """The type of an option that is given in one form and kept in another. Pydantic sees only the second."""

    if TYPE_CHECKING:

        def __get__(self, options: object, owner: type) -> _Kept: ...
        def __set__(self, options: object, value: _Given) -> None: ...

    else:

        def __class_getitem__(cls, types):
            return types[1]


def whole_number(number: object) -> object:
    """Read text such as 100000, 100_000 or 1e5."""
    if not isinstance(number, str):
        return number
    with suppress(ValueError):
        if float(number).is_integer():
            return int(float(number))
    raise ValueError(f"{number!r} is not a whole number, such as 100000 or 1e5")


def parse_seconds(time: object) -> object:
    """Turn text such as 90, 5min, 1.5 h or 1h30min into seconds. Anything but text is returned as it is."""
    if not isinstance(time, str):
        return time
    part = r"\s*(\d*\.?\d+(?:e[+-]?\d+)?)\s*(ms|sec|s|min|h)\s*"
    text = time.lower()
    if re.fullmatch(f"(?:{part}){{1,3}}", text):
        return sum(float(number) * _UNITS_S[unit] for number, unit in re.findall(part, text))
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{time!r} is not a time. Write it as 90, 90s, 5min or 1.5h") from None


Seconds = Annotated[Parsed[float | str, float], Field(gt=0), BeforeValidator(parse_seconds)]
"""A time, which may be given as text such as "5min"."""
OptionalSeconds = Annotated[
    Parsed[float | str | None, float | None], Field(gt=0), BeforeValidator(parse_seconds)
]
OptionalCount = Annotated[int | None, Field(gt=0, le=10**15), BeforeValidator(whole_number)]


def option(
    metavar: str = "",
    description: str = "",
    *,
    default: Any = ...,
    panel: str | None = None,
    kw_only: bool = True,
    init: bool = True,
    **constraints: Any,
) -> Any:
    """Declare an option. `metavar` stands for its value in the help, and `panel` is the heading above it.

    Without `kw_only`, Python may give it by position. Without `init`, labctl fills it in, and no user does.
    `constraints` are those of pydantic's `Field`, such as ``gt=0``.
    """
    shown: dict[str, Any] = {"title": metavar, "description": description, "kw_only": kw_only}
    return Field(default, init=init, json_schema_extra={"panel": panel}, **shown, **constraints)


def flag(name: str) -> str:
    """Return an option's name on the command line."""
    return "--" + _FLAGS.get(name, name).replace("_", "-")


def flags(name: str, field: FieldInfo) -> list[str]:
    """Return an option's flag, and its opposite too if leaving it out means neither yes nor no."""
    return [flag(name), flag(f"no_{name}")] if field.annotation == bool | None else [flag(name)]


def panel_of(field: FieldInfo) -> str | None:
    """Return the heading under which the help lists an option."""
    extra = field.json_schema_extra
    return str(extra["panel"]) if isinstance(extra, Mapping) and extra["panel"] else None


@dataclass_transform(kw_only_default=True, field_specifiers=(option,))
class _DeclaredType(ModelMetaclass):
    """Tells type checkers what `option` means. On the class itself, pyright would go by pydantic's rules."""


class Declared(BaseModel, metaclass=_DeclaredType):
    """A set of options. Type checkers take its fields for the keywords of whatever is made from it."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def offered(cls) -> dict[str, FieldInfo]:
        """Return the options that users can give, in the order of the help."""
        return {name: field for name, field in cls.model_fields.items() if field.description}

    @classmethod
    def checked(cls, **values: Any) -> Self:
        """Return the options, ignoring values of None. `InputError` names each fault by its flag."""
        try:
            return cls(**{name: value for name, value in values.items() if value is not None})
        except ValidationError as error:
            faults = problems(error, cls)
            lines = (f"{flag(str(place[0]))}: {fault}" if place else fault for place, fault in faults)
            raise InputError("\n".join(lines)) from None


class OpticsOptions(Declared):
    """What every analysis of polarization takes. A run stores it in its copy of the bench."""

    ideal_optics: bool | None = option(
        "",
        "Give the textbook analysis, with counting errors only. This replaces the choice of the bench file "
        "or the stored run.",
        default=None,
        exclude=True,
    )
