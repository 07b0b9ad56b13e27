"""A study's folder. `study.json` holds what was asked and the tallies so far, and is replaced as a whole."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from labctl.base.errors import InputError, RunError
from labctl.base.text import read_text
from labctl.base.version import __version__
from labctl.records import disk
from labctl.records.folder import RunFolder
from labctl.studies.case import Case
from labctl.studies.tally import Tally

FORMAT = "labctl-study"


class StudyFolder:
    """The folder `out`. If that is True, it is named after the study, so that a repeat finds it again."""

    def __init__(self, out: str | os.PathLike[str] | bool, cases: Sequence[Case]) -> None:
        plan = json.dumps(_plan(cases))
        self._plan = json.loads(plan)
        name = hashlib.sha256(plan.encode()).hexdigest()[:10]
        self.path = Path("studies", name) if isinstance(out, bool) else Path(out)
        self._file = self.path / "study.json"

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Make the folder if need be, and be the only process that writes to it."""
        leftovers = {self._file.with_suffix(".partial").name, "run.lock"}  # of a study killed at its start
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make {self.path}: {error.strerror}. Choose another --out.") from None
        if not self._file.exists() and {each.name for each in self.path.iterdir()} - leftovers:
            raise InputError(f"{self.path} holds something other than a study. Choose another --out.")
        with RunFolder(self.path).lock():
            if not self._file.exists():
                self.write_tallies({})
            yield

    def read_tallies(self) -> dict[str, Tally]:
        """Return the tallies by the keys of their cases, if the folder is this study's."""
        try:
            content = json.loads(read_text(self._file))
            changed = [name for name, value in self._plan.items() if content["plan"][name] != value]
            tallies = {key: Tally.from_dict(each) for key, each in content["tallies"].items()}
        except (ValueError, KeyError, TypeError, IndexError, AttributeError):
            raise InputError(f"{self._file} is not a study that can go on. Choose another --out.") from None
        if changed:
            raise InputError(
                f"{self.path} holds a study that differs in its {' and '.join(changed)}. "
                "Repeat that one's command to continue it, or choose another --out."
            )
        return tallies

    def write_tallies(self, tallies: Mapping[str, Tally]) -> None:
        """Save the progress."""
        saved = {key: tally.to_dict() for key, tally in tallies.items()}
        try:
            disk.replace_json(self._file, {"format": FORMAT, "plan": self._plan, "tallies": saved})
        except OSError as error:
            raise RunError(f"{disk.write_failure(self._file, error)}, then repeat the command.") from None


def _plan(cases: Sequence[Case]) -> dict[str, Any]:
    """Return everything that the numbers depend on."""
    bench, calibration = cases[0].bench, cases[0].calibration
    return {
        "labctl version": __version__,
        "designs": {case.contender.label: case.contender.fingerprint() for case in cases},
        "states": {case.states.label: case.states.bloch for case in cases},
        "photons": sorted({case.photons for case in cases}),
        "runs": list(dict.fromkeys(case.runs for case in cases)),
        "seed": cases[0].seed,
        "bench": bench and bench.model_dump(mode="json", exclude={"calibration"}, exclude_unset=True),
        "calibration": calibration and hashlib.sha256(json.dumps(calibration.to_dict()).encode()).hexdigest(),
    }
