"""Continuing a run: what is kept, what may change and what is refused."""

import json
import re
import shutil

import numpy as np
import pytest

import labctl
from benchmarks.common import ideal_bench
from benchmarks.soak_benches import BENCHES, EstimateErrors
from drivers.protocols import Identity
from labctl.base.errors import InputError
from labctl.bench.emulation import EmulatedLab
from labctl.bench.file import bench_toml, load_bench
from labctl.experiments.tomography import Tomography
from labctl.lab import session
from labctl.lab.planning import plan
from labctl.records.folder import RunFolder
from tests.commands import invoke, invoke_json
from tests.labctl.lab.rigs import PAIR, STATE, contents, largest_z, lines, raising

FEW = {"trials": 8, "per_trial": 10_000}

pytestmark = pytest.mark.usefixtures("few_draws")


def changed(bench, change):
    content = bench.model_dump(exclude_unset=True)
    change(content)
    return load_bench(content)


@pytest.mark.parametrize(
    ("bench", "state", "design"),
    [
        (ideal_bench(), STATE, "aif"),
        (ideal_bench(), STATE, "xyz"),
        (ideal_bench(detectors=1), STATE, "aif"),
        (ideal_bench(arms=2), PAIR, "aif"),
        (BENCHES["APT, heralded TDC1"], STATE, "urs"),
    ],
    ids=["aif", "xyz", "one detector", "pairs", "heralded"],
)
def test_a_run_stopped_again_and_again_reaches_its_limit(rig, bench, state, design):
    rig.on("counter.count", [1, 3, 6], raising(KeyboardInterrupt()))
    assert rig.run(bench, state=state, design=design, photons=100_000).trials == 0
    for _ in range(3):
        before = rig.folder.journal_path.read_bytes()
        result = rig.resume()
        assert rig.folder.journal_path.read_bytes().startswith(before)
    trials = rig.trials
    assert result.run.status == "completed"
    assert 100_000 <= result.photons < 110_000
    assert [trial["trial"] for trial in trials] == list(range(1, result.trials + 1))
    assert (np.diff([trial["time_s"] for trial in trials]) > 0).all()
    assert set(np.diff([trial["setting"] for trial in trials])) <= {0, 1}
    assert largest_z(result) < 4
    assert len(rig.events("resumed")) == 3


def test_a_resumed_dry_run_draws_new_photons_and_new_axes(rig):
    rig.run(design="urs", trials=5, per_trial=10_000, state="0,0,0")
    for trials in (10, 15, 20):
        rig.resume(trials=trials)
    assert len({(trial["counts_1"], trial["counts_2"]) for trial in rig.trials}) == 20
    assert len({trial["wanted_x"] for trial in rig.trials[3:]}) == 17


def test_resumed_estimates_have_honest_error_bars(rig, tmp_path):
    errors = EstimateErrors()
    for seed in range(12):
        # Replayed photons would make the errors four times the variance that the bars claim.
        labctl.run(state="0,0,0", design="xyz", trials=3, per_trial=1000, seed=seed, out=tmp_path / str(seed))
        for trials in (6, 9, 12):
            result = labctl.resume(tmp_path / str(seed), trials=trials)
        errors.add(result, np.zeros(3))
    assert errors.verdict()[1] == []


def test_a_resumed_dry_run_has_the_same_flaws(rig):
    def add_flaws(content):
        content["arm"][0]["dark_hz"] = 50_000.0
        content["simulation"] = {"arm": [{"hwp": {"zero_error_deg": 1e-3}}]}

    rig.run(changed(ideal_bench(), add_flaws), **FEW)
    assert largest_z(rig.resume(trials=16)) < 4


def test_new_limits_replace_the_old_and_count_from_the_start(rig):
    rig.run(seconds=3)
    result = invoke_json("resume", rig.folder.journal_path, "--photons", "1e6")
    assert 1e6 <= result["photons"] < 1.05e6
    options = rig.folder.read_header().options
    assert (options.photons, options.seconds, options.seed) == (10**6, None, 1)


