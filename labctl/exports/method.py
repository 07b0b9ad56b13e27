"""Say in a paper's words how one result was obtained. Each sentence follows from its record."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import PureWindowsPath
from typing import Any

from calibration.elements import kind_of
from calibration.tolerances import Tolerances
from calibration.window import Window
from labctl.analysis.measurement import Measurement
from labctl.analysis.result import Result
from labctl.base.formatting import counted, duration, in_words
from labctl.base.version import __version__
from labctl.bench.description import ArmTable
from labctl.designs import MOST_ADAPTIVE_PORTS
from labctl.records.header import Header
from labctl.records.run import Run
from labctl.tables.table import Table

_ELEMENTS = {
    "qwp": "quarter-wave plate",
    "hwp": "half-wave plate",
    "polarizer": "rotating polarizer",
    "retarder": "variable retarder",
}
_ADAPTIVE = (
    "After the first few, each setting was chosen from the counts before it, to lower the expected {} "
    "(A-optimal design; Sugiyama, Turner and Murao, Phys. Rev. A 85, 052107, 2012)."
)
_A_OPTIMAL = {
    "aif": _ADAPTIVE.format("infidelity"),
    "ahs": _ADAPTIVE.format("squared Hilbert-Schmidt distance"),
    "adaptive": _ADAPTIVE.format("infidelity of the Choi state"),
}
_DESIGNS = {**_A_OPTIMAL, "urs": "The settings were drawn at random."} | dict.fromkeys(
    ("xyz", "fixed-16", "fixed-36", "standard"), "The settings were fixed beforehand."
)
_QUOTED_NOTES = {
    "bell_assumptions",
    "brightness_corrected",
    "compensator_in_channel",
    "polarization_angles",
    "round_unfinished",
    "settings_chosen",
    "signs_chosen",
    "transmitted_only",
    "trials_left_out",
}
"""The notes that a reader needs too, and that give no advice."""
_POOR_FITS = {"poor_fit", "drift", "visits_disagree", "arms_dependent"}
_CONVENTIONS = {
    "raw": "Raw values take every coincidence for a true one.",
    "textbook": "Textbook values take the optics to be exactly as described.",
    "fidelity": "Fidelities are in the squared form, which is ⟨ψ|ρ|ψ⟩ for a pure target ψ.",
    "mean_fidelity": "The mean is over the time for which the state was held.",
    "rotation_fidelity": "A process fidelity is that of the normalised Choi states.",
    "negativity": "The negativity is scaled to be 1 for a Bell state.",
    "chsh": "The largest CHSH value is predicted from the state, and is not a Bell test.",
    "key_fraction": (
        "The error rates are those of the raw counts, with Wilson intervals. The key is the asymptotic limit "
        "of the BBM92 protocol with perfect error correction."
    ),
    "bounds": "A quantity that is not determined lies in its range with at least 95 % confidence.",
    "axes": "The axes x, y and z stand for D−A, R−L and H−V, with R = (H + iV)/√2.",
}


def method_paragraph(measurement: Measurement[Any]) -> str:
    """Return the bench, the design, the data, the analysis and the conventions."""
    result, header = measurement.result, measurement.header
    values = result.to_dict()
    recorded_by = header.software.get("labctl", __version__) if header else __version__
    sentences = [
        *(_bench(header) if header else ()),
        _data(measurement),
        result.method,
        *_optics(measurement, values),
        *_background(measurement, values),
        *(note for note in result.notes if note.code in _QUOTED_NOTES),
        _poor_fit(measurement, values),
        *_conventions(measurement, values),
        result.error_convention,
        f"The data were recorded with labctl {recorded_by}." if recorded_by != __version__ else "",
        f"The analysis used labctl {__version__}.",
    ]
    return " ".join(filter(None, sentences))


def _bench(header: Header) -> Iterator[str]:
    bench, arms = header.bench, [_arm(arm) for arm in header.bench.arm]
    if header.simulated:
        yield "These data are simulated."
    if bench.preparation and header.experiment == "process":
        yield f"The input states were prepared with {in_words(_elements(bench.preparation.order))}."
    if len(set(arms)) == 1:
        yield f"{'Each photon' if len(arms) > 1 else 'The light'} was measured with {arms[0]}."
    else:
        yield from (f"Photon {number} was measured with {arm}." for number, arm in enumerate(arms, 1))
    if bench.wiring.pairs and header.experiment != "delays":
        partner = " with a herald" if bench.counter.herald is not None else ""
        yield f"Coincidences{partner} were counted in a window of {bench.counter.window_ns:g} ns."
    if header.experiment in ("tomography", "process") and any(arm.mounts for arm in bench.arm):
        design = str(header.options.model_dump()["design"])
        ports = math.prod(len(arm.channels) for arm in bench.arm)
        name = "xyz" if design.lower() in _A_OPTIMAL and ports > MOST_ADAPTIVE_PORTS else design.lower()
        # That kind of path knows both separators, and a paper should name nobody's folders.
        yield _DESIGNS.get(name, f"The settings followed the design {PureWindowsPath(design).name}.")


def _arm(arm: ArmTable) -> str:
    if arm.accuracy:
        parts = ["a polarimeter"]
    elif arm.detectors:
        lone = "one detector" if "any" in arm.detectors else "one fixed analyser and detector"
        parts = [f"{len(arm.detectors)} fixed detectors" if len(arm.detectors) > 1 else lone]
    else:
        parts = _elements(arm.order)
        if arm.reflected is not None:
            parts += ["a polarizing beam splitter", "two detectors"]
        else:
            parts += ["one detector"] if "polarizer" in arm.order else ["a fixed polarizer", "one detector"]
    return in_words(parts) + (", behind a polarization compensator" if arm.compensator else "")


def _elements(order: Iterable[str]) -> list[str]:
    alike = [(_ELEMENTS[kind], len(list(run))) for kind, run in itertools.groupby(order, kind_of)]
    return [f"a {noun}" if number == 1 else counted(number, noun) for noun, number in alike]


def _data(measurement: Measurement[Any]) -> str:
    result, header = measurement.result, measurement.header
    if measurement.observations.variance.any():
        data = f"{counted(result.trials, 'reading')} with Gaussian errors"
    elif result.counted == "counts" and header and header.bench.wiring.pairs:
        data = counted(result.photons, "coincidence")
    else:
        data = counted(result.photons, result.counted.removesuffix("s"))
    if header is None:
        return f"A table of {data} was analysed."
    where = f" at {counted(result.run.settings, 'setting')}" if result.run.settings > 1 else ""
    return f"The run recorded {data}{where}, and took {duration(result.run.seconds)} in all."


def _is_textbook(measurement: Measurement[Any], values: Mapping[str, Any]) -> bool:
    return bool(values.get("ideal_optics", measurement.header and measurement.header.bench.ideal_optics))


def _optics(measurement: Measurement[Any], values: Mapping[str, Any]) -> Iterator[str]:
    result, origin, calibration = measurement.result, measurement.origin, measurement.calibration
    if not (result.allows_for_optics or result.kind in ("bell", "scan")):
        return
    if isinstance(origin, Table) and len(origin.readings) < origin.axes.shape[1]:
        calibration = None  # it describes plates at their angles, which this table does not give
    if _is_textbook(measurement, values):
        how = "calibrated" if calibration else "described"
        yield f"The optics were taken to be exactly as {how}, so the errors allow for no flaws of theirs."
        return
    if calibration:
        day = f" of {calibration.created[:10]}" if calibration.created else ""
        yield f"The analysis used a calibration{day}, whose uncertainty is included in the errors."
    elif result.allows_for_optics:
        priors = (
            f", with prior standard deviations that include {found}" if (found := _priors(origin)) else ""
        )
        yield f"The optics were not calibrated, and the errors allow for their flaws{priors}."
    else:
        yield "The optics were not calibrated, and the errors do not allow for their flaws."
    if "pauli_transfer" in values:
        is_calibrated = isinstance(origin, Run) and calibration and calibration.preparation
        state = "calibrated through the analyser" if is_calibrated else "not calibrated"
        yield f"The preparation was {state}, and the errors allow for its flaws too."
    if "ideal_optics" in values:
        prior = "the calibration as a prior" if calibration else "priors that widen for larger flaws"
        yield f"The unknowns of the optics were fitted to the same counts, with {prior}."


def _priors(origin: Run | Table) -> str:
    """List the main tolerances of what the arms really hold."""
    if isinstance(origin, Table):
        known, accuracies = Tolerances(), []
        kinds = {kind_of(name) for each in origin.readings.values() for name in each.analyser.mounts}
        unknown_plates = len(origin.readings) < origin.axes.shape[1]
        both_ports = origin.observations.counts.shape[1] > 1
    else:
        known, arms = origin.header.bench.tolerances, origin.header.bench.arm
        accuracies = [arm.accuracy for arm in arms if arm.accuracy]
        kinds = {kind_of(name) for arm in arms for name in arm.mounts}
        unknown_plates = any(len(arm.detectors or ()) > 1 and not arm.accuracy for arm in arms)
        both_ports = any(arm.opposite_channels and not arm.accuracy for arm in arms)
    priors = {
        f"{known.zero_deg:g}° in each element's axis": kinds,
        f"{known.retardance_deg:g}° in each plate's retardance": kinds & {"qwp", "hwp"},
        f"{100 * known.curve:g} % in each variable retarder's retardance": "retarder" in kinds,
        f"about {known.tilt_deg:.0f}° in each measured direction on the Poincaré sphere": unknown_plates,
        f"{100 * known.efficiency:g} % in the detectors' relative efficiency": both_ports,
        f"{max(accuracies, default=0):g} in each normalised Stokes parameter": accuracies,
    }
    return in_words([words for words, applies in priors.items() if applies])


def _background(measurement: Measurement[Any], values: Mapping[str, Any]) -> Iterator[str]:
    result, origin, data = measurement.result, measurement.origin, measurement.observations
    window = origin.window if isinstance(origin, Table) else origin.model.window(origin.trials)
    if not data.background.any():
        if window or measurement.axes.shape[1] > 1:
            yield "The analysis made no correction for accidental coincidences."
        return
    if isinstance(result, Result) or values.get("accidentals") or "pauli_transfer" in values:
        treatment = "were included in the model"
    elif result.kind == "bases" or values.get("subtract_accidentals"):
        treatment = "were subtracted"
    elif "subtract_accidentals" in values:
        treatment = "were not subtracted"
    elif any(note.code == "accidentals_subtracted" for note in result.notes):
        treatment = "were subtracted only for figures whose raw value is given too"
    else:
        return
    what = "Accidental coincidences" if window else "Known background counts"
    percent = 100 * data.background.sum() / data.counts.sum()
    yield f"{what}, {f'{percent:.2g}' if percent > 1e-3 else 'under 0.001'} % of all counts, {treatment}."
    if window:
        lower = " and the coincidences of fewer detectors" if measurement.axes.shape[1] > 2 else ""
        yield f"They were predicted from the singles{lower}, {_window(window)}."


def _window(window: Window) -> str:
    if window.uses_measured:
        return f"with an effective window of {window.effective_ns:.3g} ns as measured in a delayed window"
    if window.pump_rate_hz:
        return f"for a pump pulsed at {window.pump_rate_hz / 1e6:g} MHz"
    return "assuming a continuous pump" if window.pump_rate_hz is None else "for a continuous pump"


def _poor_fit(measurement: Measurement[Any], values: Mapping[str, Any]) -> str:
    result = measurement.result
    if poor := values.get("poor_fit"):
        cause = poor["cause"].replace("_", " ")
        allowed = "do not allow" if _is_textbook(measurement, values) else "allow"
        return f"The model fitted the counts poorly (cause: {cause}), and the errors {allowed} for this."
    if not any(warning.code in _POOR_FITS for warning in result.warnings):
        return ""
    widened = ", so the errors were widened" if result.kind in ("bell", "scan") else ""
    return f"The counts failed a test of consistency{widened}."


def _conventions(measurement: Measurement[Any], values: Mapping[str, Any]) -> list[str]:
    shown = set[str]()
    for figure in measurement.result.listed_figures.values():
        if figure.std or figure.interval:
            shown |= {*figure.name.split("."), *figure.others}
    if values.keys() & {"rho_std", "pauli_transfer"}:
        shown.add("axes")
    return [words for name, words in _CONVENTIONS.items() if name in shown]
