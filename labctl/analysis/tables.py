"""Work out the result of a table of counts: a state, a Bell test's S, or the fringes of a scan."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from calibration.elements import ElementName
from labctl.analysis.bell import BellResult, analyse_bell_test, doubt_correction_of_s
from labctl.analysis.checks import assumptions_of, warnings_of
from labctl.analysis.fringes import ScanResult, analyse_scan, doubt_correction_of_fringes
from labctl.analysis.measurement import Measurement
from labctl.analysis.partial_result import result_of
from labctl.analysis.window_doubts import WindowDoubts
from labctl.base.errors import InputError
from labctl.base.states import StateLike, parse_state
from labctl.inference.chsh import find_choices, gather_cells
from labctl.inference.completeness import is_complete
from labctl.inference.estimate import Estimate, check_estimator
from labctl.inference.likelihood import photons_seen
from labctl.inference.sight import Sight
from labctl.tables.flat import trial_columns
from labctl.tables.linear import linear_arms
from labctl.tables.options import TableOptions
from labctl.tables.table import PORTS, Table

_NO_QWP = "If the bench has no QWP, give --linear to get the part of the state that these settings measure."
_HALF_A_BELL_TEST = 8  # pairs of outcomes: as many as two coarse fringes have


def analyse_table(
    table: Table,
    paths: Sequence[Path],
    options: TableOptions,
    estimator: str | None = None,
    target: StateLike | None = None,
) -> Measurement[Any]:
    """Return the measurement that a table makes. If it gives no result, it has a `Result` that says why."""
    estimator = check_estimator(estimator or "mle")
    if table.window and table.window.relative_std:
        wider = table.observations.with_background_times(1 + table.window.relative_std)
        table = replace(table, perturbed=[*table.perturbed, wider])
    warnings = table.warnings + warnings_of(options.calibration)
    notes = [*table.reading, *dict.fromkeys(table.notes), *assumptions_of(options.calibration)]
    lone = _lone_elements(table, options)
    found: Estimate | BellResult | ScanResult | InputError
    try:
        found = _bell_test(table) or _state_or_scan(table, estimator, lone)
    except InputError as undetermined:
        # A wrong convention or a column that went unread is the usual cause.
        hint = [_NO_QWP] if not lone and _would_be_partial(table) else []
        found = InputError(" ".join([str(undetermined), *hint, *table.reading, *table.notes]))
    trials, arms, _ = table.axes.shape
    result: Any = found
    if isinstance(found, BellResult | ScanResult):
        found.warnings[:0], found.notes[:0] = warnings, notes
        doubts = WindowDoubts(table.window) if table.window else None
        if isinstance(found, BellResult):
            doubt_correction_of_s(found, doubts)
        else:
            doubt_correction_of_fringes(found, doubts)
        if target is not None:
            found.notes.append("--target has no effect: these settings determine no state.")
    else:
        if target is not None:
            parse_state(target, arms)
        analysers = options.analysers(arms)
        for arm, element in () if options.calibration else lone.items():
            analysers[arm] = options.analyser([element])
        result = result_of(
            found,
            trials=trials,
            photons=photons_seen(table.observations),
            analysers=analysers,
            target=target,
            window=table.window,
            calibration=options.calibration,
            warnings=warnings,
            notes=notes,
        )
    return Measurement(
        result,
        trial_columns(table, as_scan=isinstance(found, ScanResult)),
        table.observations,
        table.axes,
        tuple(paths),
        table.labels,
        calibration=options.calibration,
    )


def _bell_test(table: Table) -> BellResult | None:
    """Return the result of a table with two bases in each arm, if it is meant as a Bell test."""
    choices = find_choices(table.axes) if table.axes.shape[1] == 2 else None
    if choices is None:
        return None
    counted = np.count_nonzero(gather_cells(table.observations, table.axes, choices).exposure)
    # Among H, V, D, A, R and L alone, such rows are more likely an unfinished tomography, or four fringes.
    only_named_states = np.all(np.abs(table.axes).max(axis=2) > 0.99)
    if counted <= _HALF_A_BELL_TEST or (only_named_states and counted < 16):
        return None
    result = analyse_bell_test(table.observations, table.axes, choices, perturbed=table.perturbed)
    return None if only_named_states and not result.violates else result


def _lone_elements(table: Table, options: TableOptions) -> dict[int, ElementName]:
    """Return the one turning element of each arm that has no QWP, by its columns or by `--linear`."""
    shown = table.lone.by_arm if table.lone else {}
    return {arm: shown.get(arm, "hwp") for arm in linear_arms(table.axes) if arm in shown or options.linear}


def _sight(table: Table, linear: Collection[int]) -> Sight | None:
    return Sight(tuple(arm in linear for arm in range(table.axes.shape[1]))) if linear else None


def _would_be_partial(table: Table) -> bool:
    sight = _sight(table, linear_arms(table.axes))
    return sight is not None and is_complete(table.observations, sight)


def _state_or_scan(table: Table, estimator: str, lone: Collection[int]) -> Estimate | ScanResult:
    scan, data = table.scan, table.observations
    if scan is None or not scan.is_linear:
        try:
            return Estimate(data, estimator, table.perturbed, _sight(table, lone))
        except InputError:
            if scan is None:
                raise
    ports, perturbed = PORTS[table.axes.shape[1]], [(each, scan.angles_deg) for each in table.perturbed]
    return analyse_scan(
        data, scan.angles_deg, scan.element, fixed=scan.fixed, ports=ports, perturbed=perturbed
    )
