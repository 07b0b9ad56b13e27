"""Turn a sheet with named columns into a table of counts."""

import math
import re
from collections.abc import Mapping

import numpy as np

from calibration.analyser import Analyser
from calibration.detectors import live_fraction
from calibration.file import DRY_RUN_WARNING, Calibration
from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.pauli import pair_operators, port_operators
from labctl.inference.observations import Observations, observe
from labctl.tables.counts import Counts, read_counts
from labctl.tables.measurements import plate_axes, read_measurements
from labctl.tables.names import parse_name
from labctl.tables.numbers import parse_real
from labctl.tables.options import TableOptions
from labctl.tables.roles import Roles
from labctl.tables.sheet import Sheet
from labctl.tables.table import PORT_SIGNS, Table, ideal_operators
from labctl.tables.wide import stack_settings

_BACKGROUND = re.compile("dark|accidental|bkg|bg$|acc$")


def table_from_columns(sheet: Sheet, options: TableOptions) -> Table:
    """Read a sheet's settings and counts, through the calibration if the options hold one."""
    roles = _roles(sheet, options.columns)
    notes = list(sheet.notes)
    measured = read_measurements(roles, options)
    arms = measured.axes.shape[1]
    counts = read_counts(roles, arms, options)
    notes += roles.notes + measured.notes + counts.notes + _unused_notes(roles, measured.axes)
    notes += options.idle(f"{sheet.path.name} is not a Kwiat file", "window_ns", "singles_order")
    if not options.calibration or measured.angles_deg is None:
        ideal = ideal_operators(measured.axes)
        operators = ideal[:, : counts.counts.shape[1]] if counts.response is None else counts.response @ ideal
        observations = _observe(counts, operators)
        return Table(observations, measured.axes, measured.labels, counts.seconds, [], notes, counts.warnings)

    observations, *perturbed = (
        _through(analysers, measured.angles_deg, counts, sheet)
        for analysers in _analysers(options.calibration)
    )
    notes += _detector_notes(options.calibration, counts, sheet.path.name)
    warnings = counts.warnings + _calibration_warnings(options.calibration, counts)
    return Table(observations, measured.axes, measured.labels, counts.seconds, perturbed, notes, warnings)


def select_rows(sheet: Sheet, options: TableOptions) -> None:
    """Drop the rows that ``--where`` does not ask for."""
    for name, wanted in options.where.items():
        column = sheet.column(name)
        number = parse_real(wanted, "point")
        if number is not None and sheet.is_numeric(column):
            matches = [math.isclose(value, number) for value in sheet.numbers(column)]
        else:
            matches = [text.casefold() == wanted.casefold() for text in sheet.texts(column)]
        if not any(matches):
            values = ", ".join(repr(text[:40]) for text in list(dict.fromkeys(sheet.texts(column)))[:10])
            raise InputError(
                f"{sheet.path}, column {sheet.title(column)}: --where leaves no row with {wanted!r}. "
                f"Choose among {values}."
            )
        sheet.keep(matches)


def _roles(sheet: Sheet, declared: Mapping[str, str]) -> Roles:
    if not declared and not any(sheet.names):
        columns = sheet.filled_columns
        if len(columns) == 2 and not sheet.is_numeric(columns[0]):
            declared = {"setting": str(columns[0] + 1), "counts": str(columns[1] + 1)}
    roles = Roles(sheet, declared)
    # Stacking moves the columns, so those that were declared go by their names from there on.
    named = {role: name and (sheet.names[sheet.column(name)] or name) for role, name in declared.items()}
    return Roles(sheet, named) if stack_settings(roles) else roles


def _unused_notes(roles: Roles, axes: Floats) -> list[str]:
    """Point out columns that look as if they belong in the model, or tell several samples apart."""
    sheet, notes = roles.sheet, []
    repeated = len(np.unique(axes.round(2).reshape(len(axes), -1) + 0.0, axis=0)) <= len(axes) / 2
    for column in (column for column in sheet.filled_columns if column not in roles.used):
        place = f"{sheet.path.name}, column {sheet.title(column)}"
        if sheet.is_numeric(column):
            if _BACKGROUND.match(parse_name(sheet.names[column]).key) and "background" not in roles.declared:
                option = roles.suggest("background", column)
                notes.append(f"{place} was not used. To put it in the model, give {option}.")
        elif repeated and 1 < len(set(sheet.texts(column))) <= len(sheet) / 3:
            notes.append(f"{place} may tell different states apart, but all rows were pooled. See --where.")
    return notes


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


def _through(analysers: list[Analyser], angles_deg: Floats, counts: Counts, sheet: Sheet) -> Observations:
    axes, ports = plate_axes(analysers, angles_deg), counts.counts.shape[1]
    first, *second = (port_operators(axes[:, index], arm.ports) for index, arm in enumerate(analysers))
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
