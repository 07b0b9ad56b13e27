"""A result's numbers as tables, for pages and notebooks alike."""

from dataclasses import replace

from labctl.analysis.many_photons import ManyPhotonResult
from labctl.analysis.optics.wording import capitalised
from labctl.analysis.partial_result import PartialResult
from labctl.analysis.result import Result, basis_of, budget_rows, readings_in_words
from labctl.base.formatting import duration, state_name, with_error
from labctl.reports.text_table import TextTable, chi_square_row, listing_table, with_minus_signs

_LONGEST_NAME = 8


def state_table(result: Result) -> TextTable:
    """List the Bloch vector of one photon, and every figure of merit."""
    figures, remark = result.state_listing, ""
    if result.target is not None and len(target := state_name(result.target)) > _LONGEST_NAME:
        fidelity, remark = result.listed_figures["fidelity"], f"Fidelity is to {target}."
        figures = [replace(fidelity, title="Fidelity") if each is fidelity else each for each in figures]
    if result.uncorrected:
        remark = f"{remark} Accidental coincidences were subtracted, except from the raw values.".strip()
    if result.textbook:
        remark = f"{remark} Textbook values take the optics to be ideal, as other programs do.".strip()
    return listing_table("State", figures, remark)


def polarization_table(result: Result) -> TextTable:
    """List one photon's Stokes parameters, its degree of polarization and its ellipse."""
    remark = (
        "(S1, S2, S3) is the Bloch vector's (z, x, y). The azimuth runs from H towards D, and the "
        "ellipticity angle is +45° for R."
    )
    return listing_table("Polarization", result.polarization_figures, remark)


def seen_tables(result: PartialResult) -> list[TextTable]:
    """List what a bench with a blind spot has measured."""
    seen = listing_table(
        "Measured part of the state", result.state_listing, str(result.blind_spot), prose=True
    )
    return [seen, *own_tables(result)]


def data_tables(result: Result) -> list[TextTable]:
    """Return `data_table`, and where the errors come from if that is more than counting."""
    budget = TextTable(
        "Error budget", budget_rows(result), remark="Each share is of the squared error.", prose=True
    )
    return [data_table(result), budget] if result.estimate.model.blocks else [data_table(result)]


def density_table(result: Result) -> TextTable:
    """List the real and the imaginary part of the density matrix, or of its largest elements."""
    if isinstance(result, ManyPhotonResult):
        largest = [
            (name, _element(value.real, std.real), _element(value.imag, round(std.imag, 12)))
            for name, value, std in result.largest_elements
        ]
        return TextTable("Largest elements of ρ", with_minus_signs(largest), ("Row, column", "Re", "Im"))
    basis, matrices = basis_of(result.arms), (result.rho, result.rho_std)
    rows = [
        (f"{part} {name}", *map(_element, *row))
        for part, parts in (
            ("Re", [each.real for each in matrices]),
            ("Im", [each.imag for each in matrices]),
        )
        for name, *row in zip(basis, *parts, strict=True)
    ]
    return TextTable("Elements of ρ", with_minus_signs(rows), ("", *basis), wide=result.arms == 2)


def own_tables(result: Result) -> list[TextTable]:
    """Return the tables that only this number of photons, or this kind of bench, has."""
    if isinstance(result, ManyPhotonResult):
        return [TextTable("Entanglement", with_minus_signs(result.verdict_rows), prose=True)]
    if result.arms == 1:
        return [polarization_table(result)]
    tables = [listing_table("Key distribution", result.key_rate.listing)] if result.key_rate else []
    return [*tables, chsh_table(result)] if result.chsh_settings else tables


def chsh_table(result: Result) -> TextTable:
    """List the settings at which a pair reaches its largest CHSH value."""
    settings = result.chsh_settings
    mounts = dict.fromkeys(name for each in settings for name in readings_in_words(each))
    headings = ("", "Arm", *map(capitalised, mounts), "Axis x, y, z")
    rows = [
        (
            each["name"].replace("'", "′"),
            str(each["arm"]),
            *(readings_in_words(each).get(name, "") for name in mounts),
            ", ".join(f"{component:+z.3f}" for component in each["axis"]),
        )
        for each in settings
    ]
    remark = "Mount readings that maximise S = E(a,b) + E(a,b′) + E(a′,b) − E(a′,b′) for this state."
    return TextTable("CHSH settings", with_minus_signs(rows), headings, remark)


def data_table(result: Result) -> TextTable:
    """List how precise the result is, and what it rests on."""
    rows = _precision_rows(result) if result.has_estimate else []
    rows.append((result.counted.capitalize(), f"{result.photons:,.0f}"))
    rows.append(("Trials", f"{result.trials:,}"))
    if run := result.run:
        rows.append(("Settings", f"{run.settings:,}"))
        rows.append(("Duration" if run.true_bloch is None else "Predicted duration", duration(run.seconds)))
    return TextTable("Precision and data", rows)


def _element(value: float, std: float) -> str:
    return with_error(value, std, sign="+") if std else "0"  # the diagonal has no imaginary part


def _precision_rows(result: Result) -> list[tuple[str, str]]:
    rows = [("Expected infidelity", _scientific(result.expected_infidelity))]
    if result.true_infidelity is not None:
        rows.append(("Infidelity to the simulated state", _scientific(result.true_infidelity)))
    if (fit := result.fit).dof:
        rows.append(chi_square_row(fit.chi_square, fit.dof))
    return [*rows, ("Estimator", result.estimate.estimator)]


def _scientific(value: float) -> str:
    digits, power = f"{value:.1e}".split("e")
    return f"{digits} × 10" + str(int(power)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
