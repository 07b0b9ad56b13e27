import json
import shutil

import pytest

import labctl
from tests.commands import invoke_json
from tests.labctl.reports.pages import EXAMPLES, MARKUP, value_and_error

pytestmark = pytest.mark.browser

OVERFLOWING = """() => [document.documentElement, ...document.querySelectorAll(".card")]
    .filter((each) => each.scrollWidth > each.clientWidth + 1).map((each) => each.innerText.slice(0, 40))"""
WRAPPED = """() => [...document.querySelectorAll("section:first-of-type td")].filter((cell) => {
    const text = document.createRange();
    text.selectNodeContents(cell);
    return text.getClientRects().length > 1;
}).map((cell) => cell.innerText)"""


def pure_run(folder):
    labctl.run(state="R", target="R", photons=10**6, seed=1, out=folder / "run")
    return folder / "run"


def pairs(folder):
    return shutil.copy(EXAMPLES / "james2001.csv", folder)


def calibration(folder):
    options = "--dry-run", "--input", "H", "--seed", 1, "--out", folder / "calibration.json"
    return invoke_json("calibrate", EXAMPLES / "realistic.toml", *options)["calibration"]


def comparison(folder):
    for seed, label in enumerate(["Fibre in the oven at 20 degrees, second day", "光纤甲"]):
        labctl.run(
            state="D:0.9", target="D", photons=5000, seed=seed, label=label, out=folder / f"runs/{seed}"
        )
    return folder / "runs"


def show(page, source, folder, *options):
    invoke_json("report", source, *options, "--out", folder / "page.html")
    page.goto((folder / "page.html").as_uri())


@pytest.mark.parametrize(
    ("source", "figures"), [(pure_run, 7), (pairs, 6), (calibration, 4), (comparison, 5)]
)
def test_a_report_shows_whole_without_a_network_at_any_width(page, tmp_path, source, figures):
    page.context.set_offline(True)
    show(page, source(tmp_path), tmp_path)
    widths = page.locator("figure img").evaluate_all("(images) => images.map((each) => each.naturalWidth)")
    assert len(widths) == figures
    assert min(widths) > 300
    assert [url for url in page.requests_made if not url.startswith("data:")] == [page.url]
    for width in (1920, 1280, 1210, 800, 375):
        page.set_viewport_size({"width": width, "height": 900})
        assert page.evaluate(OVERFLOWING) == []


@pytest.mark.parametrize(("state", "photons"), [("R:0.98", 200_000), ("0.6,-0.3,0.7", 100_000)])
def test_no_number_is_broken_over_two_lines_on_a_laptop(page, tmp_path, state, photons):
    labctl.run(state=state, target="R", photons=photons, seed=1, out=tmp_path / "run")
    show(page, tmp_path / "run", tmp_path)
    for width in (1280, 1250):
        page.set_viewport_size({"width": width, "height": 900})
        assert page.evaluate(WRAPPED) == []
        assert page.evaluate(OVERFLOWING) == []


def test_the_numbers_and_warnings_are_there_to_read(page, tmp_path):
    show(page, pairs(tmp_path), tmp_path, "--ideal-optics")
    cell = page.get_by_role("row", name="Concurrence").get_by_role("cell").first
    assert value_and_error(cell.inner_text())[0] == pytest.approx(0.9209, abs=1e-3)
    warning = page.get_by_text("Warning: Poor fit")
    assert warning.bounding_box()["y"] < cell.bounding_box()["y"] < 900


def test_markup_in_a_run_is_shown_and_not_obeyed(page, tmp_path):
    run = pure_run(tmp_path)
    (run / "result.json").write_text(json.dumps({"status": "failed", "reason": MARKUP}), "utf-8")
    show(page, run, tmp_path)
    assert MARKUP in page.locator("header").inner_text()
    assert page.locator("header img").count() == 0
