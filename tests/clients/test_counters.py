"""Libraries written for the real counters read our emulators, which look at H light."""

import pytest

from drivers.protocols import SystemClock
from simulators.emulators.abacus import AbacusEmulator
from simulators.emulators.pm100 import Pm100Emulator
from simulators.emulators.server import EmulatorServer
from tests.clients.client import run_client
from tests.drivers.counters.rig import CASES

pytestmark = pytest.mark.clients

S15LIB = """
import json, sys
from S15lib.instruments import TimestampTDC1
counter = TimestampTDC1(sys.argv[1], level="NIM")
singles = counter.get_counts(0.2)
pairs = counter.get_counts_and_coincidences(0.2)
print(json.dumps([singles, pairs]))
"""
PYABACUS = """
import json, sys, time
import pyAbacus
name = "Tausand Abacus " + sys.argv[2]
pyAbacus.setLogfilePath(".")
pyAbacus.core.DEVICES = {name: sys.argv[1]}
pyAbacus.open(name)
pyAbacus.setSetting(name, "sampling", 500)
pyAbacus.setSetting(name, "coincidence_window", 20)
time.sleep(1.2)
counters, gate_id = pyAbacus.getAllCounters(name)
settings = [pyAbacus.getSetting(name, each) for each in ("sampling", "coincidence_window")]
print(json.dumps([settings, gate_id, [counters.getValue(each) for each in ("A", "B", "AB")]]))
"""
THORLABS_PM100 = """
import json, sys
import pyvisa
from ThorlabsPM100 import ThorlabsPM100
line = pyvisa.ResourceManager("@py").open_resource(sys.argv[1], read_termination="\\n")
meter = ThorlabsPM100(inst=line)
meter.configure.scalar.power()
meter.sense.correction.wavelength = 780
meter.sense.average.count = 10
print(json.dumps([meter.read, meter.sense.correction.wavelength, line.query("SYST:ERR?")]))
"""
PYMEASURE = """
import json, sys
from pymeasure.instruments.thorlabs import ThorlabsPM100USB
meter = ThorlabsPM100USB(sys.argv[1], visa_library="@py", read_termination="\\n", write_termination="\\n")
meter.wavelength = 780
print(json.dumps([meter.power, meter.wavelength, meter.ask("SYST:ERR?")]))
"""


def test_s15lib_counts_singles_and_pairs():
    case = CASES["tdc1-heralded"]
    with EmulatorServer(pty=True) as server:
        singles, pairs = run_client(S15LIB, server.add(case.emulate(case.bench(SystemClock()).light)))
    assert singles == pytest.approx([40_000, 0, 40_000, 0], rel=0.03)
    assert pairs == pytest.approx([40_000, 0, 40_000, 0, 20_000, 0, 0, 0], rel=0.04)


@pytest.mark.parametrize("model", ["AB1002", "AB1004", "AB1504"])
def test_pyabacus_sets_the_gate_and_reads_the_counters(model):
    light = CASES["abacus-16-bit"].bench(SystemClock()).light
    with EmulatorServer(pty=True) as server:
        settings, gate_id, counts = run_client(PYABACUS, server.add(AbacusEmulator(light, model)), model)
    assert settings == [500, 20]
    assert gate_id >= 2
    assert counts == pytest.approx([100_000, 100_000, 50_000], rel=0.03)


@pytest.mark.parametrize("code", [THORLABS_PM100, PYMEASURE], ids=["ThorlabsPM100", "PyMeasure"])
def test_a_client_sets_the_wavelength_and_reads_the_power(code):
    case = CASES["pm100"]
    with EmulatorServer() as server:
        port = server.add(Pm100Emulator(case.bench(SystemClock()).light, unit="W"))
        power_w, wavelength_nm, error = run_client(code, case.settings.redirected(port).resource)
    assert power_w == pytest.approx(1e-3, rel=0.1)
    assert (wavelength_nm, error) == (780, '+0,"No error"')
