"""Notice a bench file that was edited after its calibration, since the calibration overrides the edit."""

from calibration.elements import label
from calibration.file import Calibration
from labctl.base.remarks import Remark
from labctl.bench.description import Bench

_COPIED_DEG = 0.25  # a fitted zero may have been rounded and copied into the bench file


def remounting_warnings(calibration: Calibration, bench: Bench) -> list[Remark]:
    """Return a warning for each arm whose optics are declared otherwise than when it was calibrated."""
    warnings = []
    for number, (calibrated, arm) in enumerate(zip(calibration.arms, bench.arm, strict=False), 1):
        then, fitted, now = calibrated.declared, calibrated.analyser, arm.analyser
        if then is None or not calibrated.sweeps or then.mounts != now.mounts:
            continue
        changes = ["the order of the plates"] if now.order not in (then.order, fitted.order) else []
        for name, element in now.turning.items():
            old, found = then.turning[name], fitted.turning[name]
            if _edited(element.zero_deg, old.zero_deg, found.zero_deg):
                changes.append(
                    f"the zero_deg of the {label(name)} ({old.zero_deg:g} then, {element.zero_deg:g} now)"
                )
            if element.sense not in (old.sense, found.sense):
                changes.append(f"the sense of the {label(name)}")
        for name, retarder in now.retarders.items():
            old_deg, found_deg = then.retarders[name].axis_deg, fitted.retarders[name].axis_deg
            if _edited(retarder.axis_deg, old_deg, found_deg):
                changes.append(
                    f"the axis_deg of the {label(name)} ({old_deg:g} then, {retarder.axis_deg:g} now)"
                )
        if changes:
            where = f" of arm {number}" if len(bench.arm) > 1 else ""
            warnings.append(
                Remark(
                    "plate_remounted",
                    f"A plate{where} seems to have been remounted: the bench file has changed "
                    f"{' and '.join(changes)} since the calibration, whose values are used. If the plate "
                    "was moved, calibrate again; if not, undo the change.",
                )
            )
    return warnings


def _edited(now_deg: float, declared_deg: float, fitted_deg: float) -> bool:
    return _apart_deg(now_deg, declared_deg) > 1e-6 and _apart_deg(now_deg, fitted_deg) > _COPIED_DEG


def _apart_deg(first_deg: float, second_deg: float) -> float:
    return abs((first_deg - second_deg + 90) % 180 - 90)
