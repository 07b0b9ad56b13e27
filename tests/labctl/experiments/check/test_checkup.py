"""Benches that are sound, and benches with each thing wrong, on emulators in memory."""

import math

import pytest

import labctl
from calibration.analyser import Analyser
from calibration.file import ArmCalibration, Calibration
from drivers.registry import mount_names
from labctl.base.states import parse_state
from labctl.bench.emulation import EmulatedLab
from labctl.bench.file import load_bench
from labctl.experiments.check.checkup import Checkup
from simulators.emulators.apt import AptEmulator
from simulators.emulators.faults import FaultInjector
from tests.labctl.bench.labs import COUNTERS, bench_keys, connect, template_keys

DARK = {"rate_hz": 0.0, "arm": [{"dark_hz": 100.0}]}


@pytest.fixture
def check(monkeypatch):
    def check_bench(keys, state="D", *, real=None, meddle=lambda lab, step: None):
        """Check the bench in `keys` against a lab that is wired as `real` says."""
        wired = load_bench(real or keys)
        lab = EmulatedLab(
            wired, parse_state(state, len(wired.arm)), 1, wrap=lambda each: FaultInjector(each, seed=1)
        )
        alarms = []
        checkup = Checkup(
            load_bench(keys), connect(lab, monkeypatch), 0.5, lambda step: meddle(lab, step), alarms.append
        )
        checkup.run()
        assert not any(stage.moving for arm in lab.simulator.stages for stage in arm.values())
        return checkup.to_dict() | {"alarms": alarms}

    return check_bench


def assert_finds(outcome, problems=(), warnings=()):
    """These are found, in order, and nothing else."""
    for found, expected in ((outcome["problems"], problems), (outcome["warnings"], warnings)):
        assert len(found) == len(expected), outcome
        assert all(words in message for message, words in zip(found, expected, strict=True)), found


def one_detector(keys):
    for arm in keys["arm"]:
        del arm["reflected"]
    return keys


@pytest.mark.parametrize(
    "devices", [*((mount, "tdc1") for mount in mount_names()), *(("esp", each) for each in COUNTERS)]
)
def test_a_sound_bench_has_no_findings(check, devices):
    assert_finds(check(bench_keys(*devices)))


@pytest.mark.parametrize("state", [*"HVDARL"])
@pytest.mark.parametrize("heralded", [False, True])
def test_no_state_looks_like_a_fault(check, state, heralded):
    assert_finds(check(bench_keys(heralded=heralded), state))
    assert_finds(check(one_detector(bench_keys(heralded=heralded)), state))


@pytest.mark.parametrize("state", ["phi+", "phi-", "psi+", "psi-", "HH", "VV", "AL", "RD"])
def test_no_pair_state_looks_like_a_fault(check, state):
    assert_finds(check(bench_keys(arms=2), state))
    assert_finds(check(one_detector(bench_keys(arms=2)), state))


def test_it_reports_identities_and_rates(check):
    outcome = check(bench_keys(heralded=True, rate_hz=20_000.0), "mixed")
    assert outcome["devices"]["arm1.hwp"] == {"model": "ELL14", "serial": "11400510", "firmware": "15"}
    rates = {
        "counts_1_hz": 1e5,
        "counts_3_hz": 5e4,
        "counts_4_hz": 5e4,
        "counts_1_3_hz": 1e4,
        "counts_1_4_hz": 1e4,
    }
    assert outcome["light"] == pytest.approx(rates, rel=0.03)
    assert_finds(outcome, warnings=["Unless it is unpolarized"])


def test_every_problem_shows_at_once(check, tmp_path):
    keys = bench_keys("apt") | {"calibration": str(tmp_path / "gone.json")}
    keys["arm"][0]["qwp"]["stage"] = "PRM1Z8"
    keys["arm"][0]["reflected"] = 2
    outcome = check(keys, real=bench_keys("apt"))
    problems = ["found a K10CR1", "Is the detector on channel 4?", "calibration: Cannot read"]
    assert_finds(outcome, problems)
    assert set(outcome["devices"]) == {"arm1.hwp", "counter"}


def test_swapped_ports(check):
    keys = bench_keys()
    mounts_port = keys["arm"][0]["qwp"]["port"]
    for plate in ("qwp", "hwp"):
        keys["arm"][0][plate]["port"] = keys["counter"]["port"]
    keys["counter"]["port"] = mounts_port
    assert_finds(check(keys, real=bench_keys()), ["Elliptec 0", "Elliptec 1", "TDC1"], ["swapped"])


def test_another_model_on_a_visa_resource(check):
    keys, real = bench_keys(counter="keysight53220"), bench_keys(counter="pm100")
    keys["counter"]["resource"] = real["counter"]["resource"]
    assert_finds(check(keys, real=real), ["found 'Thorlabs,PM100D"])


