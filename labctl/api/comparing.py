"""`labctl.compare`: several runs or files, each analysed on its own."""

import os
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from calibration.file import Calibration
from labctl.analysis.comparison import Comparison
from labctl.analysis.measurement import Measurement
from labctl.api.loading import is_run, load_each, runs_in
from labctl.base.display import Displayed
from labctl.base.errors import InputError
from labctl.base.options import PathLike
from labctl.base.remarks import Remark
from labctl.base.states import StateLike
from labctl.tables.options import TableOptions

Compared = PathLike | Measurement[Any] | Displayed
"""A run, a folder of runs, a file of counts, or a result that is already at hand."""


def compare(
    sources: PathLike | Iterable[Compared],
    *,
    estimator: str | None = None,
    target: StateLike | None = None,
    calibration: PathLike | Calibration | None = None,
    ideal_optics: bool | None = None,
    **table_options: Any,
) -> Comparison:
    """Set runs, folders of runs, files or results side by side, and test whether their states differ.

    The keywords are those of `labctl.load`. A run that `target` or `estimator` does not suit keeps its own,
    and a run in a folder that cannot be read is left out. The warnings say so.
    """
    given = [sources] if isinstance(sources, str | os.PathLike) else list(sources)
    options = TableOptions.checked(calibration=calibration, ideal_optics=ideal_optics, **table_options)
    parts = [Path(each) if isinstance(each, str | os.PathLike) else _at_hand(each) for each in given]
    named = [each for each in parts if isinstance(each, Path)]
    changed = estimator or target is not None or options.declared(*vars(options))
    if changed and len(named) < len(parts):
        raise InputError(
            "Options cannot change a result that is already worked out. Give the path of its run or file "
            "instead."
        )
    loader = _TolerantLoader(options, estimator, target)
    files = loader.files([path for path in named if not is_run(path)])
    measurements: list[Measurement[Any]] = []
    for part in parts:
        if not isinstance(part, Path):
            measurements.append(part)
        elif is_run(part):
            measurements += loader.runs(part)
        elif part in files:  # a Kwiat conf is not
            measurements.append(files[part])
    if not measurements:
        raise InputError(" ".join(loader.skipped[:1]) or "There is nothing to compare. Give runs or files.")
    if loader.refusal and not loader.suited:
        raise loader.refusal
    return Comparison(measurements, loader.skipped)


def _at_hand(source: object) -> Measurement[Any]:
    measurement = source.measurement if isinstance(source, Displayed) else source
    if not isinstance(measurement, Measurement):
        raise InputError(
            f"Only paths and results can be compared. Pass the {type(source).__name__} to labctl.load first."
        )
    return measurement


class _TolerantLoader:
    """Loads what it can of a mixed lot, and keeps account of the rest."""

    def __init__(self, options: TableOptions, estimator: str | None, target: StateLike | None) -> None:
        self._options, self._changed = options, bool(estimator or target is not None or options.calibration)
        self._load = partial(load_each, options=options, estimator=estimator, target=target)
        self._unsuited: dict[str, list[str]] = {}
        self._unread: list[Remark] = []
        self.suited = False
        """Whether the options could be applied to anything."""
        self.refusal: InputError | None = None
        """Why they first could not."""

    @property
    def skipped(self) -> list[Remark]:
        unsuited = self._unsuited.items()
        return self._unread + [
            Remark("option_unused", f"{', '.join(paths)}: analysed as recorded. {why}")
            for why, paths in unsuited
        ]

    def files(self, paths: list[Path]) -> dict[Path, Measurement[Any]]:
        self.suited |= bool(paths)
        return {each.paths[0]: each for each in self._load(paths)}

    def runs(self, path: Path) -> Iterator[Measurement[Any]]:
        """Yield a run, or the runs in a folder."""
        if not (found := runs_in(path)):
            yield self._run(path)
        for run in found:
            try:
                yield self._run(run)
            except InputError as error:
                self._unread.append(Remark("run_left_out", f"{run} was left out. {error}"))

    def _run(self, path: Path) -> Measurement[Any]:
        try:
            measurement = self._load([path])[0]
            self.suited = True
        except InputError as error:
            if not self._changed:
                raise
            measurement = load_each(
                [path], self._options.model_copy(update={"calibration": None}), None, None
            )[0]
            self.refusal = self.refusal or error
            self._unsuited.setdefault(str(error), []).append(str(path))
        return measurement
