"""What goes on the page of a measurement or of a calibration, and the captions."""

from collections.abc import Iterator, Sequence
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from calibration.file import ArmCalibration, Calibration
from labctl.analysis.measurement import Measurement
from labctl.analysis.optics.findings import Findings
from labctl.analysis.partial_result import PartialResult
from labctl.analysis.result import Result
from labctl.reports.bench_tables import (
    analyser_tables,
    bench_table,
    origin_table,
    preparation_tables,
    run_table,
)
from labctl.reports.figures.density import density_figure, entanglement_figure
from labctl.reports.figures.optics import correction_figure, correlation_figure, fit_residuals_figure
from labctl.reports.figures.preparation import preparation_residuals_figure
from labctl.reports.figures.progress import limit_numerator, precision_figure, rate_figure, time_figure
from labctl.reports.figures.region import region_figure
from labctl.reports.figures.residuals import counts_figure, residuals_figure
from labctl.reports.figures.sphere import sphere_figure
from labctl.reports.page import Page, Plot, Section
from labctl.reports.state_tables import Table, chsh_table, data_table, density_table, seen_tables, state_table


def measurement_page(measurement: Measurement[Any]) -> Page:
    """Return the page of a run or table. One that determines no state shows what it has."""
    result, header = measurement.result, measurement.header
    title = ", ".join(path.resolve().name for path in measurement.paths) or "Measurement"
    title = (header and header.label) or title
    if isinstance(result, Findings) and result.calibration:
        return calibration_page(result.calibration, title)
    if isinstance(result, Result):
        kind = "One photon" if result.arms == 1 else "Photon pairs"
        sections = _result_sections(measurement) if result.has_estimate else [_data_so_far(measurement)]
    else:
        kind, sections = _experiment_sections(measurement)
    if header is None:
        kind += ", from " + getattr(result, "origin", "a file of counts")
    elif header.true_bloch is not None:
        kind += ", simulated"
    if isinstance(result, PartialResult):
        sections.insert(0, Section("Result", [[table] for table in seen_tables(result)]))
    if records := list(_records(measurement)):
        sections.append(Section("Bench and calibration", records))
    status, reason = (result.run.status, result.run.reason) if result.run else ("", "")
    warnings = result.warnings
    if status == "running" and isinstance(result, Result) and not (result.has_estimate or result.blind_spot):
        # The last warning tells what to measure, which the run is about to do.
        warnings, reason = warnings[:-1], f"{reason} Its trials do not determine a state yet."
    return Page(title, kind, sections, warnings, result.notes, status, reason)


def _experiment_sections(measurement: Measurement[Any]) -> tuple[str, list[Section]]:
    """Return the kind of a page and its sections, for any result but a state.

    A module of the experiment's name in `labctl.reports.experiments` can give a `KIND` and `sections`.
    Without one, the page lists the result's rows.
    """
    header = measurement.header
    name = header.experiment if header else measurement.result.kind
    course = (
        [Section("Data", [[plot] for plot in _course(measurement)])]
        if header and len(measurement.axes)
        else []
    )
    if find_spec(place := f"labctl.reports.experiments.{name}"):
        own = import_module(place)
        return own.KIND, [*own.sections(measurement), *course]
    rows = getattr(measurement.result, "rows", ())
    return name.capitalize(), [*([Section("Result", [[Table("Figures", rows)]])] if rows else []), *course]


def _result_sections(measurement: Measurement) -> list[Section]:
    result = measurement.result
    caption = "Blue bars are positive and orange ones negative."
    density = Plot("density", "Density matrix", caption, partial(density_figure, result))
    state: list[list[Table | Plot]]
    if result.arms == 1:
        numbers: list[Table | Plot] = [state_table(result), density_table(result)]
        state = [numbers, [_sphere(measurement)], [_region(measurement)], [density]]
    else:
        caption = (
            "Posterior distributions. No local theory gives a CHSH value above 2. Noise raises the largest "
            "value, so its interval reaches further down."
        )
        entanglement = Plot("entanglement", "Entanglement", caption, partial(entanglement_figure, result))
        state = [[state_table(result)], [density], [entanglement]]
        state += [[density_table(result)], [chsh_table(result)], [_sphere(measurement)]]
    caption = (
        "Counts minus fit. About 95 % of the points belong in the band. Any hollow ones rest on few counts, "
        "and can stray further."
    )
    residuals = Plot("residuals", "Residuals", caption, partial(residuals_figure, measurement))
    return [
        Section("Result", [*state, [_precision(measurement)], [data_table(result)]]),
        Section("Data", [[plot] for plot in (residuals, *_course(measurement))]),
    ]