def test_no_light(check):
    assert_finds(check(bench_keys(rate_hz=0.0)), ["not even dark counts"] * 2)
    assert_finds(check(bench_keys(counter="pm100", power_w=0.0)), ["No light"])


def test_dark_counts_are_not_light(check):
    for mount in ("elliptec", "manual"):
        assert_finds(check(bench_keys(mount, **DARK)), warnings=["dark counts alone"])
    keys = bench_keys(**DARK)
    keys["arm"][0]["dark_hz"] = 100.0
    assert_finds(check(keys), ["no more than in the dark"] * 2)


def test_dim_light_is_light(check):
    keys = bench_keys(heralded=True, rate_hz=40.0, arm=[{"dark_hz": 100.0}])
    keys["arm"][0]["dark_hz"] = 100.0
    assert not check(keys)["problems"]


def test_the_wrong_pulse_standard(check):
    keys = bench_keys()
    keys["counter"]["level"] = "NIM"
    assert_finds(check(keys, real=bench_keys()), ["threshold"] * 2)


def test_too_much_light_raises_the_alarm_before_homing_and_turns_nothing(check):
    steps = []
    outcome = check(bench_keys(rate_hz=2e7), "mixed", meddle=lambda lab, step: steps.append(step))
    assert_finds(outcome, ["Too much light"] * 2)
    assert len(outcome["alarms"]) == 1
    assert not any("Turning" in step for step in steps)


def test_an_overloaded_power_meter(check):
    keys = bench_keys(counter="pm100")
    keys["counter"]["range_w"] = 1e-6
    assert_finds(check(keys), ["overloaded"])


@pytest.mark.parametrize(
    ("dead_time_ns", "problems", "warnings"),
    [(0.0, [], ["dead time will bias"] * 2), (30.0, [], []), (3000.0, ["Correct dead_time_ns"] * 2, [])],
)
def test_bright_light_needs_a_dead_time(check, dead_time_ns, problems, warnings):
    keys = bench_keys(rate_hz=3e6)
    keys["arm"][0]["dead_time_ns"] = dead_time_ns
    assert_finds(check(keys, real=bench_keys(rate_hz=3e6)), problems, warnings)


def test_dark_counts_do_not_come_in_pulses(check):
    """Taken for pulsed light, these would hide the pairs under accidentals."""
    keys = bench_keys(heralded=True, rate_hz=2000.0, heralding_efficiency=0.05, arm=[{"dark_hz": 1e5}])
    keys["arm"][0]["dark_hz"], keys["pump_rate_hz"], keys["counter"]["window_ns"] = 1e5, 1e6, 2.0
    assert_finds(check(keys))


def test_coincidences_by_chance_alone(check):
    keys = bench_keys(heralded=True, rate_hz=1e-3, heralding_efficiency=1e-8)
    assert_finds(check(keys), ["No pairs: channels 1 and 3", "No pairs: channels 1 and 4"])
    miswired = bench_keys(heralded=True)
    miswired["counter"]["herald"] = 2
    assert_finds(check(miswired, real=keys), ["Is the detector on channel 1?"])  # and not its pairs too


@pytest.mark.parametrize("counter", ["tdc1", "pm100"])
def test_a_dark_port_is_no_proof_while_the_plates_stand_still(check, counter):
    keys = bench_keys("manual", counter)
    for plate in ("qwp", "hwp"):
        keys["arm"][0][plate]["zero_deg"] = 0.0
    assert_finds(check(keys, "V"), warnings=["Turn the HWP by 45°"])


@pytest.mark.parametrize("lasting", [False, True])
def test_a_mount_that_sticks(check, lasting):
    def meddle(lab, step):
        if "to D" in step:
            cable = lab.emulators[keys["arm"][0]["qwp"]["port"]]
            cable.plan(*["jam"] * (10_000 if lasting else 1))

    keys = bench_keys("apt")
    found = ["arm1.qwp: "]
    assert_finds(check(keys, meddle=meddle), found * lasting, found * (not lasting))


@pytest.mark.parametrize("zero_deg", [0.0, 12.0, 101.0])
def test_a_mount_that_turns_only_forwards(check, monkeypatch, zero_deg):
    monkeypatch.setattr(AptEmulator, "_sees_reverse_limit", lambda _: True)
    keys = bench_keys("apt")
    for plate in ("qwp", "hwp"):
        keys["arm"][0][plate] |= {"zero_deg": zero_deg, "sense": 1}
    assert_finds(check(keys) | {"warnings": []}, ["reverse limit switch"] * 2)


