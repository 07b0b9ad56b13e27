"""The plates of a bench that a run turns: their names, and what the bench file says of them."""

from collections.abc import Mapping
from typing import cast

import numpy as np

from calibration.elements import Plate
from labctl.base.arrays import Floats
from labctl.bench.description import Bench
from labctl.bench.fields import mount_fields
from labctl.bench.instruments import role
from labctl.bench.model import Fields
from labctl.inference.compensation.plates import Plates
from labctl.inference.quantities import correlations
from labctl.records.journal import Trial

_PLATES_FOR_ANY_ROTATION = 3
_CONSTANTS = ("zero_deg", "retardance_deg", "sense")


def compensated_arms(bench: Bench) -> list[int]:
    """Return the arms that have a compensator, counted from 0."""
    return [index for index, arm in enumerate(bench.arm) if arm.compensator]


def turned_arms(bench: Bench, target: Floats) -> list[int]:
    """Return the arms to turn. To a Bell state, a rotation of either photon is all the same."""
    arms = compensated_arms(bench)
    if len(arms) == 2 and np.ptp(np.linalg.svd(correlations(target), compute_uv=False)) < 1e-6:
        able = [arm for arm in arms if len(bench.arm[arm].compensator) >= _PLATES_FOR_ANY_ROTATION]
        return able[:1] or arms
    return arms


class Compensator:
    """Translates between the mounts' roles and degrees, and arrays in radians."""

    def __init__(self, bench: Bench, arms: list[int]) -> None:
        mounts = [(arm, *each) for arm in arms for each in bench.arm[arm].compensator_mounts.items()]
        self.arms = arms
        self.roles = [role(arm, name) for arm, name, _ in mounts]
        declared = [cast(Plate, mount.holding(mount.plate)) for *_, mount in mounts]
        self.nominal = Plates(
            len(bench.arm),
            tuple(arm for arm, *_ in mounts),
            np.radians([each.zero_deg for each in declared] + [each.retardance_deg for each in declared]),
            np.array([each.sense for each in declared], dtype=float),
        )
        fields = [mount_fields(name, len(bench.arm)) for name in self.roles]
        self.commanded_fields, self._read_back = zip(*fields, strict=True)
        self.constant_fields = [
            f"estimate_{name.removesuffix('_deg')}_{kind}" for kind in _CONSTANTS for name in self._read_back
        ]

    def standing(self, angles_deg: Mapping[str, float]) -> Floats:
        """Return the readings among some angles by role."""
        return np.radians([angles_deg[name] for name in self.roles])

    def readings(self, trial: Fields) -> Floats:
        """Return the readings during a trial, or a column of them for each of many."""
        return np.radians([trial[name] for name in self._read_back])

    def angles_deg(self, readings: Floats, centred: bool = False) -> dict[str, float]:
        """Return readings by role. One that leaves the dial comes back by half a turn, the shorter way.

        If they are `centred`, they stay a quarter of a turn from its ends, with room to follow a drift.
        """
        degrees = np.degrees(readings)
        inside = np.where(degrees < 0, degrees % 180, np.where(degrees >= 360, degrees % 180 + 180, degrees))
        return dict(zip(self.roles, ((degrees - 90) % 180 + 90 if centred else inside).tolist(), strict=True))

    def fields_of(self, plates: Plates) -> Trial:
        """Return what has been learnt of the plates, as fields of the journal."""
        values = np.append(np.degrees(plates.constants), plates.senses).round(4)
        return dict(zip(self.constant_fields, values.tolist(), strict=True))

    def plates_in(self, trial: Trial) -> Plates:
        """Undo `fields_of`."""
        values, count = np.array([trial[name] for name in self.constant_fields]), len(self.roles)
        return self.nominal._replace(constants=np.radians(values[:-count]), senses=values[-count:])
