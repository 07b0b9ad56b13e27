"""`labctl.delays`: on a bench, or in a file of time tags."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Unpack

from labctl.analysis.delays.result import PLOT_NAME, Delays
from labctl.analysis.delays.tag_files import file_histograms
from labctl.api.commands import one_job
from labctl.api.workbench import RunKeywords
from labctl.base.errors import InputError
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
    tick_ps: float | None = None,
    seconds: float | str | None = None,
    dry_run: bool = False,
    **keywords: Unpack[RunKeywords],
) -> Delays:
    """Find the coincidence peaks, the best window and the pump's rate, on a bench or in a file of time tags.

    For a bench, `out` is the run's folder. For a file it is the plot or its folder, `channels` chooses among
    the file's, and `tick_ps` is the unit of its times. Ctrl-C raises `KeyboardInterrupt`, whose attribute
    `result` holds the result so far.
    """
    if isinstance(bench, str | os.PathLike) and not _is_bench_file(Path(bench)):
        for name, value in {"seconds": seconds, "dry_run": dry_run, **keywords}.items():
            if name not in ("out", "progress") and value is not None and value is not False:
                raise InputError(
                    f"{flag(name)} is for a bench, and {bench} is not a bench file. Leave it out."
                )
        out = keywords.get("out")
        return _in_file(Path(bench), range_ns, channels, tick_ps, None if out is None else Path(out))
    if channels is not None:
        raise InputError("--channels is for a file of time tags. A bench file names its own channels.")
    if tick_ps is not None:
        raise InputError("--tick-ps is for a file of time tags. A tagger on the bench gives its own.")
    with one_job(bench, dry_run, keywords.get("seed")) as lab:
        return lab.delays(range_ns=range_ns, seconds=seconds, **keywords)


def _is_bench_file(path: Path) -> bool:
    """Go by the name, or by a table that only a bench file has, in any usual encoding."""
    with suppress(OSError), path.open("rb") as file:
        if re.search(rb"\[\s*(counter\s*\]|\[\s*arm\s*\]\])", file.read(1 << 16).replace(b"\0", b"")):
            return True
    return path.suffix.lower() == ".toml"


def _in_file(
    path: Path,
    range_ns: float | None,
    channels: Sequence[int] | str | None,
    tick_ps: float | None,
    out: Path | None,
) -> Delays:
    range_ns = DelaysOptions.checked(range_ns=range_ns).range_ns or DEFAULT_RANGE_NS
    if path.is_dir():
        raise InputError(
            f"{path} is a folder. Give a bench file or a file of tags; labctl analyze shows a run."
        )
    histograms, form, warnings = file_histograms(path, range_ns, _channel_numbers(channels), tick_ps)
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
