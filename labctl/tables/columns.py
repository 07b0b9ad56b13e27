"""Turn a sheet with named columns into a table of counts."""

import sys
from collections.abc import Mapping

import numpy as np

from calibration.analyser import Analyser
from calibration.detectors import live_fraction
from calibration.file import DRY_RUN_WARNING, Calibration
from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.pauli import pair_operators, port_operators
from labctl.inference.observations import Observations, observe
from labctl.tables.accidentals import with_accidentals
from labctl.tables.angles import by_arm, lone_elements
from labctl.tables.arrangement import arrange
from labctl.tables.counts import Counts, read_counts
from labctl.tables.guesses import repeat_blank_cells
from labctl.tables.interpretation import describe_reading, unused_column_notes
from labctl.tables.measurements import read_measurements
from labctl.tables.numbers import parse_real
from labctl.tables.options import TableOptions
from labctl.tables.scans import find_scan
from labctl.tables.sheet import Sheet
from labctl.tables.table import PORT_SIGNS, Table, ideal_operators


def table_from_columns(sheet: Sheet, options: TableOptions) -> Table:
    """Read a sheet's settings and counts, through the calibration if the options hold one."""
    roles = arrange(sheet, options)
    measured = read_measurements(roles, options)
    scan = find_scan(roles, measured.angles_deg) if measured.angles_deg else None
    counts = read_counts(roles, measured.axes.shape[1], options)
    counts = with_accidentals(counts, roles, options, measured.axes, scan)
    remarks = sheet.texts(roles.column("label")) if "label" in roles else []
    notes = [*sheet.notes, *roles.notes, *measured.notes, *counts.notes]
    notes += unused_column_notes(roles, measured.axes)
    notes += options.idle(f"{sheet.path.name} is not a Kwiat file", "singles_order")
    warnings = measured.warnings + counts.warnings
    if options.calibration and measured.angles_deg:
        observations, *perturbed = (
            _through(analysers, measured.angles_deg, counts, sheet)
            for analysers in _analysers(options.calibration)
        )
        notes += _detector_notes(options.calibration, counts, sheet.path.name)
        warnings += _calibration_warnings(options.calibration, counts)
    else:
        ideal = ideal_operators(measured.axes)
        operators = ideal[:, : counts.counts.shape[1]] if counts.response is None else counts.response @ ideal
        observations, perturbed = _observe(counts, operators), []
    reading = [describe_reading(roles, measured, is_scan=bool(scan and scan.is_linear))]
    return Table(
        observations,
        measured.axes,
        measured.labels,
        counts.seconds,
        perturbed,
        notes,
        warnings,
        reading,
        scan,
        remarks,
        counts.window,
        lone=lone_elements(roles, measured.axes),
    )


def select_rows(sheet: Sheet, options: TableOptions) -> None:
    """Drop the rows that ``--where`` does not ask for."""
    rows = len(sheet)
    chosen = {sheet.column(name): wanted for name, wanted in options.where.items()}
    for column in chosen:
        repeat_blank_cells(sheet, column)
    for column, wanted in chosen.items():
        matches = _holds(sheet, column, wanted)
        if not any(matches):
            values = ", ".join(repr(text[:40]) for text in list(dict.fromkeys(sheet.texts(column)))[:10])
            raise InputError(
                f"{sheet.path}, column {sheet.title(column)}: --where leaves no row with {wanted!r}. "
                f"Choose among {values}."
            )
        sheet.keep(matches)
    if not sheet.is_whole:
        sheet.notes.append(f"--where kept {len(sheet):,} of the {rows:,} rows of {sheet.path.name}.")


def _holds(sheet: Sheet, column: int, wanted: str) -> list[bool]:
    """Say which rows hold a value. Rounding is forgiven, but a long serial number must match to the end."""
    number, texts = parse_real(wanted, "point"), sheet.texts(column)
    too_long = wanted.isdecimal() and len(wanted) > sys.float_info.dig
    if number is None or too_long or not (sheet.is_numeric(column) and all(texts)):
        return [text.casefold() == wanted.casefold() for text in texts]
    values: list[float] = sheet.numbers(column).tolist()
    if wanted in texts:  # copied from the file, whose decimal mark may be a comma
        number = values[texts.index(wanted)]
    return [abs(value - number) <= min(1e-9 * abs(number), 1e-6) for value in values]


