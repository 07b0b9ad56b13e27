"""Work out the result of a table of counts."""

from collections.abc import Sequence
from pathlib import Path

from labctl.analysis.checks import assumptions_of, warnings_of
from labctl.analysis.measurement import Measurement
from labctl.analysis.result import Result
from labctl.base.errors import InputError
from labctl.base.states import StateLike, parse_state
from labctl.inference.estimate import Estimate, check_estimator
from labctl.inference.likelihood import photons_seen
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
    result = Result(
        estimate,
        trials=trials,
        photons=photons_seen(table.observations),
        analysers=options.analysers(arms),
        target=target,
        warnings=table.warnings + warnings_of(options.calibration),
        notes=[*dict.fromkeys(table.notes), *assumptions_of(options.calibration)],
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
