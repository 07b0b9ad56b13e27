"""`labctl.delays`: on a bench, or in a file of time tags."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from labctl.analysis.delays.result import PLOT_NAME, Delays
from labctl.analysis.delays.tag_files import file_histograms
from labctl.api.commands import one_job
from labctl.api.watching import ShowProgress
from labctl.api.workbench import PathLike
from labctl.base.errors import InputError, Interrupted
from labctl.base.states import StateLike
from labctl.bench.file import BenchSource
from labctl.experiments.delays import DelaysOptions
from labctl.records.histograms import DEFAULT_RANGE_NS
from labctl.records.options import flag

_IMAGES = (".png", ".pdf", ".svg")


def delays(
    bench: BenchSource,
    *,
    range_ns: float | None = None,
    channels: Sequence[int] | str | None = None,
    seconds: float | str | None = None,
    dry_run: bool = False,
    state: StateLike | None = None,
    seed: int | None = None,
    out: PathLike | None = None,
    label: str | None = None,
    note: str | None = None,
    progress: ShowProgress = False,
    watch: bool = False,
) -> Delays:
    """Find the coincidence peaks, the best window and the pump's rate, on a bench or in a file of time tags.

    For a bench, `out` is the run's folder. For a file it is the plot or its folder, and `channels` chooses
    among the file's. Ctrl-C on a bench returns the result so far.
    """
    if isinstance(bench, str | os.PathLike) and not _is_bench_file(Path(bench)):
        for_bench = {"seconds": seconds, "state": state, "seed": seed, "label": label, "note": note}
        for name, value in (for_bench | {"dry_run": dry_run or None, "watch": watch or None}).items():
            if value is not None:
                raise InputError(
                    f"{flag(name)} is for a bench, and {bench} is not a bench file. Leave it out."
                )
        return _in_file(Path(bench), range_ns, channels, None if out is None else Path(out))
    if channels is not None:
        raise InputError("--channels is for a file of time tags. A bench file names its own channels.")
    with one_job(bench, dry_run, seed) as lab:
        try:
            return lab.delays(
                range_ns=range_ns,
                seconds=seconds,
                state=state,
                out=out,
                label=label,
                note=note,
                progress=progress,
                watch=watch,
            )
        except Interrupted as stopped:
            result: Delays = stopped.result
            return result


def _is_bench_file(path: Path) -> bool:
    """Go by the name, or by a table that only a bench file has, in any usual encoding."""
    with suppress(OSError), path.open("rb") as file:
        if re.search(rb"\[\s*(counter\s*\]|\[\s*arm\s*\]\])", file.read(1 << 16).replace(b"\0", b"")):
            return True
    return path.suffix.lower() == ".toml"


def _in_file(
    path: Path, range_ns: float | None, channels: Sequence[int] | str | None, out: Path | None
) -> Delays:
    range_ns = DelaysOptions.checked(range_ns=range_ns).range_ns or DEFAULT_RANGE_NS
    if path.is_dir():
        raise InputError(
            f"{path} is a folder. Give a bench file or a file of tags; labctl analyze shows a run."
        )
    histograms, form, warnings = file_histograms(path, range_ns, _channel_numbers(channels))
    result = Delays.of_file(path, form, histograms, warnings)
    # By default in the working folder, since folders of data are often shared or read-only.
    named = out is not None and out.suffix.lower() in _IMAGES
    result.save_plot(out if named else (out or Path()) / f"{path.stem}-{PLOT_NAME}")
    return result


def _channel_numbers(channels: Sequence[int] | str | None) -> list[int] | None:
    if channels is None:
        return None
    words = re.split(r"[,\s&]+", channels.strip()) if isinstance(channels, str) else list(map(str, channels))
    if not all(word.isdecimal() for word in words) or len(set(map(int, words))) < 2:
        raise InputError(f"--channels takes two or more channel numbers, such as 1,3, and not {channels!r}.")
    return list(map(int, words))
