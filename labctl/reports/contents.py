"""What goes on the page of a measurement, and the captions."""

from collections.abc import Iterator
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from labctl.analysis.measurement import Measurement
from labctl.analysis.optics.result import CalibrationResult
from labctl.analysis.partial_result import PartialResult
from labctl.analysis.result import Result
from labctl.reports.bench_tables import (
    analyser_tables,
    bench_table,
    origin_table,
    preparation_tables,
    run_table,
    simulation_table,
)
from labctl.reports.calibration_page import calibration_page
from labctl.reports.figures.density import density_figure, entanglement_figure
from labctl.reports.figures.progress import precision_figure, rate_figure, time_figure
from labctl.reports.figures.region import region_figure
from labctl.reports.figures.residuals import counts_figure, residuals_figure
from labctl.reports.figures.sphere import sphere_figure
from labctl.reports.page import Page, Plot, Section
from labctl.reports.state_tables import (
    data_table,
    data_tables,
    density_table,
    own_tables,
    polarization_table,
    seen_tables,
    state_table,
)
from labctl.reports.text_table import TextTable, listing_table


def measurement_page(measurement: Measurement[Any]) -> Page:
    """Return the page of a run or table. One that determines no state shows what it has."""
    result, header = measurement.result, measurement.header
    title = ", ".join(path.resolve().name for path in measurement.paths) or "Measurement"
    title = (header and header.label) or title
    if isinstance(result, CalibrationResult) and result.calibration:
        return calibration_page(result.calibration, title)
    if isinstance(result, Result):
        kind = result.heading
        if result.blind_spot:
            sections = _partial_sections(measurement)
        else:
            sections = _result_sections(measurement) if result.has_estimate else [_data_so_far(measurement)]
    else:
        kind, sections = _experiment_sections(measurement)
    if header is None:
        kind += ", from " + getattr(result, "origin", "a file of counts")
    elif header.true_bloch is not None:
        kind += ", simulated"
    if records := list(_records(measurement)):
        sections.append(Section("Bench and calibration", records))
    status, reason = (result.run.status, result.run.reason) if result.run else ("", "")
    note = (header and header.note) or ""
    return Page(title, kind, sections, result.warnings, result.notes, status, reason, note)


def _experiment_sections(measurement: Measurement[Any]) -> tuple[str, list[Section]]:
    """Return the kind of a page and its sections, for any result but a state.

    A module of the experiment's name in `labctl.reports.experiments` can give a `KIND`, `sections` and
    `SHOWS_COURSE`. Without one, the page lists the result's rows.
    """
    header = measurement.header
    name = measurement.result.run.experiment if header else measurement.result.kind
    course = (
        [Section("Data", [[plot] for plot in _course(measurement)])]
        if header and len(measurement.axes)
        else []
    )
    if find_spec(place := f"labctl.reports.experiments.{name}"):
        own = import_module(place)
        return own.KIND, [*own.sections(measurement), *(course if getattr(own, "SHOWS_COURSE", True) else [])]
    table = listing_table("Figures", measurement.result.listing)
    return name.capitalize(), [Section("Result", [[table]]), *course] if table.rows else course


def _result_sections(measurement: Measurement) -> list[Section]:
    result = measurement.result
    caption = f"Blue {'squares' if result.arms > 2 else 'bars'} are positive and orange ones negative."
    density = Plot("density", "Density matrix", caption, partial(density_figure, result))
    state: list[list[TextTable | Plot]]
    if result.arms == 1:
        numbers: list[TextTable | Plot] = [state_table(result), polarization_table(result)]
        state = [numbers, [_sphere(measurement)], [_region(measurement)], [density, density_table(result)]]
    elif result.arms > 2:
        state = [[state_table(result)], [density], [*own_tables(result), density_table(result)]]
        state += [[_sphere(measurement)]]
    else:
        caption = (
            "How probable each value is, given the counts. No local theory gives a CHSH value above 2. Noise "
            "raises the largest value, so its interval reaches further down."
        )
        entanglement = Plot("entanglement", "Entanglement", caption, partial(entanglement_figure, result))
        state = [[state_table(result)], [density], [entanglement]]
        state += [[density_table(result)], [*own_tables(result)], [_sphere(measurement)]]
    return [
        Section("Result", [*state, [_precision(measurement)], data_tables(result)]),
        _data_section(measurement),
    ]


