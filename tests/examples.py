"""Run the examples of a page of the manual.

A page runs in a scratch folder beside a copy of examples/: its ```python blocks, and the `labctl` lines of
its ```sh blocks, in order. `<!-- file: NAME -->` saves the next block. ```console is only shown.
"""

import importlib
import re
import shlex
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest

from labctl import Lab
from labctl.experiments import declarations, jobs
from tests.commands import invoke

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^(?:<!-- file: (\S+) -->\n+)?```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def pages(root):
    """Return the text of each page of a checkout's manual, by its path there."""
    paths = [root / "README.md", *sorted((root / "docs").rglob("*.md"))]
    return {path.relative_to(root).as_posix(): path.read_text("utf-8") for path in paths}


def steps(page):
    """Yield the examples in a page's text."""
    for file, language, text in BLOCK.findall(page):
        if file:
            yield "file", (file, text)
        elif language == "python":
            yield "python", text
        elif language == "sh":
            for line in text.replace("\\\n", " ").splitlines():
                if line.startswith("labctl "):
                    yield "labctl", shlex.split(line, comments=True)[1:]


def run_examples(page, root, folder):
    """Run a page's examples in an empty folder, with the bench files of the checkout `root`."""
    shutil.copytree(root / "examples", folder / "examples")
    names = {"__name__": "__main__"}
    with added_jobs_forgotten(), pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.syspath_prepend(folder)
        for kind, step in steps(page):
            _run_step(kind, step, names)


@contextmanager
def added_jobs_forgotten():
    """Keep the jobs that a block adds from later tests."""
    built_in = set(jobs())
    try:
        yield
    finally:
        for command in set(jobs()) - built_in:
            delattr(Lab, command)
        declarations.cache_clear()


def _run_step(kind, step, names):
    if kind == "file":
        Path(step[0]).parent.mkdir(parents=True, exist_ok=True)
        Path(step[0]).write_text(step[1], encoding="utf-8")
        importlib.invalidate_caches()
    elif kind == "python":
        exec(compile(step, "<example>", "exec"), names)
    else:
        outcome = invoke(*step)
        assert outcome.exit_code == 0, f"labctl {shlex.join(step)}\n{outcome.stderr}"
