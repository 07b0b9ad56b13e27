"""Every job shares out the time that its moves leave, or refuses before anything moves."""

import re

import numpy as np
import pytest

import labctl
from labctl.designs import DESIGNS
from labctl.lab.apparatus import Apparatus


def mount(name, **keys):
    return {"driver": "elliptec", "port": name} | keys


def bench(job, arms, detectors, **simulation):
    tables = [
        {plate: mount(f"{plate}{arm}") for plate in ("qwp", "hwp")}
        | dict(zip(("transmitted", "reflected")[:detectors], (2 * arm + 1, 2 * arm + 2), strict=False))
        for arm in range(arms)
    ]
    keys = {"arm": tables, "counter": {"driver": "tdc1", "port": "counter", "window_ns": 1.0}}
    if job == "compensate":
        tables[0]["compensator"] = [mount(f"c{i}", plate=p) for i, p in enumerate(("qwp", "hwp", "qwp"))]
        simulation["channel"] = {"rotation_deg": "random"}
    if job == "process":
        keys["preparation"] = {"input": "H", "hwp": mount("ph"), "qwp": mount("pq")}
    if job == "delays":
        keys["counter"] = {"driver": "swabian", "serial": "1", "window_ns": 1.0}
    return keys | {"ideal_optics": True, "pump_rate_hz": 0, "simulation": simulation}


HAS_RESULT = {
    "tomography": lambda result: result.has_estimate,
    "bell": lambda result: result.s is not None,
    "scan": lambda result: result.fringes,
    "process": lambda result: result.to_dict()["fidelity"] is not None,
    "compensate": lambda result: result.checked,
    "track": lambda result: result.history,
    "calibration": lambda result: result.calibration is not None,
    "delays": lambda result: result.delays_ns,
}
CASES = [
    *(("tomography", 2 if name.startswith("fixed-") else 1, {"design": name}) for name in DESIGNS),
    *(("tomography", 2, {"design": name}) for name in ("aif", "xyz", "urs")),
    ("bell", 2, {}),
    ("bell", 2, {"dwell": 30}),
    ("bell", 2, {"photons": 10**7}),
    ("scan", 1, {}),
    ("scan", 2, {"step_deg": 30}),
    ("process", 1, {}),
    ("process", 1, {"design": "standard"}),
    ("process", 1, {"dwell": 30}),
    ("compensate", 1, {"target": "H"}),
    ("compensate", 1, {"target": "H", "hold": True, "tolerance": 1e-4}),
    ("track", 1, {}),
    ("track", 2, {"dwell": 30}),
    ("calibration", 1, {"input": "H"}),
    ("delays", 2, {}),
]


def measured(job, keys, seconds, seed, folder, **options):
    state = (
        None
        if job in ("calibration", "preparation", "process")
        else "phi+:0.9"
        if len(keys["arm"]) == 2
        else "0.5,0.3,0.6"
    )
    lab = labctl.Lab(keys, dry_run=True, seed=seed, state=state, progress=False)
    where = {"out": folder} if job == "delays" else {"recorded": False}  # its histograms are a file
    return lab.measure(job, seconds=seconds, **where, **options)


def seconds_by_setting(result):
    trials = result.measurement.trials
    _, setting = np.unique(trials["point"] if "point" in trials else trials["setting"], return_inverse=True)
    return np.bincount(setting, trials["seconds"]), np.bincount(setting, trials["move_s"])


@pytest.mark.parametrize("draw", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", range(len(CASES)), ids=[f"{job}-{arms}-{own}" for job, arms, own in CASES])
def test_a_time_limit_is_shared_out_or_refused(case, draw, tmp_path, monkeypatch):
    (job, arms, options), rng = CASES[case], np.random.default_rng([case, draw])
    detectors = (
        2
        if job == "tomography" and arms == 1 and options["design"] not in ("aif", "xyz", "urs")
        else rng.integers(1, 3)
    )
    rate_hz, move_s, speed_deg_s = np.exp(rng.uniform(np.log([3e3, 0.2, 10]), np.log([1e5, 3, 200]))).tolist()
    keys = bench(job, arms, detectors, rate_hz=rate_hz, move_seconds=move_s, speed_deg_s=speed_deg_s)

    with monkeypatch.context() as patch:
        patch.setattr(Apparatus, "move", lambda *_: pytest.fail("It moved before refusing."))
        with pytest.raises(labctl.InputError, match="leaves no time to count") as refusal:
            measured(job, keys, move_s / 2, draw, tmp_path / "refused", **options)
    least_s = int(re.search(r"--seconds (\d+)", str(refusal.value))[1])

    seconds = least_s * (rng.uniform(1.2, 4) if draw else 1.0)
    result = measured(job, keys, seconds, draw, tmp_path / "run", **options)
    assert HAS_RESULT[job](result)
    counted_s, moving_s = seconds_by_setting(result)
    assert counted_s.min() > min(0.02 * moving_s.mean(), 0.05)
    if job in ("bell", "scan") or options.get("design") in ("xyz", "standard"):
        assert counted_s.sum() > 0.8 * (seconds - moving_s.sum())
    if options.get("design") in ("xyz", "standard"):
        assert counted_s.min() > 0.5 * np.median(counted_s)
    assert result.run.seconds < 1.2 * seconds + move_s
    if job in ("bell", "scan", "tomography", "process", "track"):
        assert result.run.seconds > 0.9 * seconds


SLOW = {"rate_hz": 5000, "move_seconds": 1.0, "speed_deg_s": 25}


@pytest.mark.parametrize("design", ["xyz", "aif"])
def test_the_first_setting_on_slow_mounts_gets_its_share(design):
    keys = bench("tomography", 2, 2, **SLOW)
    for number, arm in enumerate(keys["arm"]):  # on one port, an arm's mounts take turns
        arm["qwp"], arm["hwp"] = (mount(f"bus{number}", address=address) for address in "01")
    result = measured("tomography", keys, 60, 1, None, design=design)
    counted_s, moving_s = seconds_by_setting(result)
    assert result.run.seconds == pytest.approx(60, abs=0.1)
    assert counted_s[0] > 0.4 * (60 - moving_s.sum()) / len(counted_s)


def test_a_bell_test_spends_no_lap_of_slow_moves_on_finding_the_rate():
    result = measured("bell", bench("bell", 2, 2, **SLOW), 100, 1, None)
    counted_s, moving_s = seconds_by_setting(result)
    assert counted_s == pytest.approx([(100 - moving_s.sum()) / 16] * 16, rel=0.02)


def test_a_sweep_of_the_preparation_refuses_a_time_limit():
    with pytest.raises(labctl.InputError, match="takes neither"):
        measured("preparation", bench("process", 1, 2, **SLOW), 100, 1, None)
