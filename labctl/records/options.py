"""What a user asks of a run, as `run.json` keeps it. Each experiment adds options of its own."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from labctl.base.durations import parse_seconds
from labctl.base.errors import InputError
from labctl.base.validation import problems

Seconds = Annotated[float, BeforeValidator(parse_seconds), Field(gt=0)]
"""A time, which may be given as text such as "5min"."""


def as_plain(value: Any) -> Any:
    """Return an option's value with lists and floats in place of NumPy's types, so that JSON can keep it."""
    if isinstance(value, Mapping):
        return {name: as_plain(each) for name, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [as_plain(each) for each in value] if isinstance(value, list | tuple) else value


def flag(option: str) -> str:
    """Return an option's name on the command line."""
    return "--" + option.replace("_", "-")


class Options(BaseModel):
    """The options of every experiment. A run stops at the first limit that it reaches.

    A subclass's fields become the command's options, and their descriptions its help.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    limits: ClassVar[tuple[str, ...]] = ("photons", "trials", "seconds")
    """The limits that the experiment takes."""
    default_limit: ClassVar[dict[str, float]] = {}
    """What applies if none of them is given."""

    photons: Annotated[int, Field(gt=0, le=10**15)] | None = None
    trials: Annotated[int, Field(gt=0)] | None = None
    seconds: Seconds | None = None
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0

    @property
    def limited(self) -> bool:
        """Whether any limit is given."""
        return any(getattr(self, name) is not None for name in self.limits)

    @property
    def open_ended(self) -> bool:
        """Whether the run goes on until Ctrl-C, which is then its normal end. A dry run is in real time."""
        return False

    @classmethod
    def checked(cls, **values: Any) -> Self:
        """Return the options, ignoring values of None. `InputError` names each fault by its flag."""
        given = {name: value for name, value in values.items() if value is not None}
        if idle := [name for name in Options.limits if name in given and name not in cls.limits]:
            raise InputError(f"{flag(idle[0])} does not apply to this experiment. Leave it out.")
        if not given.keys() & set(cls.limits):
            given |= cls.default_limit
        try:
            return cls(**given)
        except ValidationError as error:
            faults = problems(error, cls)
            lines = (f"{flag(str(place[0]))}: {fault}" if place else fault for place, fault in faults)
            raise InputError("\n".join(lines)) from None

    def stored(self) -> "StoredOptions":
        """Return these options as a header keeps them."""
        return StoredOptions(**self.model_dump(mode="json", exclude_none=True))


class StoredOptions(Options):
    """Any experiment's options. Those that are its own are kept unchecked, for it to read."""

    model_config = ConfigDict(extra="allow")
