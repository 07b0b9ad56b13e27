"""The manual's examples run, its links lead somewhere, and it leaves out no page, name or option."""

import re

import pytest
from typer.main import get_command

import labctl
from calibration.file import Calibration
from labctl.bench.description import Bench
from labctl.cli.app import make_app
from labctl.experiments import jobs
from tests.commands import invoke
from tests.examples import BLOCK, ROOT, pages, run_examples, steps
from tests.key_tables import keys_of, tables_in
from tests.option_tables import TABLE, regenerated

PAGES = pages(ROOT)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if any(steps(page))])
def test_the_examples_run(name, tmp_path):
    if "import qcodes" in PAGES[name]:
        pytest.importorskip("qcodes")
    run_examples(PAGES[name], ROOT, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(("tutorial", "truth"), [("one-photon", 0.9 + 0.1 / 2), ("pairs", 0.95 + 0.05 / 4)])
def test_the_first_number_of_a_tutorial_is_right_on_flawed_optics(tutorial, truth, tmp_path, monkeypatch):
    page = PAGES[f"docs/tutorials/{tutorial}.md"]
    (_, (name, bench)), (_, command), *_ = steps(page)
    assert "retardance_error_deg" in bench
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).write_text(bench, "utf-8")
    for text in page, invoke(*command).stdout:
        value, std, low, high = map(float, re.search(r"(\S+) ± (\S+) +95 %: (\S+) to (\S+)", text).groups())
        assert low < truth < high
        assert abs(value - truth) < 2 * std < 0.01


def anchors(path):
    headings = re.findall(r"^#+ (.+)", BLOCK.sub("", path.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_the_links_lead_somewhere():
    broken = []
    for name, page in PAGES.items():
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page)):
            target = (ROOT / name).parent / path if path else ROOT / name
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{name}: {path}#{anchor}")
    assert not broken


def test_every_job_has_a_table_of_options_and_all_generated_tables_are_current():
    assert set(jobs()) <= {name for page in PAGES.values() for name in TABLE.findall(page)}
    outdated = [name for name, page in PAGES.items() if regenerated(ROOT / name) != page]
    assert not outdated, "Run python -m tests.option_tables"


@pytest.mark.parametrize(
    ("model", "pages"),
    [(Bench, ["bench-file", "simulation"]), (Calibration, ["calibration"])],
)
def test_every_key_of_a_file_is_described(model, pages):
    text = "".join(PAGES[f"docs/reference/{name}.md"] for name in pages)
    named = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", BLOCK.sub("", text)))))
    assert {key for each in tables_in(model) for key in keys_of(each)} - named == set()


def test_every_public_name_and_command_is_described():
    api = PAGES["docs/reference/python.md"]
    assert [name for name in labctl.__all__ if not re.search(rf"`(labctl\.)?{name}[`(]", api)] == []
    manual = "".join(page for name, page in PAGES.items() if name.startswith("docs/"))
    assert [name for name in get_command(make_app()).commands if f"labctl {name}" not in manual] == []


def test_every_page_is_in_the_index():
    listed = {f"docs/{path}" for path in re.findall(r"\]\(([^)#]+)", PAGES["docs/README.md"])}
    assert set(PAGES) - listed == {"README.md", "docs/README.md"}
