"""`labctl check` on real ports. What it finds in each case is tested with `Checkup`."""

import json
import os
import sys

import pytest

from drivers.link import Line, SerialLink
from drivers.protocols import SystemClock
from labctl.bench.emulation import EmulatedLab
from labctl.bench.file import bench_toml, load_bench
from labctl.bench.instruments import device_ports
from tests.commands import invoke
from tests.labctl.bench.labs import bench_keys, make_bench, random_state


def check(bench, folder, *arguments):
    (folder / "bench.toml").write_text(bench_toml(bench), "utf-8")
    return invoke("check", folder / "bench.toml", "--seconds", 0.05, *arguments)


def test_a_sound_bench(tmp_path):
    lab = EmulatedLab(
        make_bench("smc100", move_seconds=0.0, speed_deg_s=1e4), random_state(0), 0, SystemClock()
    )
    with lab.served(pty=sys.platform != "win32") as served:
        outcome = check(served, tmp_path)
    assert outcome.exit_code == 0
    assert "SMC100" in outcome.stdout
    assert outcome.stdout.endswith("The bench is ready.\n")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no ptys")
def test_ports_that_are_missing_in_use_and_forbidden(tmp_path):
    forbidden = tmp_path / "ttyUSB8"
    forbidden.touch(mode=0)
    with EmulatedLab(make_bench("apt"), random_state(0), 0, SystemClock()).served(pty=True) as served:
        keys = bench_keys("apt")
        keys["arm"][0]["qwp"]["port"] = str(tmp_path / "ttyUSB9")
        keys["arm"][0]["hwp"]["port"] = str(forbidden)
        keys["counter"]["port"] = device_ports(served)["counter"]
        holder = SerialLink(keys["counter"]["port"], Line(9600))
        holder.open()
        outcome, as_json = (check(load_bench(keys), tmp_path, *flags) for flags in ([], ["--json"]))
        holder.close()
    assert outcome.exit_code == as_json.exit_code == 1
    assert outcome.stdout.endswith("Found 3 problems.\n")
    missing, refused, in_use = json.loads(as_json.stdout)["problems"]
    assert "does not exist" in missing
    assert ("is a serial port" if os.access(forbidden, os.W_OK) else "dialout") in refused  # root may open it
    assert "is in use" in in_use


@pytest.mark.parametrize("seconds", [0, -1, "nan", 1e9])
def test_an_impossible_gate(tmp_path, seconds):
    outcome = invoke("check", tmp_path / "unread.toml", "--seconds", seconds)
    assert outcome.exit_code == 2
    assert "--seconds" in outcome.stderr
