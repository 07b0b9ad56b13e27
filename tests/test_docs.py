"""The manual's examples run, and its links lead somewhere.

Each page runs in a scratch folder beside a copy of examples/: its ```python blocks, and the `labctl` lines
of its ```sh blocks, in order. `<!-- file: NAME -->` saves the next block. ```console is only shown.
"""

import importlib
import re
import shlex
import shutil
from functools import partial
from pathlib import Path

import pytest

from labctl.experiments import EXPERIMENTS
from tests.commands import invoke

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^(?:<!-- file: (\S+) -->\n+)?```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def steps(page):
    for file, language, text in BLOCK.findall(page.read_text("utf-8")):
        if file:
            yield "file", (file, text)
        elif language == "python":
            yield "python", text
        elif language == "sh":
            for line in text.replace("\\\n", " ").splitlines():
                if line.startswith("labctl "):
                    yield "labctl", shlex.split(line, comments=True)[1:]


def _restore(table, content):
    table.clear()
    table.update(content)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if any(steps(page))], ids=name_of)
def test_the_examples_run(page, tmp_path, monkeypatch, request):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    names = {"__name__": "__main__"}
    request.addfinalizer(partial(_restore, EXPERIMENTS, dict(EXPERIMENTS)))  # a page may add one
    for kind, step in steps(page):
        if kind == "file":
            Path(step[0]).parent.mkdir(parents=True, exist_ok=True)
            Path(step[0]).write_text(step[1], encoding="utf-8")
            importlib.invalidate_caches()
        elif kind == "python":
            exec(compile(step, name_of(page), "exec"), names)
        else:
            outcome = invoke(*step)
            assert outcome.exit_code == 0, f"labctl {shlex.join(step)}\n{outcome.stderr}"


def anchors(page):
    headings = re.findall(r"^#+ (.+)", BLOCK.sub("", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_the_links_lead_somewhere():
    broken = []
    for page in PAGES:
        for path, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text("utf-8"))
        ):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{name_of(page)}: {path}#{anchor}")
    assert not broken
