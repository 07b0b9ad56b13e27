"""One curve of a study: a design, the true states, the photon numbers and the bench."""

import hashlib
import inspect
import marshal
import zlib
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

from calibration.file import Calibration
from labctl.bench.description import Bench
from labctl.designs.own import DesignFile, fresh_copy
from labctl.studies.ensembles import Ensemble

_PHOTONS_IN_A_BATCH = 50_000
_BATCHES_WANTED = 200


@dataclass(frozen=True)
class Contender:
    """A design under study: a built-in one's name, a `DesignFile`, or a user's class or object."""

    label: str
    design: Any

    def fresh(self, rng: np.random.Generator) -> Any:
        """Return what `make_design` takes, with no memory of another run."""
        if isinstance(self.design, str):
            return self.design
        return fresh_copy(self.design.load() if isinstance(self.design, DesignFile) else self.design, rng)

    def fingerprint(self) -> str:
        """Return text that changes when a user edits the design, so that old runs are not mixed with new."""
        design = self.design
        if isinstance(design, str):
            return design
        if isinstance(design, DesignFile):
            return hashlib.sha256(design.source.encode()).hexdigest()
        kind = design if isinstance(design, type) else type(design)
        try:
            code = inspect.getsource(kind).encode()
        except (OSError, TypeError):  # typed at a prompt
            methods = [each.__code__ for each in vars(kind).values() if inspect.isfunction(each)]
            code = marshal.dumps([each.replace(co_filename="") for each in methods], 2)
        held = {} if design is kind else getattr(self.fresh(np.random.default_rng(0)), "__dict__", {})
        return hashlib.sha256(code + cloudpickle.dumps(held)).hexdigest()


@dataclass(frozen=True)
class Case:
    """All that a worker needs. Without a bench it is the paper's scheme, a new axis for every photon."""

    contender: Contender
    states: Ensemble
    photons: tuple[int, ...]
    """The rungs at which the loss is taken, rising."""
    runs: int
    seed: int
    bench: Bench | None = None
    calibration: Calibration | None = None
    stage: str = ""
    """Cases that differ in this share no random numbers."""
    kept_axes: int = 0
    """For how many runs to keep the axis measured at each rung."""

    @property
    def key(self) -> str:
        """A name that no other case of the study has."""
        return f"{self.contender.label} on {self.states.label} {self.stage}".strip()

    @property
    def batch_runs(self) -> int:
        """Runs in one task. It must not depend on the workers, or the numbers would."""
        least = 1 if self.bench else max(_PHOTONS_IN_A_BATCH // max(self.photons[-1], 100), 1)
        return min(max(self.runs // _BATCHES_WANTED, least), 20 * least)

    @property
    def work_per_run(self) -> int:
        """A run's cost, relative to that of the study's other cases."""
        return len(self.photons) if self.bench else self.photons[-1]

    def generators(self, first_run: int) -> list[np.random.Generator]:
        """Return a batch's generators of states, outcomes and choices. All designs get the same states."""
        stream = zlib.crc32(f"{self.states.label} {self.stage}".encode())
        return np.random.default_rng([self.seed, stream, first_run]).spawn(3)