def _partial_sections(measurement: Measurement[PartialResult]) -> list[Section]:
    result = measurement.result
    seen: list[list[TextTable | Plot]] = [[table] for table in seen_tables(result)]
    seen[-1].append(data_table(result))
    return [Section("Result", [*seen, [_sphere(measurement)]]), _data_section(measurement)]


def _data_section(measurement: Measurement) -> Section:
    caption = (
        "Counts minus fit. About 95 % of the points belong in the band. Any hollow ones rest on few counts, "
        "and can stray further."
    )
    if measurement.result.arms == 2 and 1 < measurement.observations.counts.shape[1] <= 4:
        caption += " The letters give each arm's detector: t for transmitted, and r for reflected."
    residuals = Plot("residuals", "Residuals", caption, partial(residuals_figure, measurement))
    return Section("Data", [[plot] for plot in (residuals, *_course(measurement))])


def _data_so_far(measurement: Measurement) -> Section:
    plots = [_sphere(measurement), *_course(measurement)] if measurement.result.trials else []
    cards: list[TextTable | Plot] = [data_table(measurement.result), *plots]
    return Section("Data", [cards[:1] + cards[3:], *([card] for card in cards[1:3])])


def _sphere(measurement: Measurement) -> Plot:
    caption = "Each blue dot is a polarization that was sent to the transmitted port, or to a fixed detector."
    return Plot("sphere", "Poincaré sphere", caption, partial(sphere_figure, measurement))


def _region(measurement: Measurement) -> Plot:
    caption = (
        "The Bloch vector's offset from the estimate, seen from outside the sphere (above) and from the side "
        "(below). Each axis is named after the state that it points most nearly to. "
        "The dots are states that the counts allow, and each outline holds 95 % of them."
    )
    return Plot("region", "Close-up", caption, partial(region_figure, measurement.result))


def _precision(measurement: Measurement) -> Plot:
    result, data = measurement.result, measurement.observations
    caption = {
        1: "9/(4N) is the Gill–Massar limit for measuring copies of a mixed state one at a time.",
        2: "The limit is what the best settings of two separate analysers reach for this state at large N. "
        "A nearly pure state can lie below it, and if far below, it is not drawn.",
    }.get(result.arms, "The infidelity is that of the whole density matrix to the true one.")
    if data.variance.any():
        caption += " N is the number of photons that would give the meter's signal-to-noise ratio."
    elif data.steady_source and result.arms <= 2:
        caption += " N leaves out the light at ports without a detector, so the result can lie below it."
    if result.run:
        caption += " “Expected” is what the run estimated at the time."
        if result.run.true_bloch is not None and result.arms <= 2:
            caption += " Crosses are its running estimate's infidelity to the simulated state."
    return Plot("precision", "Precision", caption, partial(precision_figure, measurement))


def _course(measurement: Measurement) -> list[Plot]:
    """Return the figures of a run's course in time; a table has only its counts."""
    if measurement.header is None:
        caption = "What each setting counted, and what the most likely state predicts."
        return [Plot("counts", "Counts", caption, partial(counts_figure, measurement))]
    rate = "All detectors together, with standard errors."
    time = "Counting is the time that gates were open. Waiting is the rest of the counter's time."
    return [
        Plot("rate", "Count rate", rate, partial(rate_figure, measurement)),
        Plot("time", "Where the time went", time, partial(time_figure, measurement)),
    ]


def _records(measurement: Measurement) -> Iterator[list[TextTable]]:
    header, calibration = measurement.header, measurement.calibration
    if header:
        yield [bench_table(header)]
        yield [run_table(header), *([simulation_table(header)] if header.true_bloch else [])]
    if calibration:
        yield [*analyser_tables(calibration), *preparation_tables(calibration), origin_table(calibration)]
    elif header:
        yield [TextTable("Calibration", [("None", "The optics have not been calibrated.")], prose=True)]