def _data_so_far(measurement: Measurement) -> Section:
    plots = [_sphere(measurement), *_course(measurement)] if measurement.result.trials else []
    cards: list[Table | Plot] = [data_table(measurement.result), *plots]
    return Section("Data", [cards[:1] + cards[3:], *([card] for card in cards[1:3])])


def _sphere(measurement: Measurement) -> Plot:
    caption = "Each blue dot is the polarization that a setting sent to the transmitted port."
    return Plot("sphere", "Poincaré sphere", caption, partial(sphere_figure, measurement))


def _region(measurement: Measurement) -> Plot:
    caption = (
        "The Bloch vector's offset from the estimate, seen from outside the sphere (above) and from the side "
        "(below). North is towards R. Dots are drawn from the posterior, and each outline holds 95 % of it."
    )
    return Plot("region", "Close-up", caption, partial(region_figure, measurement.result))


def _precision(measurement: Measurement) -> Plot:
    result, data = measurement.result, measurement.observations
    caption = (
        f"{limit_numerator(result.arms)}/(4N) is the Gill–Massar limit for measuring copies of a mixed state "
        "one at a time."
    )
    if data.variance.any():
        caption += " N is the number of photons that would give the meter's signal-to-noise ratio."
    elif data.steady_source:
        caption += " N leaves out the light at ports without a detector, so the result can lie below it."
    if result.run:
        caption += " The curve is what the run expected at the time."
        if result.run.true_bloch is not None:
            caption += " Crosses are its running estimate's infidelity to the simulated state."
    return Plot("precision", "Precision", caption, partial(precision_figure, measurement))


def _course(measurement: Measurement) -> list[Plot]:
    """Return the figures of a run's course in time; a table has only its counts."""
    if measurement.header is None:
        caption = "What each setting counted, and what the most likely state predicts."
        return [Plot("counts", "Counts", caption, partial(counts_figure, measurement))]
    rate = "All ports together, with standard errors."
    time = "Counting is the time that gates were open. Waiting is the rest of the counter's time."
    return [
        Plot("rate", "Count rate", rate, partial(rate_figure, measurement)),
        Plot("time", "Where the time went", time, partial(time_figure, measurement)),
    ]


def _records(measurement: Measurement) -> Iterator[list[Table]]:
    header, calibration = measurement.header, measurement.calibration
    if header:
        yield [bench_table(header)]
        yield [run_table(header), *([origin_table(calibration)] if calibration else [])]
    elif calibration:
        yield [origin_table(calibration)]
    if calibration:
        yield [*analyser_tables(calibration), *preparation_tables(calibration)]
    elif header:
        yield [
            Table(
                "Calibration",
                [("None", "The optics were taken as the bench file declares them.")],
                prose=True,
            )
        ]


def calibration_page(calibration: Calibration, title: str) -> Page:
    """Return the page of a calibration file."""
    sections, warnings, notes = [], [], []
    several = len(calibration.arms) > 1
    for index, table in enumerate(analyser_tables(calibration)):
        arm, name = calibration.arms[index], f"Arm {index + 1}"
        tables = [table] if index else [table, origin_table(calibration)]
        plots = list(_arm_plots(arm, f"arm{index + 1}-" * several))
        columns: list[Sequence[Table | Plot]] = [tables, plots[:1], plots[1:]]
        sections.append(Section(name if several else "Analyser", [each for each in columns if each]))
        warnings += [f"{name}: " * several + warning for warning in arm.warnings]
        notes += [f"{name}: " * several + assumption for assumption in arm.assumptions]
    if (preparation := calibration.preparation) and preparation.fit:
        caption = "A pattern means that something was left in the beam, or that the model lacks something."
        plot = Plot(
            "preparation-residuals", "Residuals", caption, partial(preparation_residuals_figure, preparation)
        )
        sections.append(Section("Preparation", [list(preparation_tables(calibration)), [plot]]))
        warnings += [f"Preparation: {warning}" for warning in preparation.warnings]
        notes += preparation.assumptions
    return Page(title, "Calibration", sections, warnings, notes)


def _arm_plots(arm: ArmCalibration, prefix: str) -> Iterator[Plot]:
    if arm.fit and arm.fit.residuals:
        caption = (
            "The transmitted port's excess over the fit. A pattern means that the model lacks something."
        )
        yield Plot(f"{prefix}residuals", "Residuals", caption, partial(fit_residuals_figure, arm))
    if arm.declared:
        caption = (
            "How far the measured axis lies from the one that the bench file implies. Dots are the sweep."
        )
        yield Plot(f"{prefix}correction", "What it corrects", caption, partial(correction_figure, arm))
    if len(arm.parameters) > 1:
        caption = "Results carry the whole covariance into their error bars."
        yield Plot(f"{prefix}correlation", "Correlations", caption, partial(correlation_figure, arm))