@pytest.mark.parametrize(("serial", "warnings"), [("11400509", []), ("999", ["was made with ELL14 999"])])
def test_the_calibration_is_held_against_the_devices(check, tmp_path, serial, warnings):
    path = tmp_path / "calibration.json"
    Calibration((ArmCalibration(Analyser()),), 810, {"arm1.qwp": f"ELL14 {serial}"}).save(path)
    assert_finds(check(bench_keys() | {"calibration": str(path)}), warnings=warnings)


def test_a_calibration_that_would_replace_a_declared_zero_with_an_assumption(check, tmp_path):
    sweep, alone, with_bench = tmp_path / "sweep.csv", tmp_path / "alone.json", tmp_path / "with-bench.json"
    rows = (f"{deg},{round(1e4 * math.cos(math.radians(2 * deg)) ** 2) + 20}" for deg in range(0, 180, 5))
    sweep.write_text("\n".join(["hwp,counts", *rows]))
    labctl.calibrate(input="H", source=sweep, out=alone)
    labctl.calibrate(bench_keys(), input="H", source=sweep, out=with_bench)
    replaced = "replaces the bench file's qwp_zero_deg, sense"
    assert_finds(check(bench_keys() | {"calibration": str(alone)}), warnings=[replaced])
    assert_finds(check(bench_keys() | {"calibration": str(with_bench)}))


@pytest.mark.parametrize(
    ("mount", "counter", "options", "state"),
    [
        ("lcc25", "tdc1", {}, "D"),
        ("lcc25", "pm100", {}, "R"),
        ("lcc25", "tdc1", {"arms": 2}, "phi+"),
        (None, "tdc1", {"compensator": "mpc"}, "H"),
        (None, "tdc1", {"compensator": "epc", "detectors": "HVDA"}, "R"),
        (None, "pax1000", {"compensator": "lcc25"}, "D"),
        (None, "pax1000", {}, "H"),
        (None, "tdc1", {"detectors": "any", "arms": 2}, "phi+"),
        (None, "tdc1", {"detectors": "HV", "arms": 2}, "phi+"),
    ],
)
def test_other_kinds_of_bench_have_no_findings(check, mount, counter, options, state):
    assert_finds(check(template_keys(mount, counter, **options), state))


def test_three_arms(check):
    keys = template_keys(None, "swabian", 3, detectors="HV") | {"simulation": {"rate_hz": 5000.0}}
    outcome = check(keys, "ghz")
    assert_finds(outcome)
    assert outcome["light"]["counts_1_3_5_hz"] > 100 > outcome["light"]["counts_1_3_6_hz"]


def test_a_cell_that_the_light_does_not_follow(check):
    def unplug(lab, step):
        lab.simulator.cell_by_role["arm1.compensator3"].set_volts = lambda volts: None

    keys = template_keys(None, "tdc1", compensator="epc")
    assert_finds(check(keys, meddle=unplug), warnings=["arm1.compensator3: The light did not follow"])
    assert_finds(check(template_keys("lcc25", "tdc1"), "H"), warnings=["arm1.retarder1: The light did not"])


def test_a_cell_that_settles_more_slowly_than_declared(check):
    keys, real = (template_keys("lcc25", "tdc1") for _ in range(2))
    keys["arm"][0]["analyser"][1]["settle_s"] = 0.02
    assert "arm1.retarder2: The light was still changing 0.02 s" in "".join(
        check(keys, real=real)["warnings"]
    )


def test_squeezers_stay_in_range_and_end_where_they_began_even_after_ctrl_c():
    keys = template_keys(None, "tdc1", detectors="HVDA", compensator="epc")
    for entry in keys["arm"][0]["compensator"]:
        entry["range_v"] = [1, 4]
    lab = EmulatedLab(bench := load_bench(keys), parse_state("R", 1), 1)
    cells, seen = lab.simulator.cell_by_role.values(), []

    def interrupt(step):
        if step.startswith("Setting"):
            seen.extend(cell.volts for cell in cells)
        if step.startswith("Setting arm1.compensator3"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Checkup(bench, lab.connections(), 0.1, interrupt).run()
    assert 1 < min(seen) < max(seen) < 4
    assert [cell.volts for cell in cells] == [1, 1, 1, 1]


def test_the_state_can_darken_one_fixed_detector_but_not_a_bare_one(check):
    assert_finds(
        check(template_keys(None, "tdc1", detectors="HVDA"), "H"), warnings=["Channel 2 (V) sees no"]
    )
    dark = {"simulation": {"rate_hz": 0.0, "power_w": 0.0}}
    assert_finds(check(template_keys(None, "tdc1", detectors="any") | dark), ["No light"])
    assert_finds(check(template_keys(None, "pax1000") | dark), ["No light. The polarimeter"])
