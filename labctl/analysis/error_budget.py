"""What limits a result's precision, and what would help."""

from collections.abc import Mapping

from calibration.file import Calibration
from calibration.fixed_detectors import FixedDetectors
from calibration.tolerances import Source
from labctl.base.remarks import Remark
from labctl.bench.scatter import COUPLING, FLICKER, LANDING
from labctl.inference.causes import Cause
from labctl.inference.errors import COUNTING
from labctl.inference.estimate import UNSEEN
from labctl.inference.flicker import BRIGHTNESS
from labctl.inference.priors import OPTICS, PUMP, WINDOW
from labctl.inference.subspace import MeasuredSubspace

ACCIDENTALS, POOR_FIT = "accidentals", "poor_fit"
GROUP_NAMES = {COUNTING: "counting", OPTICS: "optics", ACCIDENTALS: "accidentals", POOR_FIT: "the poor fit"}

_MORE_SETTINGS = "Measure at more settings rather than longer at each"
_LIMITS: dict[str, tuple[str, str]] = {
    OPTICS: (
        "optics that have not been calibrated",
        "Measure them with labctl calibrate",
    ),
    UNSEEN: ("circular light, which a flawed HWP does not quite ignore", "Add a QWP to the analyser"),
    Source.SHARING: ("how the bases share the light", "Count for longer"),
    Source.DARK_COUNTS: (
        "the detectors' dark counts",
        "Block the beam, and either declare dark_hz or, for more precision, calibrate with --input dark",
    ),
    Source.DECLARED_DARK_COUNTS: (
        "the error of the declared dark rates",
        "Block the beam and calibrate with --input dark, or use brighter light",
    ),
    Source.DECLARED_DEAD_TIME: ("the error of the declared dead times", "Dim the light"),
    Source.DEAD_TIME: ("the detectors' dead time", "Declare dead_time_ns, or dim the light"),
    Source.CALIBRATION: ("the calibration", "Calibrate with more photons"),
    Source.INPUT: (
        "the light of the calibration, which may not have been pure",
        "Calibrate through a good polarizer, and give its --input-extinction",
    ),
    Source.EFFICIENCY_CHANGE: (
        "the detectors' efficiencies, which may have changed since the calibration",
        "Measure opposite axes too, as the default design does",
    ),
    Source.RETARDANCE_DRIFT: (
        "the variable retarders, which may have drifted with temperature",
        "Hold their temperature steady, and lower retardance_drift in [tolerances] to what is left",
    ),
    WINDOW: ("the width of the coincidence window", "Measure it and state window_std_ns, or dim the source"),
    PUMP: (
        "the pump, which may be pulsed and so give more accidental coincidences",
        "State pump_rate_hz: its repetition rate, or 0 if it is continuous",
    ),
    LANDING: ("random errors in where the mounts stop", _MORE_SETTINGS),
    COUPLING: ("random changes of the throughput between settings", _MORE_SETTINGS),
    BRIGHTNESS: ("the source's brightness, which may have changed", "Count both ports, or add a herald"),
    FLICKER: ("the flicker of the source", "Steady the source, or count both ports"),
}
_LEAST_MISFIT = 1.5  # a calibration whose errors were widened this much is limited by what it does not model


def grouped(budget: Mapping[str, float]) -> dict[str, float]:
    """Return the shares of counting, optics and accidentals in a budget by source, and of any poor fit."""
    shares, total = dict.fromkeys((COUNTING, OPTICS, ACCIDENTALS), 0.0), sum(budget.values()) or 1.0
    for source, part in budget.items():
        group = ACCIDENTALS if source in (WINDOW, PUMP) else source if source == COUNTING else OPTICS
        group = POOR_FIT if source in tuple(Cause) else group
        shares[group] = shares.get(group, 0.0) + part / total
    return shares


def limited_by_bench(budget: Mapping[str, float]) -> bool:
    """Return whether the optics and the accidentals give most of a budget by source."""
    shares = grouped(budget)
    return shares[OPTICS] + shares[ACCIDENTALS] > 0.5


def shares_in_words(shares: Mapping[str, float]) -> str:
    """Write the groups that matter, the largest first."""
    largest_first = sorted(shares, key=shares.__getitem__, reverse=True)
    return ", ".join(
        f"{GROUP_NAMES[name]} {100 * shares[name]:.0f} %" for name in largest_first if shares[name] > 0.005
    )


def remedy(
    budget: Mapping[str, float], calibration: Calibration | None, subspace: MeasuredSubspace
) -> Remark:
    """Return sentences that name the largest source other than counting, and say what would lower it."""
    if not (sources := [source for source in budget if source in _LIMITS]):
        return Remark(
            "precision_limited", "The precision is limited by more than counting. See the error budget."
        )
    source = max(sources, key=budget.__getitem__)
    limit, advice = _LIMITS[source]
    if source == Source.CALIBRATION:
        advice = calibration_remedy(calibration)
    if calibration and source == OPTICS:
        limit, advice = "flaws that the calibration did not measure", "Calibrate again"
    if calibration and source in (OPTICS, Source.CALIBRATION) and not subspace.whole:
        advice += ", and for a HWP alone add a sweep with R light"  # linear light cannot show its retardance
    return Remark("precision_limited", f"The precision is limited by {limit}. {advice}.")


def calibration_remedy(calibration: Calibration | None) -> str:
    """Return how to get a better calibration, as a sentence without its full stop."""
    arms = calibration.arms if calibration else ()
    if limits := [arm.scatter.limit for arm in arms if arm.scatter and arm.scatter.limit]:
        instead = "Steady the source, count both ports, or add" if FLICKER in limits else "Add"
        return f"{instead} further sweeps with labctl calibrate --from, which average out its scatter"
    if any(arm.fit and arm.fit.error_scale >= _LEAST_MISFIT for arm in arms):
        return "Its readings scatter too much, so check the mounts and the light, and calibrate again"
    if any(isinstance(arm.analyser, FixedDetectors) for arm in arms):
        return (
            "Fixed detectors are known only as well as the light that calibrated them, so add any of H, V, "
            "D, A, R and L that is missing, with labctl calibrate --from"
        )
    return _LIMITS[Source.CALIBRATION][1]
