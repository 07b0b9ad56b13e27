"""What a counter reports is shown and recorded, and a power meter can be zeroed."""

import json

import pytest

import labctl
from drivers.errors import InstrumentError
from labctl.base.errors import InputError
from labctl.base.states import parse_state
from labctl.bench.emulation import EmulatedLab
from labctl.experiments.check.checkup import Checkup
from labctl.experiments.tomography import Tomography
from labctl.lab import session
from labctl.lab.planning import plan
from labctl.records.header import read_header
from labctl.reports.bench_tables import bench_table
from simulators.emulators.abacus import AbacusEmulator
from simulators.emulators.pm100 import Pm100Emulator
from tests.labctl.bench.labs import make_bench

BLOCKED_S = (100.0, 200.0)


def lab_with(bench, emulator, state="D", **options):
    lab = EmulatedLab(bench, parse_state(state, 1), 1)
    lab.emulators[list(lab.emulators)[-1]] = emulator(lab.simulator.light, **options)
    return lab


def test_a_delay_left_in_an_abacus_is_shown_and_recorded(tmp_path):
    bench = make_bench("elliptec", "abacus")
    lab = lab_with(bench, AbacusEmulator, left_over={65: 0x1019})
    checkup = Checkup(bench, lab.connections(), 0.1)
    checkup.run()
    delays_ns = {"1": 0, "2": 25, "3": 0, "4": 0}
    assert checkup.to_dict()["devices"]["counter"]["settings"]["delay_ns"] == delays_ns
    assert "reports delay_ns = { 1 = 0, 2 = 25, 3 = 0, 4 = 0 }" in [each.message for each in checkup.findings]

    run = tmp_path / "run"
    session.start(Tomography, plan(Tomography, bench, dry_run=False, trials=6), run, bench=lab.connections())
    devices = json.loads((run / "run.json").read_text("utf-8"))["devices"]
    assert devices["counter"]["settings"]["delay_ns"] == delays_ns
    assert set(devices["arm1.qwp"]) >= {"model", "serial", "firmware"}
    assert "25 ns on channel 2" in dict(bench_table(read_header(run / "run.json")).rows)["Counter"]
    assert labctl.load(run).header.devices["counter"].settings["delay_ns"] == delays_ns


def check_with_zeroing(person, power_w=1e-3):
    bench = make_bench("elliptec", "pm100", power_w=power_w, power_noise_w=1e-10, beam_blocked_s=BLOCKED_S)
    lab = lab_with(bench, Pm100Emulator, offset_w=2e-8)
    connections = lab.connections()
    connections.ask = lambda question: person(question, lab.simulator.clock)
    checkup = Checkup(bench, connections, 0.1, zero=True)
    checkup.run()
    of_counter = [each for each in checkup.findings if each.subject == "counter"]
    return [(each.status, each.message) for each in of_counter if "zero" in each.message.lower()]


def blocks_the_beam(question, clock):
    clock.sleep(BLOCKED_S["Unblock" in question] - clock.now_s())


def only_presses_enter(question, clock):
    pass


def is_not_there(question, clock):
    raise InstrumentError("The input has ended.")


@pytest.mark.parametrize(
    ("person", "power_w", "status", "words"),
    [
        (blocks_the_beam, 1e-3, "ok", "removed an offset of 2"),
        (only_presses_enter, 1e-3, "problem", "Block all light"),
        (only_presses_enter, 1e-6, "warning", "not fully blocked"),
        (is_not_there, 1e-3, "problem", "needs a person"),
    ],
)
def test_zeroing(person, power_w, status, words):
    [(found, message)] = check_with_zeroing(person, power_w)
    assert (found, words in message) == (status, True), message


def test_a_photon_counter_cannot_be_zeroed():
    with pytest.raises(InputError, match="Only a power meter"):
        Checkup(make_bench(), None, 0.1, zero=True)


@pytest.mark.parametrize(("offset_w", "warnings"), [(-2e-5, 1), (-2e-8, 0)])
def test_a_reading_well_below_zero_is_blamed_on_the_zero(offset_w, warnings):
    bench = make_bench("elliptec", "pm100", power_noise_w=1e-10)
    checkup = Checkup(bench, lab_with(bench, Pm100Emulator, "V", offset_w=offset_w).connections(), 0.1)
    checkup.run()
    assert sum("--zero" in each for each in checkup.to_dict()["warnings"]) == warnings
