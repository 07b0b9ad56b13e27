"""Work out the result of a table of counts."""

from collections.abc import Sequence
from pathlib import Path

from labctl.analysis.measurement import Measurement
from labctl.analysis.result import Result
from labctl.errors import InputError
from labctl.inference.estimate import Estimate, check_estimator
from labctl.inference.likelihood import photons_seen
from labctl.states import StateLike, parse_state
from labctl.tables.flat import flat_columns
from labctl.tables.options import TableOptions
from labctl.tables.table import Table


def analyse_table(
    table: Table,
    paths: Sequence[Path],
    options: TableOptions,
    estimator: str | None = None,
    target: StateLike | None = None,
) -> Measurement:
    """Return the measurement that a table makes. If it determines no state, its result says why."""
    trials, arms, _ = table.axes.shape
    estimator = check_estimator(estimator or "mle")
    if target is not None:
        parse_state(target, arms)
    estimate: Estimate | InputError
    try:
        estimate = Estimate(table.observations, estimator, table.perturbed)
    except InputError as undetermined:
        # A wrong convention or a column that went unread is the usual cause.
        estimate = InputError(" ".join([str(undetermined), *table.notes]))
    calibrated = options.calibration.arms if options.calibration else ()
    result = Result(
        estimate,
        trials=trials,
        photons=photons_seen(table.observations),
        analysers=options.analysers(arms),
        target=target,
        warnings=table.warnings + [f"Calibration: {each}" for arm in calibrated for each in arm.warnings],
        notes=list(dict.fromkeys([*table.notes, *(note for arm in calibrated for note in arm.assumptions)])),
    )
    return Measurement(
        result,
        flat_columns(table),
        table.observations,
        table.axes,
        tuple(paths),
        table.labels,
        calibration=options.calibration,
    )
