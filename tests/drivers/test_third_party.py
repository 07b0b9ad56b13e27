"""The drivers that the manual works through, installed as the manual says and run against stand-ins."""

import re
import socket
import sys
import threading
import tomllib
from pathlib import Path

import pytest

import labctl
from drivers.errors import TransientError
from labctl.base.pauli import rho_from_bloch
from labctl.bench.emulation import EmulatedLab
from labctl.bench.file import load_bench
from labctl.experiments.check.checkup import Checkup
from labctl.experiments.tomography import Tomography
from labctl.lab import session
from labctl.lab.planning import plan
from simulators.clock import VirtualClock
from simulators.emulators.axis import Axis
from simulators.emulators.base import LineEmulator
from simulators.emulators.faults import FaultInjector
from simulators.emulators.table import MOUNT_EMULATORS
from simulators.stage import RotationStage
from tests.commands import invoke, invoke_json
from tests.drivers.mounts.rigs import move, move_with_retries
from tests.drivers.mounts.scripts import open_mount
from tests.labctl.bench.labs import assert_recovers, random_state

PAGE = Path(__file__).parents[2] / "docs" / "devices" / "writing-a-driver.md"
STEPS_PER_DEG = 1000


class ZaberStandIn(LineEmulator):
    def __init__(self, stages):
        super().__init__(next(iter(stages.values())).clock)
        self.axes = {device: Axis(self, stage) for device, stage in stages.items()}

    def handle_line(self, line):
        device, _, message, *command = line.removeprefix("/").split()
        axis = self.axes[int(device)]
        steps = round(axis.position_deg() * STEPS_PER_DEG)
        data = 0
        match command:
            case ["get", setting]:
                data = {"deviceid": 50123, "limit.cycle.dist": 360 * STEPS_PER_DEG, "pos": steps}[setting]
            case ["home"]:
                axis.home()
            case ["move", "abs", target]:
                axis.move([int(target) / STEPS_PER_DEG])
            case ["stop"]:
                axis.stop()
        state = "BUSY" if axis.busy else "IDLE"
        self.send(f"@{int(device):02} 0 {int(message):02} OK {state} -- {data}\r\n".encode(), 0.002)


@pytest.fixture(autouse=True)
def _installed(tmp_path, monkeypatch):
    files = dict(re.findall(r"<!-- file: (\S+) -->\n```\w+\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL))
    (tmp_path / "labctl_zaber.py").write_text(files["labctl_zaber.py"], "utf-8")
    (tmp_path / "box.py").write_text(files["box.py"], "utf-8")
    ((group, points),) = tomllib.loads(files["pyproject.toml"])["project"]["entry-points"].items()
    record = tmp_path / "labctl_zaber-1.0.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: labctl-zaber\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text(f"[{group}]\nzaber = {points['zaber']}\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("labctl_zaber", None)


def test_the_example_moves_and_recovers():
    stage = RotationStage(VirtualClock(), speed_deg_s=60)
    device = ZaberStandIn({2: stage})
    cable = FaultInjector(device, seed=0)
    mount = open_mount("zaber", cable, device=2)
    assert mount.identity.model == "Zaber 50123"
    assert move([mount], [33.3]) == pytest.approx([33.3])
    assert stage.true_deg() == pytest.approx(33.3)
    cable.plan("disconnect")
    with pytest.raises(TransientError):
        move([mount], [90])
    device.axes[2].power_cycle()
    assert move_with_retries([mount], [10]) == pytest.approx([10])
    assert stage.true_deg() == pytest.approx(10)
    mount.close()


def test_the_example_goes_through_init_check_and_run(tmp_path, monkeypatch):
    def emulate(mounts, clock):
        return ZaberStandIn({settings.device: stage for settings, stage in mounts})

    path = tmp_path / "bench.toml"
    invoke_json("init", path, "--mount", "zaber")
    refused = invoke("emulate", path)
    assert refused.exit_code == 2
    assert 'no emulator for "zaber"' in refused.stderr

    monkeypatch.setitem(MOUNT_EMULATORS, "zaber", "labctl_zaber:emulate")
    monkeypatch.setattr("labctl_zaber.emulate", emulate, raising=False)
    bench, bloch = load_bench(path).model_copy(update={"ideal_optics": True}), random_state(1)
    lab = EmulatedLab(bench, bloch, 1)
    checkup = Checkup(bench, lab.connections(), 0.5)
    checkup.run()
    assert {finding.status for finding in checkup.findings} == {"ok"}
    header = plan(Tomography, bench, dry_run=False, seed=1)
    result = session.start(Tomography, header, tmp_path / "run", bench=lab.connections())
    assert_recovers(result, rho_from_bloch(bloch), 0.005)


def test_the_counter_example_counts_again_after_a_bad_reply(tmp_path):
    def answer(server):
        with server.accept()[0] as link, link.makefile("rb") as commands:
            for reply, command in zip(("91?0", "9120 8874 412"), commands, strict=False):
                link.sendall(f"{int(command.split()[1])} {reply}\r\n".encode())
            commands.read()

    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(30)
        box = threading.Thread(target=answer, args=(server,), daemon=True)
        box.start()
        port = f"socket://127.0.0.1:{server.getsockname()[1]}"
        bench = {
            "arm": [{"hwp": {"driver": lambda angle_deg: None}, "transmitted": 2}],
            "counter": {"driver": f"{tmp_path / 'box.py'}:DRIVER", "port": port, "herald": 1, "window_ns": 2},
        }
        with labctl.Lab(bench, progress=False) as lab:
            reading = lab.count(0.5)
        box.join(30)
    assert reading == labctl.Reading(0.5, {1: 9120, 2: 8874}, {(1, 2): 412})
