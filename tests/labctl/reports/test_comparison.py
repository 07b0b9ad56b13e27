import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import sqrtm
from typer.testing import CliRunner

import labctl
from labctl.base.states import NAMED_AXES, parse_state
from labctl.cli.app import make_app
from labctl.inference.product_limit import product_limit
from labctl.reports.style import figure_bytes
from tests.labctl.reports.pages import EXAMPLES, MARKUP, Document, beginning, value_and_error

pytestmark = pytest.mark.usefixtures("few_draws")


def invoke(*arguments):
    return CliRunner().invoke(make_app(), list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("comparison") / "runs"
    for number, state, label in [(1, "D:0.9", "before"), (2, "D:0.9", "again"), (10, "0.8,0.3,0", MARKUP)]:
        labctl.run(state=state, photons=5000, seed=number, label=label, target="D", out=folder / f"s{number}")
    return folder


def test_a_folder_is_compared_by_label_and_by_mutual_fidelity(runs):
    content = json.loads(invoke("analyze", runs, "--json").stdout)
    assert content["names"] == [each["label"] for each in content["results"]] == ["before", "again", MARKUP]
    assert [each["differ"] for each in content["mutual"]] == [False, True, True]
    one, _, other = (
        np.add(each["rho"]["real"], np.multiply(1j, each["rho"]["imag"])) for each in content["results"]
    )
    fidelity = np.trace(sqrtm(sqrtm(one) @ other @ sqrtm(one))).real ** 2
    assert content["mutual"][1]["fidelity"] == pytest.approx(fidelity)
    printed = invoke("analyze", runs).stdout
    assert printed.splitlines()[1].startswith("before")
    assert "in 2 of 3 comparisons" in printed


def test_no_chi_square_is_listed_without_degrees_of_freedom():
    printed = invoke("analyze", EXAMPLES / "grid.csv", EXAMPLES / "james2001.csv", "--ideal-optics").stdout
    assert "15.2 (20)" in printed
    assert "(0)" not in printed


def test_the_page_has_the_same_figures_and_shows_labels_as_text(runs, tmp_path):
    comparison = labctl.compare(runs)
    written = labctl.report([runs / "s1", runs / "s2", runs / "s10"], out=tmp_path, figures="svg")
    page = Document(written.path.read_text(encoding="utf-8"))
    assert value_and_error(page.rows["before vs. again"][0])[0] == pytest.approx(
        comparison.mutual[0].fidelity, abs=1e-3
    )
    assert (
        page.figures == [each.stem for each in written.figures] == ["x", "y", "z", "fidelity-to-d", "purity"]
    )
    assert f"again vs. {MARKUP}" in page.rows
    assert sum(tag == "img" for tag, _ in page.elements) == len(page.figures)
    points = comparison.figures()["purity"].axes[0].lines[0].get_xdata()
    assert list(points) == pytest.approx([each.purity for each in comparison.results])


@pytest.mark.usefixtures("undrawn")
def test_files_are_pooled_unless_they_are_to_be_compared(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "ab":
        Path(f"{name}.csv").write_text("setting,transmitted,reflected\nH,90,10\nD,50,50\nR,50,50\n")
    pooled = Document(labctl.report(["a.csv", "b.csv"]).path.read_text(encoding="utf-8"))
    assert pooled.rows["Photons"] == ["600"]
    assert invoke("report", "a.csv", "b.csv", "--compare").exit_code == 0
    assert (
        Document(Path("comparison.html").read_text(encoding="utf-8"))
        .rows["a.csv vs. b.csv"][1]
        .startswith("consistent")
    )
    results = [labctl.load(name).result for name in ("a.csv", "b.csv")]
    assert "a.csv vs. b.csv" in labctl.report(results).path.read_text(encoding="utf-8")


@pytest.mark.usefixtures("undrawn")
def test_a_mixed_folder_hides_nothing_and_stops_nothing(runs, tmp_path):
    folder, dry = tmp_path / "runs", {"dry_run": True, "seed": 1}
    labctl.run(EXAMPLES / "polarizers.toml", trials=30, photons=2000, out=folder / "day" / "blind", **dry)
    labctl.monitor(EXAMPLES / "pairs.toml", seconds=1, out=folder / "monitor", **dry)
    labctl.bell(EXAMPLES / "pairs.toml", target="phi+", photons=2000, out=folder / "bell", **dry)
    for name, trials in {"empty": 0, "cut": 1, "whole": 1000, "whole2": 1000}.items():
        beginning(runs / "s1", folder / name, trials)
    (beginning(runs / "s1", folder / "broken", 1) / "run.json").write_text("{")

    outcome = invoke("analyze", folder, "--target", "H", "--json")
    content = json.loads(outcome.stdout)
    assert outcome.exit_code == 0
    assert len(set(content["names"])) == 7
    assert content["results"][-1]["fidelity"] == pytest.approx(0.5, abs=0.05)
    assert "broken was left out" in content["skipped"][0]
    assert any("monitor: analysed as recorded" in each for each in content["skipped"])
    assert "killed, no state" in invoke("analyze", folder).stdout
    written = labctl.report(folder)
    assert written.path == tmp_path / "runs-report.html"
    assert {"Bell tests", "Count rates", "Photon pairs"} < set(
        Document(written.path.read_text("utf-8")).text.split("\n  ")
    )
    labctl.export(folder, tmp_path / "all.csv")
    assert len((tmp_path / "all.csv").read_text("utf-8").splitlines()) == 1 + 7


def test_a_target_that_suits_no_run_is_refused(runs):
    with pytest.raises(labctl.InputError, match="not a state"):
        labctl.compare(runs, target="Q")


def test_the_limit_of_separate_analysers():
    # For a fully mixed pair, each of the 9 correlations gets N/9 and each of the 6 others N/3.
    assert product_limit(np.zeros(15)) == pytest.approx((9 * 9 + 6 * 3) / 4, rel=1e-3)
    assert product_limit(parse_state("psi-:0.99", 2)) == pytest.approx(39, abs=0.5)


def counted(state, photons, random):
    arms = 2 if state.startswith("phi") else 1
    bloch, counts = np.append(1, parse_state(state, arms)), {}
    for names in itertools.product(NAMED_AXES, repeat=arms):
        first, *second = (np.append(1, NAMED_AXES[name]) / 2 for name in names)
        counts["".join(names)] = int(random.poisson(photons * max(np.kron(first, *second or [1]) @ bloch, 0)))
    return labctl.load(counts, ideal_optics=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "states",
    [
        ("H", "H"),
        ("0.6,0,0.8",) * 2,
        ("D:0.9",) * 2,
        ("D:0.9", "0.8,0.3,0"),
        ("phi+:0.97",) * 2,
        ("phi+",) * 2,
        ("phi+:0.98", "phi+:0.9"),
    ],
)
def test_false_alarms_are_rare_and_the_fidelitys_error_holds(states):
    random, arms = np.random.default_rng(2), 2 if states[0].startswith("phi") else 1
    true = 1 - labctl.infidelity(*(parse_state(state, arms) for state in states))
    pairs = [
        labctl.compare([counted(each, 3000, random) for each in states]).mutual[0]
        for _ in range(100 // arms**2)
    ]
    differ = np.mean([each.differ for each in pairs])
    covered = np.mean([abs(each.fidelity - true) < 2 * each.fidelity_std for each in pairs])
    assert differ <= 0.04 if states[0] == states[1] else differ > 0.9
    assert covered > 0.9


def labelled(folder, *labels):
    for seed, label in enumerate(labels):
        labctl.run(state="D:0.9", photons=500, seed=seed, label=label, out=folder / f"s{seed}")
    return labctl.compare(folder)


def test_long_labels_that_differ_in_the_middle_stay_apart_in_figures(tmp_path):
    comparison = labelled(
        tmp_path, *(f"Fibre in the oven at {each} degrees, second day" for each in (20, 30))
    )
    ticks = [each.get_text() for each in comparison.figures()["purity"].axes[0].get_yticklabels()]
    assert ticks == ["#1 Fibre in the …cond day", "#2 Fibre in the …cond day"]
    assert "#2 Fibre in the oven at 30 degrees, second day" in Document(comparison._repr_html_()).rows


def test_a_script_that_the_font_lacks_is_left_to_the_browser(tmp_path):
    figure = labelled(tmp_path, "光纤甲", "光纤乙").figures()["purity"]
    assert ">#2 光纤乙</text>" in figure_bytes(figure, "svg").decode()
