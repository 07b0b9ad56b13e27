"""What would make a result more precise, given what really limits it."""

from calibration.file import Calibration
from labctl.inference.estimate import Estimate

_SCATTER_NAMES = {
    "landing": "random errors in where the mounts stop",
    "throughput": "random changes of the throughput between settings",
    "flicker": "the flicker of the source",
}
_LEAST_MISFIT = 1.5  # a calibration whose errors were widened this much is limited by what it does not model


def calibration_remedy(calibration: Calibration | None) -> str:
    """Return how to get a better calibration, as a sentence without its full stop."""
    arms = calibration.arms if calibration else ()
    if limits := [arm.scatter.limit for arm in arms if arm.scatter and arm.scatter.limit]:
        instead = "Steady the source, count both ports, or add" if "flicker" in limits else "Add"
        return (
            f"The calibration is limited by {_SCATTER_NAMES[limits[0]]}, which longer counting hardly "
            f"lowers. {instead} further sweeps with labctl calibrate --from, since more settings average "
            "that out"
        )
    if any(arm.fit and arm.fit.error_scale >= _LEAST_MISFIT for arm in arms):
        return (
            "The calibration's readings scatter more than their noise, which longer counting does not lower. "
            "Check the mounts and the light, and calibrate again"
        )
    return "Calibrate with more photons"


def scatter_advice(estimate: Estimate) -> str:
    """Return the warning for a result whose errors come mostly from scatter."""
    kinds = {each.kind for each in estimate.scatter}
    names = " and ".join(name for kind, name in _SCATTER_NAMES.items() if kind in kinds)
    remedy = ", or steady the source, or count both ports" * ("flicker" in kinds)
    return (
        f"The precision is limited by {names}. That accounts for {estimate.scatter_infidelity:.2g} of the "
        f"expected infidelity of {estimate.expected_infidelity:.2g}. Measure at more settings rather than "
        f"longer at each{remedy}."
    )