def test_a_finished_run_is_left_alone(rig):
    first = rig.run(**FEW)
    before = contents(rig.folder.path)
    rig.calls.clear()
    assert rig.resume().to_dict() == first.to_dict()
    assert (contents(rig.folder.path), rig.calls) == (before, [])
    assert "give a larger one" in rig.notices[0]


@pytest.mark.parametrize(
    ("damage", "kept"),
    [
        (lambda text: text[:-40], 7),
        (lambda text: text[:-1], 8),
        (lambda text: text[:-40] + bytes(4096), 7),
        (lambda text: text + bytes(100), 8),
        (lambda text: text[:30], 0),
        (lambda text: b"", 0),
        (lambda text: b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n"), 8),
    ],
    ids=["torn", "no newline", "power cut", "zeros", "first line torn", "empty", "saved by Notepad"],
)
def test_what_a_crash_leaves_is_resumed(rig, damage, kept):
    rig.run(**FEW)
    journal, before = rig.folder.journal_path, rig.trials
    journal.write_bytes(damaged := damage(journal.read_bytes()))
    rig.folder.result_path.unlink()
    rig.folder.log_path.write_text('{"event": "sta')
    assert rig.folder.outcome().status == "killed"
    result = rig.resume(trials=12)
    after = [json.loads(line) for line in journal.read_text("utf-8-sig").splitlines()]
    assert after[:kept] == before[:kept]
    assert [trial["trial"] for trial in after] == list(range(1, 13))
    assert result.trials == 12
    if kept == 7:
        assert damaged.endswith((rig.folder.path / "torn.txt").read_bytes()[:-1])
    assert json.loads(rig.folder.log_path.read_text("utf-8").splitlines()[1])["event"] == "resumed"


def in_header(change):
    def edit(folder):
        content = json.loads(folder.header_path.read_text("utf-8"))
        change(content)
        folder.header_path.write_text(json.dumps(content), "utf-8")

    return edit


def in_journal(old, new):
    return lambda folder: folder.journal_path.write_bytes(
        folder.journal_path.read_bytes().replace(old, new, 1)
    )


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (in_header(lambda run: run.update(format_version=4, bench=0)), "format version 4.*Upgrade labctl"),
        (in_header(lambda run: run.pop("format_version")), "not a version number"),
        (in_header(lambda run: run.pop("format")), "not written by labctl"),
        (in_header(lambda run: run.pop("bench")), "run.json: bench: missing"),
        (in_header(lambda run: run["options"].update(trials=-1)), "run.json: options.trials"),
        (in_header(lambda run: run["options"].update(design="best")), "Unknown design"),
        (in_header(lambda run: run.update(true_bloch=[1.0])), "3 components"),
        (in_header(lambda run: run.update(calibration={"a": 1})), "calibration in run.json"),
        (in_header(lambda run: run["bench"]["counter"].update(port=4)), "run.json.*counter.port"),
        (in_header(lambda run: run["bench"]["counter"].update(driver="ours")), "run.json.*ours"),
        (lambda folder: folder.header_path.write_text('{"format": '), "run.json, line 1: not valid JSON"),
        (lambda folder: folder.header_path.write_bytes(bytes(500)), "run.json is not a text file"),
        (lambda folder: folder.header_path.unlink(), "has no run.json"),
        (lambda folder: folder.journal_path.unlink(), "Cannot read .*trials.jsonl"),
        (in_journal(b'{"trial":3,', b'{"trial":3;'), "trials.jsonl, line 3"),
        (in_journal(b'"counts_1":', b'"counts_1":-'), "trial 1: counts_1 is -"),
    ],
)
def test_a_damaged_or_newer_folder_is_refused_and_left_as_it_is(rig, damage, message):
    rig.run(**FEW)
    damage(rig.folder)
    before = contents(rig.folder.path)
    outcome = invoke("resume", rig.folder.path, "--trials", 12)
    assert outcome.exit_code == 2
    assert re.search(message, outcome.stderr)
    assert contents(rig.folder.path) == before


