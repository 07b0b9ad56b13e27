"""A program that follows the last release's manual keeps working, with the changelog's upgrades."""

import io
import re
import subprocess
import tarfile
from functools import cache

import pytest

from tests.examples import ROOT, pages, run_examples, steps

RELEASE, COMMIT = "0.2.0", "0703e9c"
UPGRADES = {
    "notify": ("notify=print", "progress=True"),
    "--tick-ps": ('fmt="%d", delimiter=", ")', 'fmt="%d", delimiter=", ", header="time (ps), channel")'),
}
"""For each name in an upgrade step of the changelog: the words in that manual, and what a user writes now."""
PRIVATE = "docs/contributing.md"  # its example uses modules that are not public

pytestmark = pytest.mark.slow


@cache
def released_files():
    """Return the release's manual and bench files by their paths; none if the history is not at hand."""
    command = ["git", "-c", "core.autocrlf=false", "archive", COMMIT, "README.md", "docs", "examples"]
    try:
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return {}
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        return {each.name: tar.extractfile(each).read() for each in tar if each.isfile()}


def upgraded(page):
    for old, new in UPGRADES.values():
        page = page.replace(old, new)
    return page


def is_run_today(page, today):
    """Say whether a page of today's manual runs the same examples in the same order, on the same files."""
    files = (name for name in released_files() if name.startswith("examples/") and name in page)
    if any(
        not (ROOT / name).exists() or (ROOT / name).read_bytes() != released_files()[name] for name in files
    ):
        return False
    return any(all(step in remaining for step in steps(page)) for remaining in map(steps, today))


def changed_pages():
    today = pages(ROOT).values()
    texts = {name: text.decode() for name, text in released_files().items() if name.endswith(".md")}
    return [
        pytest.param(upgraded(page), id=name)
        for name, page in texts.items()
        if name != PRIVATE and not is_run_today(upgraded(page), today)
    ]


@pytest.mark.parametrize("page", changed_pages())
def test_examples_that_the_manual_no_longer_has_still_run(page, tmp_path):
    for name, content in released_files().items():
        (tmp_path / "release" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "release" / name).write_bytes(content)
    run_examples(page, tmp_path / "release", tmp_path / "work")


def test_a_page_is_left_out_only_if_one_page_of_today_runs_all_its_examples_in_order():
    first, second, other = (f"```sh\nlabctl run --seed {seed}\n```\n" for seed in (1, 2, 3))
    assert is_run_today(first + second, [other, first + other + second])
    assert not is_run_today(first + second, [second + first])
    assert not is_run_today(first + second, [first, second])


def test_the_release_is_in_the_history():
    assert released_files(), f"These tests need git, and a clone that has the commit {COMMIT}."


@pytest.mark.parametrize("name", UPGRADES)
def test_the_changelog_names_each_upgrade(name):
    since = (ROOT / "CHANGELOG.md").read_text("utf-8").partition(f"## {RELEASE}")[0]
    assert re.search(f"`[^`]*{re.escape(name)}[^`]*`", since)
