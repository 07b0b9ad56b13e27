"""What the tests of the samples in frozen/ share.

Never write a sample again: users have its like. Its paths are those of a lab's computer, and it lacks the
files that are only outputs, such as the plot of `delays`.
"""

import json
import shutil
from pathlib import Path

import labctl
from labctl.base.formatting import error_key
from labctl.bench.file import load_bench

FROZEN = Path(__file__).with_name("frozen")
LAB = "C:\\lab\\"
FACTS = ("status", "experiment", "label", "note", "simulated", "settings", "trials", "photons")


def stored(path):
    return json.loads(path.read_bytes())


def stored_lines(path):
    return [json.loads(line) for line in path.read_bytes().splitlines()]


def leaves(content, path=()):
    """Return every number and text in nested JSON, by the keys and indices that lead to it."""
    if not isinstance(content, dict | list | tuple):
        return {path: content}
    parts = content.items() if isinstance(content, dict) else enumerate(content)
    return {way: leaf for key, part in parts for way, leaf in leaves(part, (*path, key)).items()}


def lost(then, now):
    """Return the stored entries that are gone or changed. A later release may add others."""
    now = leaves(now)
    now |= {(*way[:-2], "window_ns"): leaf for way, leaf in now.items() if way[-2:] == ("window", "width_ns")}
    return {
        path: leaf
        for path, leaf in leaves(then).items()
        if leaf is not None and now.get(path) != leaf and path != ("format_version",)
    }


def assert_the_bench_has(keys, path):
    """Reading a bench file may only complete its paths, repeat a number for a pair, and load a curve."""
    bench = load_bench(path).model_dump(mode="json")
    now = leaves(bench)
    for way, then in lost(keys, bench).items():
        if way[-1] in ("calibration", "driver"):
            assert now[way] == str(path.parent / then.removeprefix(LAB))
        elif way[-1] in ("curve", "curve_column"):
            assert (*way[:-1], "curve", "volts", 0) in now
        else:
            assert now.get((*way, 0)) == now.get((*way, 1)) == then, way


def figures(result):
    """Yield the path, the value and the standard error of each figure that has one."""
    found = leaves(result)
    for path, value in found.items():
        for place, key in enumerate(path):
            if isinstance(key, str) and (
                std := found.get((*path[:place], error_key(key), *path[place + 1 :]))
            ):
                yield path, value, std


def assert_the_same_figures(then, now):
    """A better analysis may move a figure within its stored error, and may change the error itself."""
    now, compared = leaves(now), list(figures(then))
    assert compared
    for path, value, std in compared:
        change = now[path] - value
        if "azimuth" in str(path):
            change = (change + 90) % 180 - 90
        assert abs(change) <= std + 1e-9, path


def results_then_and_now(run):
    """Return a run's stored result and a new one, which must have the same keys and facts."""
    then, now = stored(run / "result.json"), labctl.load(run).result.to_dict()
    assert now.keys() >= {key for key in then if "_wide_" not in key}  # which the errors now include
    assert lost({key: then.get(key) for key in FACTS}, now) == {}
    return then, now


def resumed(run, folder, lost_trials=0, **options):
    """Return the result of resuming a copy of a run, as if a kill had come so many trials before its end."""
    copy = shutil.copytree(run, folder / run.name)
    journal = copy / "trials.jsonl"
    if lost_trials:
        journal.write_bytes(b"".join(journal.read_bytes().splitlines(keepends=True)[:-lost_trials]))
        (copy / "result.json").unlink()
    kept = {path: path.read_bytes() for path in copy.rglob("trials.jsonl")}
    result = labctl.resume(copy, **options)
    assert result.to_dict()["status"] == "completed"
    assert all(path.read_bytes().startswith(content) for path, content in kept.items())
    assert any(path.read_bytes() != kept.get(path) for path in copy.rglob("trials.jsonl"))
    return result
