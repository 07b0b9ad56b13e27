"""The calibration file: each arm's analyser, its uncertainty, and the measurements behind it."""

import json
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import ConfigDict, Discriminator, Tag, TypeAdapter, ValidationError, with_config

from calibration.analyser import Analyser
from calibration.assumptions import Assumption, code_of_stored
from calibration.errors import CalibrationError
from calibration.fixed_detectors import FixedDetectors
from calibration.preparation_record import PreparationCalibration
from calibration.scatter import Scatter
from calibration.storage import read_json, write_json
from calibration.sweep import Sweep, SweepGate
from calibration.uncertainty import FitQuality, covariance_fault

FORMAT = "labctl-calibration"
FORMAT_VERSION = 3
DRY_RUN_WARNING = (
    "The calibration comes from a dry run, and says nothing about real optics. Calibrate without --dry-run."
)

_SAME_WAVELENGTH_NM = 0.5
"""Half a nanometre moves a zero-order HWP's retardance by about 0.1°."""
_Record = TypeVar("_Record", "ArmCalibration", PreparationCalibration)
_KINDS_OF_ARM = "of elements", "of fixed detectors"


def _kind_of_arm(analyser: object) -> str:
    return _KINDS_OF_ARM[
        "detectors" in analyser if isinstance(analyser, dict) else hasattr(analyser, "detectors")
    ]


_AnyAnalyser = Annotated[
    Annotated[Analyser, Tag(_KINDS_OF_ARM[0])] | Annotated[FixedDetectors, Tag(_KINDS_OF_ARM[1])],
    Discriminator(_kind_of_arm),
]


@dataclass(frozen=True)
class ArmCalibration:
    """One arm's fitted analyser."""

    analyser: _AnyAnalyser
    """The fitted optics."""
    parameters: tuple[str, ...] = ()
    covariance: tuple[tuple[float, ...], ...] = ()
    """The fitted numbers, such as `qwp_zero_deg`, `reflected_dark_hz`, `qwp_angle_cos1_deg` and
    `hwp_reflected_sin2`."""
    fit: FitQuality | None = None
    """Null until fitted. `chi_square`, `dof`, the `error_scale` by which errors were widened, and each gate's
    `residuals` before that."""
    assumptions: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    """Sentences."""
    declared: _AnyAnalyser | None = None
    """The analyser from which a refit starts."""
    channels: tuple[int, ...] = ()
    """The detectors' channels, the transmitted one first."""
    sweeps: tuple[Sweep, ...] = ()
    """Each has `input_bloch` (null in the dark), its coincidence `window` and its `gates`."""
    fringe_gates: tuple[SweepGate, ...] = ()
    """The gates of any fringe that gave an element's zero, for reports."""
    scatter: Scatter | None = None
    """Null, or the standard deviations `landing_deg`, `throughput` and `flicker`, with `flicker_time_s`, and
    the `limit` that outweighed shot noise."""
    input_extinction: float | None = None
    """The extinction ratio declared for the sweeps' light."""
    assumption_codes: tuple[Assumption, ...] = ()
    """One for each assumption."""
    needs: str | None = None
    """Which sweep an incomplete calibration lacks."""

    @property
    def std(self) -> dict[str, float]:
        """The standard error of each fitted parameter."""
        return {name: math.sqrt(self.covariance[i][i]) for i, name in enumerate(self.parameters)}

    @property
    def rough(self) -> bool:
        """Whether its sweeps needed more than smooth optics and shot noise to explain them."""
        scatter = self.scatter or Scatter()
        heralded = any(gate.heralds is not None for sweep in self.sweeps for gate in sweep.gates[:1])
        scatters = any((*scatter.landing_deg, scatter.throughput, scatter.flicker and not heralded))
        return scatters or self.analyser != self.analyser.smooth()

    def unfitted(self, declared: Analyser) -> "ArmCalibration":
        """Return its measurements alone, to be fitted from a declared analyser."""
        return ArmCalibration(
            declared, channels=self.channels, sweeps=self.sweeps, input_extinction=self.input_extinction
        )

    def built_on(self, earlier: "ArmCalibration") -> "ArmCalibration":
        """Add the uncertainty and the warnings of the calibration from which all else was taken."""
        kept = [index for index, name in enumerate(earlier.parameters) if name not in self.parameters]
        rows = [(*row, *[0.0] * len(kept)) for row in self.covariance]
        rows += [(*[0.0] * len(self.parameters), *(earlier.covariance[i][j] for j in kept)) for i in kept]
        codes = dict(
            zip(
                earlier.assumptions + self.assumptions,
                earlier.assumption_codes + self.assumption_codes,
                strict=True,
            )
        )
        return replace(
            self,
            parameters=(*self.parameters, *(earlier.parameters[index] for index in kept)),
            covariance=tuple(rows),
            assumptions=tuple(codes),
            assumption_codes=tuple(codes.values()),
            warnings=earlier.warnings + self.warnings,
            channels=earlier.channels,
            scatter=self.scatter or earlier.scatter,
            input_extinction=self.input_extinction if self.sweeps else earlier.input_extinction,
        )

    def _fault(self) -> str | None:
        """Say what makes this entry unusable, if anything."""
        if fault := self.analyser.fault() or (self.declared and self.declared.fault()):
            return fault
        if fault := covariance_fault(self.parameters, self.covariance, self.analyser.parameters):
            return fault
        if len(self.assumption_codes) != len(self.assumptions):
            return "assumption_codes must have one code for each of the assumptions"
        if self.input_extinction is not None and self.input_extinction <= 1:
            return "input_extinction must be above 1"
        if self.needs and not self.analyser.without_curve:
            return "needs says that it is incomplete, but every retarder has a curve"
        if self.scatter and (fault := self.scatter.fault(len(self.analyser.mounts))):
            return fault
        return next((fault for sweep in self.sweeps if (fault := sweep.fault())), None)


