"""Libraries written for the real mounts home our emulators, turn them to 45° and read that back."""

import pytest

from drivers.protocols import SystemClock
from simulators.emulators.apt import AptEmulator
from simulators.emulators.elliptec import ElliptecEmulator
from simulators.emulators.esp import EspEmulator
from simulators.emulators.kbd101 import Kbd101Emulator
from simulators.emulators.server import EmulatorServer
from simulators.emulators.smc100 import Smc100Emulator
from simulators.emulators.standa import StandaEmulator
from simulators.stage import RotationStage
from tests.clients.client import run_client

pytestmark = pytest.mark.clients

EMULATORS = {
    "ell14": lambda stage: ElliptecEmulator({"0": stage}, stage.clock),
    "k10cr1": lambda stage: AptEmulator("K10CR1", stage, stage.clock),
    "k10cr2": lambda stage: AptEmulator("K10CR2", stage, stage.clock),
    "kdc101": lambda stage: AptEmulator("KDC101", stage, stage.clock),
    "kbd101": lambda stage: Kbd101Emulator("DDR25", stage, stage.clock),
    "8smc5": lambda stage: StandaEmulator(stage, stage.clock),
    "esp301": lambda stage: EspEmulator({1: stage}, stage.clock),
    "smc100": lambda stage: Smc100Emulator({1: stage}, stage.clock),
}

ELLIPTEC = """
from elliptec import Controller, Rotator
mount = Rotator(Controller(port, debug=False), debug=False)
mount.home()
mount.set_angle(45)
angle = mount.get_angle()
"""
THORLABS_ELLIPTEC = """
from thorlabs_elliptec import ELLx
mount = ELLx(serial_port=port, x=14)
mount.home(blocking=True)
mount.move_absolute(45, blocking=True)
angle = mount.get_position()
mount.close()
"""
PYLABLIB_ELLIPTEC = """
from pylablib.devices import Thorlabs
mount = Thorlabs.ElliptecMotor((port, 9600), addrs=[0])
mount.home()
mount.move_to(45)
angle = mount.get_position()
"""
PYLABLIB_APT = """
from pylablib.devices import Thorlabs
mount = Thorlabs.KinesisMotor(("serial", (port, 115200)), scale=%r)
mount.setup_velocity(acceleration=10, max_velocity=10)
mount.setup_homing(velocity=10)
mount.home(force=True)
mount.move_to(45)
mount.wait_move()
angle = mount.get_position()
"""
PYLABLIB_KBD101 = """
from pylablib.devices import Thorlabs
mount = Thorlabs.KinesisMotor(("serial", (port, 115200)), scale="DDR25")
mount._enable_channel(True)
time.sleep(0.5)
mount.home(force=True)
mount.move_to(45)
mount.wait_move()
angle = mount.get_position()
"""
PYLABLIB_STANDA = """
from pylablib.devices import Standa
mount = Standa.Standa8SMC((port, 115200))
mount.home()
mount.query("zero")
mount.move_to(45 * 80 * 256)
mount.wait_move()
angle = mount.get_position() / 80 / 256
"""
APT_PROTOCOL = """
import serial
import thorlabs_apt_protocol as apt
line = serial.serial_for_url(port, timeout=0.1)
messages = apt.Unpacker(line)
def await_message(name):
    while True:
        for message in messages:
            if message.msg == name:
                return message
line.write(apt.hw_req_info(dest=0x50, source=1))
assert await_message("hw_get_info").serial_number == 55551174
line.write(apt.mot_move_home(dest=0x50, source=1, chan_ident=1))
await_message("mot_move_homed")
line.write(apt.mot_move_absolute(dest=0x50, source=1, chan_ident=1, position=6144000))
angle = await_message("mot_move_completed").position * 3 / 409600
"""
APT_DEVICE = """
from thorlabs_apt_device import KDC101
mount = KDC101(serial_port=port, home=False)
mount.home()
while not mount.status["homed"]:
    time.sleep(0.05)
mount.move_absolute(86384)
while mount.status["position"] != 86384:
    time.sleep(0.05)
angle = mount.status["position"] / 1919.64
mount.close()
"""
INSTRUMENTKIT_APT = """
import instruments
channel = instruments.thorlabs.APTMotorController.open_serial(port, baud=115200).channel[0]
channel.go_home()
channel.move(86384)
angle = channel.position.magnitude / 1919.64
"""
INSTRUMENTKIT_ESP = """
import instruments
controller = instruments.newport.NewportESP301.open_serial(port, 19200)
axis = controller.axis[0]
axis.enable()
for start in (lambda: controller.search_for_home(axis=1, search_mode=1), lambda: axis.move(45)):
    start()
    while not axis.is_motion_done:
        time.sleep(0.02)
angle = axis.position.to("degree").magnitude
"""
PYMEASURE_ESP = """
import serial
from pymeasure.adapters import SerialAdapter
from pymeasure.instruments.newport import ESP300
line = serial.serial_for_url(port, timeout=10)
controller = ESP300(SerialAdapter(line, write_termination="\\r", read_termination="\\r\\n"))
controller.x.enable()
controller.x.home()
controller.x.wait_for_stop()
controller.x.position = 45
controller.x.wait_for_stop()
assert controller.errors == []
angle = controller.x.position
"""
PYMODAQ_SMC100 = """
import importlib.metadata, runpy
package = importlib.metadata.distribution("pymodaq-plugins-newport")
SMC100 = runpy.run_path(str(package.locate_file("pymodaq_plugins_newport/hardware/smc100.py")))["SMC100"]
mount = SMC100(port, 1)
mount.homing()
time.sleep(1)
mount.move_abs(45)
mount.wait_move_finish(0.01)
angle = mount.position
"""


@pytest.mark.parametrize(
    ("device", "pty", "code"),
    [
        pytest.param("ell14", True, ELLIPTEC, id="elliptec"),
        pytest.param("ell14", True, THORLABS_ELLIPTEC, id="thorlabs-elliptec"),
        pytest.param("ell14", False, PYLABLIB_ELLIPTEC, id="pylablib-ell14"),
        pytest.param("k10cr1", False, PYLABLIB_APT % "stage", id="pylablib-k10cr1"),
        pytest.param("kdc101", False, PYLABLIB_APT % "PRM1-Z8", id="pylablib-kdc101"),
        pytest.param("kbd101", False, PYLABLIB_KBD101, id="pylablib-kbd101"),
        pytest.param("8smc5", False, PYLABLIB_STANDA, id="pylablib-standa"),
        pytest.param("k10cr2", False, APT_PROTOCOL, id="thorlabs-apt-protocol"),
        pytest.param("kdc101", True, APT_DEVICE, id="thorlabs-apt-device"),
        pytest.param("kdc101", True, INSTRUMENTKIT_APT, id="instrumentkit-kdc101"),
        pytest.param("esp301", True, INSTRUMENTKIT_ESP, id="instrumentkit-esp301"),
        pytest.param("esp301", False, PYMEASURE_ESP, id="pymeasure"),
        pytest.param("smc100", True, PYMODAQ_SMC100, id="pymodaq"),
    ],
)
def test_a_client_turns_the_plate(device, pty, code):
    stage = RotationStage(SystemClock(), overhead_s=0.1)
    with EmulatorServer(pty=pty) as server:
        port = server.add(EMULATORS[device](stage))
        angle = run_client(f"import sys, time\nport = sys.argv[1]\n{code}\nprint(float(angle))", port)
    assert angle == pytest.approx(45, abs=0.01)
    assert stage.true_deg() == pytest.approx(45, abs=0.01)