def test_a_run_can_be_moved_and_needs_no_other_file(tmp_path):
    bench, calibration = tmp_path / "bench.toml", tmp_path / "optics.json"
    bench.write_text(bench_toml(ideal_bench(arm=[{"hwp": {"zero_error_deg": 2.0}}])), "utf-8")
    invoke_json("calibrate", bench, "--input", "H", "--dry-run", "--seed", 1, "--out", calibration)
    bench.write_text('calibration = "optics.json"\n' + bench.read_text("utf-8"), "utf-8")
    labctl.run(bench, dry_run=True, state=STATE, seed=1, out=tmp_path / "run", **FEW)
    bench.unlink()
    calibration.unlink()
    assert largest_z(labctl.resume(shutil.move(tmp_path / "run", tmp_path / "Läufe 1"), trials=16)) < 4


@pytest.mark.parametrize(
    ("change", "part"),
    [
        (lambda bench: bench["arm"][0]["hwp"].update(zero_deg=1.0), "optics"),
        (lambda bench: bench["arm"][0].update(transmitted=2, reflected=1), "channels"),
        (lambda bench: bench["counter"].update(driver="abacus"), "drivers"),
        (lambda bench: bench["counter"].update(window_ns=4.0), "coincidence window"),
        (lambda bench: bench.update(wavelength_nm=780), "wavelength"),
    ],
)
def test_another_bench_is_refused(rig, change, part):
    rig.run(**FEW)
    with pytest.raises(InputError, match=f"differs from the run's in its {part}"):
        rig.resume(trials=12, bench=changed(ideal_bench(), change))


def test_another_instrument_is_refused(rig):
    rig.run(**FEW)
    before = contents(rig.folder.path)
    rig.counter_traits["identity"] = Identity("TDC1", "0042")
    with pytest.raises(InputError, match="as counter, but TDC1 0042 is there now"):
        rig.resume(trials=12)
    assert contents(rig.folder.path) == before


def test_real_drivers_resume_on_a_new_port(tmp_path):
    bench = BENCHES["Elliptec, TDC1"]
    moved = changed(bench, lambda content: content["counter"].update(port="COM9"))
    header = plan(Tomography, bench, dry_run=False, **FEW)
    session.start(Tomography, header, tmp_path, bench=EmulatedLab(bench, STATE, 1).connections())
    folder, lab = RunFolder(tmp_path), EmulatedLab(moved, STATE, 2)
    session.resume(Tomography, folder, {"trials": 12}, moved=moved, bench=lab.connections())
    result = session.resume(
        Tomography, folder, {"trials": 16}, bench=lab.connections()
    )  # the port is remembered
    assert len(lines(folder.journal_path)) == 16
    assert (np.abs(result.bloch - STATE) < 4 * result.bloch_std).all()


class Diagonal:
    def choose(self, tracker, photons):
        return np.eye(3)[tracker.settings % 3]


def test_a_design_of_ones_own_must_be_given_again_and_no_other(rig, tmp_path):
    rig.run(design=Diagonal(), **FEW)
    with pytest.raises(InputError, match="Pass it again"):
        rig.resume(trials=12)
    assert rig.resume(trials=12, design=Diagonal()).trials == 12
    labctl.run(out=tmp_path / "aif", **FEW)
    with pytest.raises(InputError, match="used the design aif"):
        labctl.resume(tmp_path / "aif", trials=12, design=Diagonal())


def test_a_preparation_that_was_turned_meanwhile_is_put_back(tmp_path):
    angles_deg, while_counting, rng = {}, set(), np.random.default_rng(0)

    def mount(name):
        return {"driver": lambda angle_deg: angles_deg.update({name: angle_deg})}

    def count(seconds):
        while_counting.add(angles_deg["preparation"])
        return dict(enumerate(rng.poisson(5000 * seconds, 2), 1))

    bench = {
        "preparation": {"input": "H", "hwp": mount("preparation")},
        "arm": [{"qwp": mount("qwp"), "hwp": mount("hwp"), "transmitted": 1, "reflected": 2}],
        "counter": {"driver": count},
    }
    with labctl.Lab(bench, progress=False) as lab:
        lab.prepare("D")
        lab.run(out=tmp_path / "run", **FEW)
        lab.prepare("V")
        assert lab.resume(tmp_path / "run", trials=12).trials == 12
    assert len(while_counting) == 1
    assert "Turning plates back" in (tmp_path / "run" / "log.jsonl").read_text(encoding="utf-8")