@with_config(ConfigDict(extra="forbid", allow_inf_nan=False))
@dataclass(frozen=True)
class Calibration:
    """A bench's calibration. Its analysers replace the zeros and senses of the bench file."""

    arms: tuple[ArmCalibration, ...]
    """One entry each."""
    wavelength_nm: float | None = None
    """The light's wavelength."""
    devices: dict[str, str] = field(default_factory=dict)
    """Models and serial numbers, by role."""
    created: str = ""
    """The time of the latest sweep, or of the fit to a table."""
    simulated: bool = False
    """Whether the sweeps come from a dry run."""
    software: dict[str, str] = field(default_factory=dict)
    """The versions that made the fit."""
    preparation: PreparationCalibration | None = None
    """Its entry, if it was calibrated."""

    def with_input_extinction(self, extinction: float | None) -> "Calibration":
        """Declare how pure the light of its sweeps was. None keeps what was declared before."""
        arms = (replace(arm, input_extinction=extinction or arm.input_extinction) for arm in self.arms)
        return replace(self, arms=tuple(arms))

    def mismatches(
        self, wavelength_nm: float | None, devices: Mapping[str, str], channels: Sequence[Sequence[int]] = ()
    ) -> list[str]:
        """Return a warning for each way in which a bench differs from the one calibrated.

        A simulated bench has no `devices`. `channels` lists each arm's, the transmitted one first.
        """
        if self.simulated and devices:
            return [DRY_RUN_WARNING]
        warnings = []
        if (
            wavelength_nm
            and self.wavelength_nm
            and abs(wavelength_nm - self.wavelength_nm) > _SAME_WAVELENGTH_NM
        ):
            warnings.append(
                f"The calibration is for {self.wavelength_nm:g} nm, but the bench is at "
                f"{wavelength_nm:g} nm. Retardance changes with wavelength: calibrate again."
            )
        for role, device in devices.items():
            calibrated = self.devices.get(role, device)
            if not same_device(calibrated, device):
                warnings.append(
                    f"The calibration was made with {calibrated.strip()} as {role}, but the bench has "
                    f"{device.strip()}. Check the ports and addresses, or calibrate again."
                )
        for arm, used in zip(self.arms, channels, strict=False):
            if arm.channels and tuple(used) != arm.channels[: len(used)]:
                warnings.append(
                    f"The calibration was made with detectors on channels {list(arm.channels)}, but the "
                    f"bench uses {list(used)}. Each detector has its own efficiency: calibrate again."
                )
        return warnings or self.missing_detectors([len(used) for used in channels])

    def overrides(self, declared: Sequence[Analyser]) -> list[str]:
        """Warn where a fit to part of the optics replaces a bench's declarations with mere assumptions."""
        warnings = []
        for arm, bench in zip(self.arms, declared, strict=False):
            if arm.sweeps or not arm.fit or arm.analyser.mounts != bench.mounts:
                continue
            own = arm.analyser
            differing = [
                name
                for name in (f"{mount}_zero_deg" for mount in own.mounts)
                if name not in arm.parameters and abs(own.parameters[name] - bench.parameters[name]) > 0.01
            ]
            senses = [[element.sense for element in each.elements.values()] for each in (own, bench)]
            if senses[0] != senses[1]:
                differing.append("sense")
            if own.order != bench.order:
                differing.append("order")
            if differing:
                warnings.append(
                    f"The calibration replaces the bench file's {', '.join(differing)} with what it assumed "
                    "but did not measure. Fit its table again, and give labctl calibrate the bench file too."
                )
        return warnings

    def missing_detectors(self, detectors: Sequence[int]) -> list[str]:
        """Warn if an arm that uses this many detectors was swept with fewer."""
        for arm, used in zip(self.arms, detectors, strict=False):
            if any(len(gate.singles) < used for sweep in arm.sweeps for gate in sweep.gates[:1]):
                return [
                    "The calibration was made without a detector on the reflected port, whose efficiency and "
                    "leakage it therefore lacks. Calibrate with both detectors."
                ]
        return []

    def to_dict(self) -> dict[str, Any]:
        """Return the file's content as plain JSON values."""
        content = {"format": FORMAT, "format_version": FORMAT_VERSION, **_entries(self)}
        for name in ("arms", "preparation"):  # after the short entries, where a reader looks first
            if (entry := content.pop(name)) is not None:
                content[name] = entry
        plain: dict[str, Any] = json.loads(json.dumps(content, allow_nan=False, default=_entries))
        return plain

    @staticmethod
    def from_dict(content: object, place: str = "calibration") -> "Calibration":
        """Check and read what `to_dict` wrote. Errors start with `place`."""
        if not isinstance(content, Mapping) or content.get("format") != FORMAT:
            raise CalibrationError(f"{place} is not a calibration. Make one with `labctl calibrate`.")
        version = content.get("format_version")
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise CalibrationError(
                f"{place} has format version {version}, and this labctl reads up to {FORMAT_VERSION}. "
                "Upgrade labctl."
            )
        remedy = "Fix that entry, or calibrate again."
        if version not in range(1, FORMAT_VERSION + 1):
            raise CalibrationError(f"{place}: format_version must be the number 1, 2 or 3. {remedy}")
        entries = {key: value for key, value in content.items() if key not in ("format", "format_version")}
        try:
            calibration = _adapter().validate_python(entries)
        except ValidationError as error:
            first = error.errors()[0]
            cause = "Unknown key" if first["type"] == "unexpected_keyword_argument" else first["msg"]
            keys = ".".join(str(key) for key in first["loc"] if key not in _KINDS_OF_ARM)
            raise CalibrationError(f"{place}: {keys}: {cause}. {remedy}") from None
        preparation = calibration.preparation and _with_codes(calibration.preparation)
        calibration = replace(
            calibration, arms=tuple(map(_with_codes, calibration.arms)), preparation=preparation
        )
        if not calibration.arms:
            raise CalibrationError(f"{place} has no arms. {remedy}")
        for number, arm in enumerate(calibration.arms, 1):
            if fault := arm._fault():
                raise CalibrationError(f"{place}: arm {number}: {fault}. {remedy}")
        if calibration.preparation and (fault := calibration.preparation.fault()):
            raise CalibrationError(f"{place}: preparation: {fault}. {remedy}")
        return calibration

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the file whole or not at all, in place of any that is there."""
        write_json(Path(path), self.to_dict())


def same_device(first: str, second: str) -> bool:
    """Return whether two names can stand for one instrument.

    A lab's own function is "my_lab.py:turn" in a bench file and "turn" or "Stage.turn" in a dictionary. A
    lambda, a closure or a partial has a name that tells nothing.
    """
    if any("<" in name or name == "partial" for name in (first, second)):
        return True
    first, second = (re.sub(r".*[.:](?=[^\W\d]\w*$)", "", name) for name in (first, second))
    return first.split() == second.split()


def load_calibration(path: str | os.PathLike[str], *, unfitted: bool = False) -> Calibration:
    """Read a calibration file, in UTF-8, UTF-16 or Windows' own encoding.

    A file that holds sweeps but no fit is refused, unless `unfitted` allows it.
    """
    calibration = Calibration.from_dict(read_json(Path(path)), str(path))
    waiting = [arm.sweeps and arm.fit is None for arm in calibration.arms]
    if not unfitted and (any(waiting) or (calibration.preparation and calibration.preparation.unfitted)):
        raise CalibrationError(
            f"{path} holds a sweep that was never fitted, since the calibration was cut short or failed. "
            f"Fit it with `labctl calibrate --from {path} --out NEW`, or calibrate again."
        )
    return calibration


def _entries(record: Any) -> dict[str, Any]:
    """Return a dataclass's fields, without the deep copies that make `asdict` slow."""
    return {each.name: getattr(record, each.name) for each in fields(record)}


def _with_codes(record: _Record) -> _Record:
    return replace(
        record, assumption_codes=record.assumption_codes or tuple(map(code_of_stored, record.assumptions))
    )


@cache
def _adapter() -> TypeAdapter[Calibration]:
    return TypeAdapter(Calibration)
