"""`ideal_optics` replaces the key of the bench, for a job and for the analysis of a stored run."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import labctl
from labctl.experiments import find_job, jobs
from labctl.lab import open_bench
from tests.commands import invoke, invoke_json

IDEAL = Path(__file__).parents[3] / "examples" / "ideal.toml"
PHOTONS = 300_000
RUN = {"dry_run": True, "state": "0,0,0", "design": "xyz", "photons": PHOTONS, "seed": 1}

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


@pytest.fixture
def bench():
    """A bench file that does not call its optics ideal."""
    Path("bench.toml").write_text(IDEAL.read_text("utf-8").replace("ideal_optics = true", ""), "utf-8")
    return "bench.toml"


def has_counting_errors_only(result):
    """For unpolarized light in three bases, each component's variance is 3/N."""
    return np.allclose(result.bloch_std, np.sqrt(3 / result.photons), rtol=0.15)


def errors_on(page):
    return re.findall(r"±\s*([\d.]+)", page)


def test_every_job_that_analyses_polarization_takes_it():
    without = {name for name in jobs() if "ideal_optics" not in find_job(name).options_model.offered()}
    assert without == {"calibrate", "delays", "monitor"}


def test_it_lasts_for_one_job_of_a_lab(bench):
    options = {"design": "xyz", "photons": PHOTONS}
    with labctl.Lab(bench, dry_run=True, state="0,0,0", seed=1, progress=False) as lab:
        assert has_counting_errors_only(lab.run(ideal_optics=True, **options))
        assert not has_counting_errors_only(lab.run(**options))


def test_a_resumed_run_keeps_it_whatever_the_bench_file_says(bench):
    labctl.run(bench, ideal_optics=True, out="run", **RUN)
    assert has_counting_errors_only(labctl.resume("run", bench=bench, photons=2 * PHOTONS))


def test_a_stored_run_can_be_analysed_either_way(bench):
    for folder, ideal in (("ideal", True), ("real", None)):
        labctl.run(bench, ideal_optics=ideal, out=folder, **RUN)
    assert has_counting_errors_only(labctl.load("ideal").result)
    assert not has_counting_errors_only(labctl.load("ideal", ideal_optics=False).result)
    textbook = labctl.load("real", ideal_optics=True).result
    assert has_counting_errors_only(textbook)
    assert not any("no effect" in note for note in textbook.notes)
    assert all(map(has_counting_errors_only, labctl.compare(["ideal", "real"], ideal_optics=True).results))
    assert not json.loads(Path("real/run.json").read_bytes())["bench"].get("ideal_optics")

    assert invoke_json("analyze", "real", "--ideal-optics")["bloch_std"] == textbook.bloch_std.tolist()
    assert not invoke_json("analyze", "ideal", "--no-ideal-optics")["ideal_optics"]
    assert labctl.export("real", "real.csv", ideal_optics=True).notes == textbook.notes
    assert labctl.export("real", "real.csv", force=True).notes != textbook.notes
    pages = [labctl.report("real", ideal_optics=each).path.read_text("utf-8") for each in (True, None)]
    of_textbook = labctl.report(textbook).path.read_text("utf-8")
    assert errors_on(pages[0]) == errors_on(of_textbook) != errors_on(pages[1])


def test_the_command_line_replaces_the_key_either_way(bench):
    words = ("--dry-run", "--design", "xyz", "--photons", 3000)
    assert invoke_json("run", bench, "--ideal-optics", *words)["ideal_optics"]
    assert not invoke_json("run", IDEAL, "--no-ideal-optics", *words)["ideal_optics"]
    assert invoke_json("run", IDEAL, *words)["ideal_optics"]


def test_a_precision_that_the_optics_forbid_is_named_before_the_bench_opens(bench, monkeypatch):
    def refuse(*_):
        raise labctl.InstrumentError("Nothing was opened.")

    monkeypatch.setattr(open_bench, "open_instruments", refuse)
    words = ("run", bench, "--target-infidelity", "1e-7")
    printed = " ".join(invoke(*words).stderr.split())
    assert printed.index("out of reach") < printed.index("Nothing was opened")
    assert "out of reach" not in " ".join(invoke(*words, "--ideal-optics").stderr.split())
