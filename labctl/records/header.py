"""`run.json`: everything about a run that is known before its first trial."""

import json
import platform
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from calibration.file import Calibration
from drivers.protocols import Identity
from labctl.base.errors import InputError
from labctl.base.text import read_text
from labctl.base.validation import Place, problems
from labctl.base.version import __version__
from labctl.bench.description import Bench
from labctl.bench.variables import Value
from labctl.records.options import Options, StoredOptions

FORMAT = "labctl-run"
FORMAT_VERSION = 3
"""Format 1 had only tomography. All that later formats add has a default, so one reader serves them all."""

_version = cache(version)  # looking one up takes longer than a sweep's shortest point

OwnOptions = TypeVar("OwnOptions", bound=Options)


def timestamp() -> str:
    """Return the local time with its offset, as stored files keep it."""
    return datetime.now(UTC).astimezone().isoformat(timespec="seconds")


def software_versions() -> dict[str, str]:
    """Return the versions of what the numbers depend on."""
    packages = {name: _version(name) for name in ("numpy", "scipy", "numba")}
    return {
        "labctl": __version__,
        "python": platform.python_version(),
        "system": platform.system(),
        **packages,
    }


class SweepPoint(BaseModel):
    """Which point of a sweep a run is."""

    number: int
    values: dict[str, Value]
    read_back: dict[str, float]
    """What the variables that can be read gave, when they were last set."""


class Header(BaseModel):
    """The content of `run.json`."""

    model_config = ConfigDict(frozen=True)

    format: str = FORMAT
    format_version: int = FORMAT_VERSION
    """`"labctl-run"`, and 3. Versions 1 and 2 are read too."""
    started: str = Field(default_factory=timestamp)
    """The local time, in ISO 8601."""
    experiment: str = "tomography"
    """`tomography`, `calibration`, `preparation`, or else the command's name."""
    label: str | None = None
    note: str | None = None
    options: StoredOptions
    """What the user gave."""
    grid: dict[str, Annotated[list[Value], Field(min_length=1)]] | None = Field(default=None, min_length=1)
    point: SweepPoint | None = None
    """In a sweep, each variable's values; in its runs, the point's `number`, `values` and `read_back`."""
    bench: Bench
    calibration: dict[str, Any] | None = None
    """Copies of those files."""
    analogue: bool = False
    """Whether the counter is a power meter."""
    true_bloch: list[float] | None = None
    arriving_bloch: list[float] | None = None
    """In a dry run, the state at the source, and at the analysers when the run began."""
    simulation_seed: int | None = None
    """The seed of the simulated bench, which the runs of one `Lab` share."""
    devices: dict[str, Identity] = Field(default_factory=dict)
    software: dict[str, str] = Field(default_factory=dict)
    """Each instrument's `model`, `serial`, `firmware` and any `settings`, and the programs' versions."""

    @model_validator(mode="after")
    def _state_fits_bench(self) -> Self:
        size = 4 ** len(self.bench.arm) - 1
        for name in ("true_bloch", "arriving_bloch"):
            if (bloch := getattr(self, name)) is not None and len(bloch) != size:
                raise ValueError(f"{name} must have {size} components")
        return self

    @property
    def identity(self) -> tuple[str, int]:
        """What tells this run from others, and stays when it is resumed."""
        return self.started, self.options.seed

    @property
    def simulated(self) -> bool:
        """Whether this is a dry run."""
        return self.true_bloch is not None

    def options_as(self, model: type[OwnOptions]) -> OwnOptions:
        """Return the options as the experiment that made the run defines them."""
        try:
            return model.model_validate(self.options.model_dump(exclude_none=True))
        except ValidationError as error:
            raise _changed("run.json", problems(error, model)[0], "options") from None

    def to_dict(self) -> dict[str, Any]:
        """Return the content of the file. Defaults are written out, so later versions may change them."""
        content = self.model_dump(mode="json", exclude_none=True)
        # Not these: a flaw that is left out means "as the bench declares", which a default would override.
        flaws = self.bench.simulation.arm
        content["bench"]["simulation"]["arm"] = [
            each.model_dump(mode="json", exclude_unset=True) for each in flaws
        ]
        return content

    def embedded_calibration(self) -> Calibration | None:
        """Return the calibration that the run was made with."""
        return (
            Calibration.from_dict(self.calibration, "The calibration in run.json")
            if self.calibration
            else None
        )


def read_header(path: Path) -> Header:
    """Read a `run.json`, refusing formats newer than this version knows."""
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: not valid JSON ({error.msg}). Restore the file."
        ) from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{path} was not written by labctl run. Give the folder of a run.")
    stored = content.get("format_version")
    if type(stored) is not int or stored < 1:
        raise InputError(f"{path}: format_version is {stored!r}, not a version number. Restore the file.")
    if stored > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {stored}, and this labctl reads up to {FORMAT_VERSION}. "
            "Upgrade labctl."
        )
    try:
        header = Header.model_validate(content)
    except ValidationError as error:
        raise _changed(path, problems(error, Header)[0]) from None
    # Before format 3 a bench could not say that its optics were ideal, but a dry run's record shows it.
    if stored < 3 and header.simulated and not (header.calibration or header.bench.simulation.arm):
        return header.model_copy(update={"bench": header.bench.model_copy(update={"ideal_optics": True})})
    return header


def _changed(path: Path | str, problem: tuple[Place, str], *within: str) -> InputError:
    place, fault = problem
    where = ": ".join(filter(None, (str(path), ".".join(map(str, (*within, *place))))))
    return InputError(f"{where}: {fault} The file has been changed since the run; restore it.")