def _detector_notes(calibration: Calibration, counts: Counts, name: str) -> list[str]:
    """Say what became of the calibration's dark counts and dead times."""
    flawed = any(any(arm.analyser.dark_hz + arm.analyser.dead_time_ns) for arm in calibration.arms)
    if not flawed or counts.metered or counts.variance.any():
        return []
    left_out = "so the calibration's dark counts and dead time were left out"
    if len(calibration.arms) == 2:
        return [f"{name} holds coincidences, {left_out}."]
    if not _are_raw_singles(counts):
        return [f"{name} has its own background or exposure, {left_out}."]
    if counts.seconds is None:
        return [f"{name} has no counting times, {left_out}. Give --seconds."]
    return [
        f"The counts in {name} were taken as singles, with the calibration's dark counts and dead time. "
        "For heralded counts, add a background column."
    ]


def _calibration_warnings(calibration: Calibration, counts: Counts) -> list[str]:
    """Warn as a run would, as far as a table tells what measured it."""
    counted = counts.exposure.any(axis=0)
    signs = PORT_SIGNS[len(calibration.arms)][np.flatnonzero(counted)]
    detectors = [2 if (arm < 0).any() else 1 for arm in signs.T]
    return calibration.missing_detectors(detectors) + [DRY_RUN_WARNING] * calibration.simulated


def _analysers(calibration: Calibration) -> list[list[Analyser]]:
    """List the arms as calibrated, and then with one of them displaced in each uncertain direction."""
    best = [arm.analyser for arm in calibration.arms]
    return [best] + [
        [*best[:index], displaced, *best[index + 1 :]]
        for index, arm in enumerate(calibration.arms)
        for displaced in arm.perturbed()
    ]


def _through(
    analysers: list[Analyser], angles_deg: Mapping[str, Floats], counts: Counts, sheet: Sheet
) -> Observations:
    ports = counts.counts.shape[1]
    first, *second = map(_arm_operators, analysers, by_arm(angles_deg))
    if second:
        return _observe(counts, pair_operators(first, second[0])[:, :ports])
    if counts.seconds is not None and _are_raw_singles(counts):
        seconds = counts.seconds[:, None]
        dead_time_ns = np.array(analysers[0].dead_time_ns[:ports])
        live = live_fraction(counts.counts, np.where(seconds > 0, seconds, 1.0), dead_time_ns)
        for index in np.argwhere(live <= 0)[:1, 0]:
            raise InputError(
                f"{sheet.path}, row {sheet.row_numbers[index]}: the calibration's dead time does not allow "
                "so many counts. Check the counting time and its unit."
            )
        dark = np.array(analysers[0].dark_hz[:ports]) * seconds * live * (counts.exposure > 0)
        counts = counts._replace(exposure=counts.exposure * live, background=dark)
    return _observe(counts, first[:, :ports])


def _arm_operators(analyser: Analyser, angles_deg: Mapping[str, Floats]) -> Floats:
    readings_deg = [angles_deg[name] for name in analyser.mounts]
    couplings = np.column_stack(analyser.couplings(*readings_deg))
    return np.asarray(port_operators(analyser.axes(*readings_deg), analyser.ports) * couplings[..., None])


def _are_raw_singles(counts: Counts) -> bool:
    """Say whether dark counts and dead time are left to us: the table has no model of its detectors."""
    implied = 1.0 if counts.seconds is None else counts.seconds[:, None]
    own_exposure = np.any((counts.exposure != implied) & (counts.exposure > 0))
    return counts.background is None and not own_exposure and not counts.variance.any()


def _observe(counts: Counts, operators: Floats) -> Observations:
    background = 0.0 if counts.background is None else counts.background
    return observe(
        counts.counts, operators, exposure=counts.exposure, background=background, variance=counts.variance
    )
