"""The jobs that a bench can do. Each chooses its settings and says when to stop.

One line here gives an experiment its command, and lets its runs be resumed, analysed and reported.
"""

from typing import TYPE_CHECKING, NamedTuple

from labctl.base.errors import InputError
from labctl.base.own_packages import resolve_name

if TYPE_CHECKING:
    from labctl.lab.experiment import AnyExperiment


class Entry(NamedTuple):
    """Where an experiment is, so that it is imported only when it is used."""

    place: str
    """The module and the class, as "module:Class"."""
    summary: str = ""
    """What its command does. Without it, the experiment has a command that is written by hand."""


EXPERIMENTS = {
    "tomography": Entry("labctl.experiments.tomography.experiment:Tomography"),
    "calibration": Entry("labctl.experiments.calibration_sweep.experiment:CalibrationSweep"),
    "preparation": Entry("labctl.experiments.preparation_sweep:PreparationSweep"),
    "process": Entry(
        "labctl.experiments.process.experiment:Process",
        "Measure what a sample or fibre does, by process tomography.",
    ),
    "monitor": Entry("labctl.experiments.monitor:Monitor", "Show live count rates, for aligning."),
    "scan": Entry("labctl.experiments.scan:Scan", "Measure polarization fringes, and fit their visibility."),
    "bell": Entry("labctl.experiments.bell:BellTest"),
    "track": Entry("labctl.experiments.track.experiment:Track", "Follow a changing state."),
    "compensate": Entry(
        "labctl.experiments.compensate.experiment:Compensate",
        "Turn waveplates to undo a fibre's change of the polarization.",
    ),
    "delays": Entry("labctl.experiments.delays:FindDelays"),
}


def find_experiment(name: str) -> "AnyExperiment":
    """Return the experiment of that name. Only this table decides what is imported, never a run's files."""
    if name not in EXPERIMENTS:
        raise InputError(
            f"This labctl has no experiment called {name!r}, only {', '.join(EXPERIMENTS)}. If a newer "
            "version made the run, upgrade labctl."
        )
    experiment: AnyExperiment = resolve_name(EXPERIMENTS[name].place)
    return experiment
