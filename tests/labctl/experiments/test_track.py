import numpy as np
import pytest

import labctl
from labctl.base.pauli import bloch_from_rho, rho_from_bloch
from labctl.base.states import parse_state
from labctl.experiments.track import history, result
from labctl.inference.losses import infidelity
from tests.commands import invoke_json
from tests.labctl.experiments.fibres import EXAMPLES, ORDINARY, column, fibre_bench, simulated

WALK = {"walk_deg_per_root_s": 0.5}


def truth(tracked, simulator):
    return np.array([simulator.true_bloch(time_s) for time_s in column(tracked.history, "time_s")])


def errors(tracked, simulator):
    """Return each moment's infidelity, and each component's error in units of its error bar."""
    true, bloch = truth(tracked, simulator), column(tracked.history, "bloch")
    return infidelity(bloch, true), (bloch - true) / column(tracked.history, "bloch_std")


def test_it_follows_a_walk_with_honest_error_bars_and_learns_its_speed():
    tracked, simulator = simulated("track", fibre_bench(channel=WALK), state="H:0.99", seconds=100)
    infidelities, scores = errors(tracked, simulator)
    assert infidelities[30:].mean() < 1.2e-4
    assert 0.8 < scores.std() < 1.2
    assert tracked.walk_interval_deg_per_root_s[0] < 0.5 < tracked.walk_interval_deg_per_root_s[1] < 1.0
    assert tracked.purity == pytest.approx((1 + 0.99**2) / 2, abs=3 * tracked.purity_std)
    assert (tracked.jumps, tracked.warnings) == (0, [])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("state", "bench", "largest"),
    [
        ("H", fibre_bench(channel=WALK), 2e-4),
        ("H:0.5", fibre_bench(channel=WALK), 1e-4),
        ("mixed", fibre_bench(channel=WALK), 3e-5),
        ("H:0.99", fibre_bench(detectors=1, channel=WALK, brightness_drift=0.05), 3e-4),
        ("H:0.99", fibre_bench(channel=WALK, rate_hz=200), 3e-3),
        ("H:0.99", fibre_bench(channel={"walk_deg_per_root_s": 4.0}), 2e-3),
        ("H:0.99", fibre_bench(channel=WALK, beam_blocked_s=[20, 40]), 3e-4),
    ],
    ids=["pure", "mixed", "unpolarized", "one detector", "faint", "fast", "blocked"],
)
def test_other_light_and_benches(state, bench, largest):
    infidelities, scores = errors(*simulated("track", bench, state=state, seconds=300))
    assert infidelities[len(infidelities) // 3 :].mean() < largest
    assert np.mean(abs(scores) < 1.96) > 0.88


def test_it_does_not_lag_behind_a_steady_turn():
    bench = fibre_bench(channel={"rotation_deg": 0}, state_drift_deg_s=2.0)
    tracked, simulator = simulated("track", bench, state="H:0.99", seconds=40)
    assert tracked.turn_deg_s == pytest.approx(2.0, rel=0.1)
    assert errors(tracked, simulator)[0][-20:].mean() < 1e-4


def test_it_finds_the_state_again_after_a_jump():
    bench = fibre_bench(channel={"jump_times_s": [15.0]})
    tracked, simulator = simulated("track", bench, state="H:0.99", seconds=30)
    assert tracked.jump_times_s == [pytest.approx(17, abs=2)]
    after = column(tracked.history, "time_s") > tracked.jump_times_s[0]
    infidelities, scores = errors(tracked, simulator)
    assert infidelities[after].max() < 0.02
    assert abs(scores[after]).max() < 4


def test_a_pair_among_accidentals():
    bench = fibre_bench(arms=2, channel=WALK, heralding_efficiency=0.05)
    tracked, simulator = simulated("track", bench, state="phi+:0.98", target="phi+", seconds=40)
    true = simulator.true_bloch()
    assert infidelity(bloch_from_rho(tracked.rho), true) < 3e-3
    misses = tracked.rho - rho_from_bloch(true)
    assert (abs(misses.real) < 4 * tracked.rho_std.real).all()
    assert (abs(misses.imag) <= 4 * tracked.rho_std.imag + 1e-12).all()
    fidelity = 1 - infidelity(true, parse_state("phi+", 2))
    assert tracked.fidelity == pytest.approx(fidelity, abs=4 * tracked.fidelity_std)


def test_it_learns_uncalibrated_optics_while_the_state_drifts():
    bench = fibre_bench(channel={"walk_deg_per_root_s": 1.0}, optics=ORDINARY)
    tracked, simulator = simulated("track", bench, state="H:0.99", seconds=30)
    infidelities, scores = errors(tracked, simulator)
    assert np.median(infidelities) < 6e-4
    # The moments of one run share their errors, so from seed to seed this scatters about 1 by 0.2.
    assert 0.5 < np.sqrt(np.mean(scores**2)) < 1.6
    assert tracked.purity_interval[0] < (1 + 0.99**2) / 2 < tracked.purity_interval[1]
    assert tracked.walk_interval_deg_per_root_s[0] < 1.0 < tracked.walk_interval_deg_per_root_s[1]
    assert tracked.error_budget["purity"]["optics"] > 0.5
    assert (tracked.jumps, tracked.warnings) == (0, [])
    assert "labctl calibrate" in tracked.notes[0]


def test_no_drift_reveals_a_turn_of_the_whole_analyser():
    turned = {"qwp": {"zero_error_deg": 1.0}, "hwp": {"zero_error_deg": 0.5}}
    bench = fibre_bench(channel={"walk_deg_per_root_s": 3.0}, optics=turned, rate_hz=2e6, move_seconds=0.01)
    tracked, _ = simulated("track", bench, state="H:0.99", trials=80)
    (x, _, z), (x_std, _, z_std) = tracked.bloch, tracked.bloch_std
    # Zeros that are each known to 1° leave 1°/√(1 + ½²) of its turn open, and the sphere turns twice.
    open_rad = 2 * np.radians(1 / np.hypot(1, 0.5))
    assert 0.95 < np.hypot(x_std, z_std) / (open_rad * np.hypot(x, z)) < 1.3


def test_an_undeclared_pump_widens_the_interval_and_the_raw_figure_is_given():
    light = {"heralding_efficiency": 0.1, "pump_rate_hz": 80e6, "rate_hz": 20_000}
    bench = fibre_bench(arms=2, optics=ORDINARY, **light)
    tracked, _ = simulated("track", bench, state="phi+:0.98", trials=30)
    assert tracked.concurrence < 0.95 < 0.97 < tracked.concurrence_interval[1]
    assert tracked.error_budget["concurrence"]["accidentals"] > 0.5
    share, raw = tracked.accidentals["share"], tracked.accidentals["uncorrected"]
    assert raw["concurrence"] == pytest.approx(tracked.concurrence - 1.5 * share, abs=0.3 * share)
    assert "were subtracted" in tracked.notes[0]
    assert "raw" in dict(tracked.rows)["Concurrence"]


def test_a_long_run_gives_a_bounded_history_from_the_estimates_in_its_journal(monkeypatch):
    arguments = {"name": "track", "bench": fibre_bench(channel=WALK), "state": "H:0.9", "trials": 30}
    filtered_again = {moment["time_s"]: moment for moment in simulated(**arguments)[0].history}
    monkeypatch.setattr(result, "_MOST_FILTERED_AGAIN", 10)
    monkeypatch.setattr(history, "MOST_POINTS", 8)
    moments = simulated(**arguments)[0].history
    assert len(moments) == 8
    for moment in moments:
        assert moment["bloch"] == pytest.approx(filtered_again[moment["time_s"]]["bloch"], abs=1e-8)


def test_a_fixed_dwell_is_kept():
    tracked, _ = simulated("track", fibre_bench(), dwell=0.25, trials=12)
    assert set(tracked.measurement.trials["seconds"]) == {0.25}
    assert tracked.run.settings == 12


@pytest.mark.slow
def test_the_command_resumes_analyses_and_reports(tmp_path):
    run = str(tmp_path / "run")
    first = invoke_json(
        "track", EXAMPLES / "fibre.toml", "--dry-run", "--seed", 1, "--seconds", 6, "--out", run
    )
    resumed = labctl.resume(run, seconds=12).to_dict()
    assert resumed["history"][: len(first["history"])] == first["history"]
    assert resumed["history"][-1]["bloch"] == resumed["bloch"]
    assert resumed["time_s"] >= 12
    analysed = invoke_json("analyze", run, "--target", "H")
    assert analysed["fidelity"] == pytest.approx((1 + resumed["bloch"][2]) / 2, abs=1e-6)
    assert {"history", "merits", "precision"} <= labctl.load(run).figures().keys()


def test_too_short_a_run_has_no_state(tmp_path):
    tracked = labctl.track(fibre_bench(), dry_run=True, trials=2, out=tmp_path / "run")
    assert (tracked.bloch, tracked.to_dict()["bloch"], tracked.history) == (None, None, [])
    assert "do not determine a state" in tracked.warnings[0]


def test_a_bench_without_a_qwp_is_refused_before_anything_opens(tmp_path):
    bench = fibre_bench()
    del bench["arm"][0]["qwp"]
    with pytest.raises(labctl.InputError, match="needs the whole state"):
        labctl.track(bench, seconds=1, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()
