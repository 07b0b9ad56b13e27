"""What a bench's preparation really made, and how to set it."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from calibration.preparation import Preparation
from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.states import StateLike
from labctl.bench.fields import mount_fields
from labctl.bench.model import BenchModel, Fields
from labctl.bench.pointing import REACHED_DEG, setting_axes
from labctl.inference.channels.forms import channel_operators
from labctl.inference.observations import Observations


class PreparationModel:
    """A bench's preparation, calibrated or as declared, with the model of the analyser behind it."""

    def __init__(self, model: BenchModel) -> None:
        table, calibration = model.bench.preparation, model.calibration
        if table is None:
            raise InputError(
                "This bench has no plates to prepare a state with. Describe them in a [preparation] table of "
                "the bench file, as in examples/channel.toml."
            )
        self._model = model
        self.calibration = calibration.preparation if calibration else None
        self.optics = self.calibration.optics if self.calibration else table.optics
        if self.optics.mounts != table.optics.mounts:
            raise InputError(
                "The calibration was made for a preparation with different plates. Calibrate the "
                "preparation again, with labctl calibrate BENCH --preparation."
            )
        self.roles = preparation_roles(self.optics)

    def angles(self, state: Iterable[float], standing_deg: Mapping[str, float]) -> dict[str, float]:
        """Return the mount readings by role that come nearest to a Bloch vector's direction."""
        near = tuple(standing_deg.get(name, 0.0) for name in self.roles)
        return dict(zip(self.roles, self.optics.angles(state, near), strict=True))

    def angles_for(self, state: StateLike | float, standing_deg: Mapping[str, float]) -> dict[str, float]:
        """Do the same for a state as a user writes it. One that the plates cannot make is refused."""
        try:
            (wanted,) = setting_axes(state, 1)
        except InputError:
            wanted = None
        if wanted is None:
            raise InputError(
                f"{state!r} is not a state that plates can prepare. Give H, V, D, A, R or L, an angle of "
                "linear polarization such as 22.5, or a Bloch vector of length 1 such as 0.6,0,0.8."
            )
        if not self.reaches(wanted):
            raise InputError(
                f"The preparation cannot turn its input into {state!r}. To reach every state it needs linear "
                "light, a half-wave plate and a quarter-wave plate."
            )
        return self.angles(wanted, standing_deg)

    def reaches(self, direction: Floats) -> bool:
        """Return whether the plates can come close to a unit vector."""
        made = np.array(self.optics.state(*self.optics.angles(direction)))
        return bool(made @ direction > np.linalg.norm(made) * math.cos(math.radians(REACHED_DEG)))

    def state(self, angles_deg: Mapping[str, float]) -> list[float]:
        """Return the Bloch vector that is prepared at these mount readings."""
        return list(self.optics.state(*(angles_deg[name] for name in self.roles)))

    def readings_deg(self, trials: Fields) -> list[Floats]:
        """Return the angles that were read back from each mount."""
        names = [mount_fields(role, 1)[1] for role in self.roles]
        if np.size(trials["seconds"]) and (
            lacking := [n for n in names if not np.isfinite(trials.get(n, np.nan)).all()]
        ):
            raise InputError(f"A trial in the journal has no {lacking[0]}. Restore the file.")
        return [np.atleast_1d(trials.get(name, np.empty(0))) for name in names]

    def inputs(self, trials: Fields) -> Floats:
        """Return the (trials, 3) Bloch vectors that were prepared."""
        return self.optics.states(*self.readings_deg(trials))

    def observations(self, trials: Fields) -> Observations:
        """Return the trials as observations of the Choi state of what lies before the analyser."""
        return _of_channel(self.inputs(trials), self._model.observations(trials))

    def perturbed(self, trials: Fields) -> Iterator[Observations]:
        """Yield those observations again for each one-sigma error of the calibration.

        The preparation was calibrated through the analyser, so an error of the analyser moves both.
        """
        readings_deg, calibration = self.readings_deg(trials), self._model.calibration
        own, following = [], []
        if calibration and self.calibration:
            arm = calibration.arms[0]
            own = self.calibration.perturbed()
            following = [self.calibration.following(arm.analyser, other) for other in arm.perturbed()]
        preparations = itertools.chain(following, itertools.repeat(self.optics))
        for data, optics in zip(self._model.perturbed(trials), preparations, strict=False):
            yield _of_channel(optics.states(*readings_deg), data)
        data = self._model.observations(trials)
        yield from (_of_channel(optics.states(*readings_deg), data) for optics in own)

    def scattered(self, trials: Fields) -> Iterator[Observations]:
        """Do the same for what the analyser's calibration found not to repeat, such as landing errors."""
        inputs = self.inputs(trials)
        return (_of_channel(inputs, data) for data in self._model.scattered(trials))


def preparation_roles(optics: Preparation) -> list[str]:
    """Return the roles of a preparation's mounts, in the order in which its angles are listed."""
    return [f"preparation.{name}" for name in optics.mounts]


def _of_channel(inputs: Floats, data: Observations) -> Observations:
    return data._replace(operators=channel_operators(inputs, data.operators))
