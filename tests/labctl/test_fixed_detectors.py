"""Arms in which nothing moves, alone and beside other arms."""

import numpy as np
import pytest

import labctl
from labctl.base.errors import InputError
from labctl.base.states import parse_state
from labctl.bench.file import bench_toml, load_bench
from labctl.bench.model import BenchModel
from labctl.bench.simulation import simulated_bench

SIX = dict(zip("HVDARL", range(1, 7), strict=True))
TETRAHEDRON = ["0.577,0.577,0.577", "0.577,-0.577,-0.577", "-0.577,0.577,-0.577", "-0.577,-0.577,0.577"]
TURNING = {
    "qwp": {"driver": "elliptec", "port": "COM3"},
    "hwp": {"driver": "elliptec", "port": "COM4"},
    "transmitted": 7,
}
STATE = [0.5, -0.6, 0.4]

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


def bench(*arms, **keys):
    counter = {"driver": "swabian", "serial": "1", "window_ns": 1.0, "window_std_ns": 0.0}
    return {"pump_rate_hz": 0, "arm": list(arms), "counter": counter, **keys}


def holds(result, truth):
    return (np.abs(result.bloch - truth) < 4 * result.bloch_std).all()


def test_the_simulator_follows_the_born_rule_for_each_detector():
    flaws = {"V": {"efficiency": 0.5}, "R": {"leak": 0.1}, "D": {"axis_error_deg": [0, 0, 90]}}
    keys = bench({"detectors": SIX}, simulation={"rate_hz": 6e10, "arm": [{"detectors": flaws}]})
    counts = simulated_bench(load_bench(keys), np.array(STATE), 1).counter.count(1.0).singles
    expected = np.array([1.4, 0.5 * 0.6, 1 - 0.6, 0.5, 1 - 0.8 * 0.6, 1.6])  # D has been turned to R
    assert [counts[each] / counts[1] for each in SIX.values()] == pytest.approx(expected / 1.4, rel=1e-3)


def test_even_ideal_optics_need_not_share_the_light_equally_among_the_bases():
    flaws = {name: {"efficiency": 9.0} for name in "HV"}
    simulation = {"flicker": 0.2, "flicker_time_s": 0.1, "arm": [{"detectors": flaws}]}
    keys = bench({"detectors": SIX}, ideal_optics=True, simulation=simulation)
    result = labctl.run(keys, state=STATE, dry_run=True, seed=1)
    assert holds(result, STATE)
    assert result.bloch_std.max() < 0.015
    assert not result.warnings


def test_unequal_detectors_are_within_the_default_error_bars():
    flaws = {"V": {"efficiency": 0.8, "leak": 0.03}, "D": {"efficiency": 0.7, "axis_error_deg": [0, 4, 2]}}
    keys = bench({"detectors": SIX, "dark_hz": 100}, simulation={"arm": [{"detectors": flaws}]})
    result = labctl.run(keys, state=STATE, dry_run=True, seed=1, out="run")
    assert holds(result, STATE)
    assert np.abs(result.bloch - STATE).max() > 0.05
    assert labctl.load("run").result.bloch == pytest.approx(result.bloch)


def test_four_detectors_without_opposites_give_the_whole_state():
    keys = bench({"detectors": dict(zip(TETRAHEDRON, range(1, 5), strict=True))}, ideal_optics=True)
    result = labctl.run(keys, state=STATE, dry_run=True, seed=1)
    assert holds(result, STATE)
    assert result.bloch_std.max() < 0.01


@pytest.mark.parametrize("other", [TURNING, TURNING | {"reflected": 8}])
def test_beside_a_turning_arm_they_give_the_state_of_a_pair(other):
    keys, state = bench(other, {"detectors": SIX}, ideal_optics=True), "1,0.3,0,1j"
    result = labctl.run(keys, state=state, dry_run=True, seed=1, photons=20_000)
    assert holds(result, parse_state(state, 2))
    assert result.true_infidelity < 0.01


@pytest.mark.parametrize(
    ("names", "unseen"),
    [("HVDA", "y"), ("HVRL", "x"), ("HV", "xy"), ("HVDR", ""), ("HDR", "xyz"), ("H", "xyz")],
)
def test_what_is_seen_follows_from_the_detectors(names, unseen):
    model = BenchModel(load_bench(bench({"detectors": {name: SIX[name] for name in names}})))
    assert model.subspace.unseen == (unseen,)


def test_bare_detectors_give_the_ratio_of_coincidences_to_accidentals():
    arms = {"detectors": {"any": 1}}, {"detectors": {"ANY": 2}}
    keys = bench(*arms, simulation={"rate_hz": 1e5, "heralding_efficiency": 0.1})
    result = labctl.monitor(keys, seconds=5, dry_run=True, seed=1).to_dict()
    assert abs(result["car"] - 101) < 4 * result["car_std"] < 1  # 1e6 × 1e6 × 1 ns are accidental
    with pytest.raises(InputError, match="arm 1 do not measure polarization"):
        labctl.run(keys, dry_run=True)
    with pytest.raises(InputError, match="arm 1 has fixed detectors"):
        labctl.bell(keys, dry_run=True)
    with pytest.raises(InputError, match="nothing sets it"):
        labctl.monitor(keys, setting="HH", dry_run=True)


@pytest.mark.parametrize(
    ("arm", "cause"),
    [
        ({"detectors": {"X": 1}}, "'X' is not a polarization"),
        ({"detectors": {"H": 1, "0": 2}}, "same polarization"),
        ({"detectors": {"H": 1, "V": 1}}, "channel 1 is used twice"),
        ({"detectors": {"any": 1, "H": 2}}, "arm to itself"),
        ({"detectors": {}}, "give 1 to 8 detectors"),
        ({"detectors": SIX, "dark_hz": [1, 2]}, "each of the 6 detectors"),
        ({"detectors": SIX, **TURNING}, "take the place of the plates"),
        ({"transmitted": 1}, "any = 1"),
    ],
)
def test_a_bad_arm_is_refused_with_its_cause(arm, cause):
    with pytest.raises(InputError, match=cause):
        load_bench(bench(arm))


@pytest.mark.parametrize(("others", "state"), [([], STATE), ([TURNING], "phi+:0.8")])
def test_a_run_is_exported_with_each_detectors_own_axis(others, state):
    keys = bench({"detectors": SIX}, *others, ideal_optics=True)
    result = labctl.run(keys, state=state, photons=20_000, dry_run=True, seed=1, out="run")
    for name in "run.json", "run.csv":
        labctl.export("run", name)
        again = labctl.load(name, ideal_optics=True).result
        assert again.bloch == pytest.approx(result.bloch, abs=2e-3)
    assert again.photons == pytest.approx(result.photons)
    assert again.bloch_std == pytest.approx(result.bloch_std, rel=0.1)


def test_the_bench_file_can_be_written_again(tmp_path):
    loaded = load_bench(bench({"detectors": {"22.5": 1, "112.5": 2, "r": 3}, "dark_hz": 5}))
    (tmp_path / "again.toml").write_text(bench_toml(loaded), "utf-8")
    assert load_bench(tmp_path / "again.toml").arm[0].analyser == loaded.arm[0].analyser
