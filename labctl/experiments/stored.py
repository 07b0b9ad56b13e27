"""Work out the result of a stored run, whichever experiment made it."""

from typing import Any

from labctl.analysis.measurement import Measurement
from labctl.base.errors import InputError
from labctl.base.options import flag
from labctl.experiments import find_experiment
from labctl.records.run import Run


def analyse_run(run: Run, **changes: Any) -> Measurement[Any]:
    """Return a run's trials with their result. `changes` replace its options, unless they are None."""
    experiment = find_experiment(run.header.experiment)
    options = run.header.options_as(experiment.options_model)
    changes = {name: value for name, value in changes.items() if value is not None}
    replaceable = experiment.options_model.model_fields.keys() & experiment.open_to_analysis
    idle = [name for name in changes if name not in replaceable]
    if not experiment.uses_calibration and run.model.calibration:
        idle.append("calibration")
    if idle:
        raise InputError(f"{flag(idle[0])} does not apply to a run of {experiment.name}.")
    measurement: Measurement[Any] = experiment.analyse(run, options.model_copy(update=changes)).measurement
    return measurement
