"""The VISA link against a fake GPIB bus, a fake USB bus, and real pyvisa-py on a pty."""

import sys
from types import SimpleNamespace

import pytest
import pyvisa
import serial

from drivers.errors import InstrumentError
from drivers.registry import Connections, counter_driver
from simulators.emulators.memory import MemoryLink
from tests.drivers.counters.rig import CASES
from tests.drivers.counters.test_real_ports import PTY, served

METER = "USB0::0x1313::0x8078::P0000000::INSTR"


def open_through(monkeypatch, case, open_resource, clock=None):
    monkeypatch.setattr(pyvisa, "ResourceManager", lambda _: SimpleNamespace(open_resource=open_resource))
    return counter_driver(case.driver).open(case.settings, case.wiring, Connections(clock))


class GpibResource:
    """Passes commands on only while Remote Enable is asserted, as an SR400 obeys them."""

    def __init__(self, device, *, remote, can_assert):
        self._link, self._clock = MemoryLink(device), device.clock
        self._link.open()
        self._remote, self._can_assert = remote, can_assert

    def control_ren(self, mode):
        if not self._can_assert:
            raise pyvisa.VisaIOError(pyvisa.constants.StatusCode.error_nonsupported_operation)
        self._remote = mode.name.startswith("asrt")

    def write_raw(self, data):
        if self._remote:
            self._link.write(data)

    def read_raw(self):
        return self._link.read(self.timeout / 1000)


def sr400_on_gpib(monkeypatch, **bus):
    case = CASES["sr400-gpib"]
    device = case.emulate(case.bench().light)
    return open_through(monkeypatch, case, lambda *_, **__: GpibResource(device, **bus), device.clock)


@pytest.mark.parametrize(("remote", "can_assert"), [(False, True), (True, False)])
def test_remote_enable_is_asserted_where_the_adapter_can(monkeypatch, remote, can_assert):
    counter = sr400_on_gpib(monkeypatch, remote=remote, can_assert=can_assert)
    assert counter.count(0.1).singles[1] == pytest.approx(1e4, rel=0.05)


def test_remote_enable_is_named_where_the_adapter_cannot_assert_it(monkeypatch):
    with pytest.raises(InstrumentError, match="Remote Enable"):
        sr400_on_gpib(monkeypatch, remote=False, can_assert=False)


@PTY
def test_a_serial_port_is_not_reconfigured_once_it_is_open(monkeypatch):
    with served(CASES["sr400"], pty=True) as (counter, _):
        reconfigured = []
        monkeypatch.setattr(serial.Serial, "_reconfigure_port", lambda *_: reconfigured.append(True))
        counter.recover()
        assert counter.count(0.05).singles[1] == pytest.approx(5000, rel=0.1)
        assert not reconfigured


class UsbDevice:
    """Fails to give its serial number as PyUSB does when the device may not be opened."""

    idVendor, idProduct = 0x1313, 0x8075  # noqa: N815

    def __init__(self, serial_number=None):
        self._serial_number = serial_number

    @property
    def serial_number(self):
        if self._serial_number is None:
            raise ValueError("The device has no langid (permission issue, no string descriptors supported)")
        return self._serial_number


@pytest.mark.parametrize(
    ("platform", "resource", "devices", "message"),
    [
        ("linux", METER, [UsbDevice()], r'connected but cannot be opened.*udev.*ATTR{idVendor}=="1313"'),
        ("linux", "USB0::4883::32888::P0::0::INSTR", [UsbDevice()], r'ATTR{idVendor}=="1313"'),
        ("win32", METER, [UsbDevice()], "connected but cannot be opened.*Driver Switcher.*WinUSB"),
        ("linux", METER, [UsbDevice("P5001")], "has USB0::0x1313::0x8075::P5001::INSTR"),
        ("linux", METER, [], "No USB device of vendor 0x1313"),
    ],
)
def test_a_usb_meter_that_does_not_open_is_explained(monkeypatch, platform, resource, devices, message):
    def not_found(*_, **__):
        raise ValueError("No device found.")

    def find(find_all, **wanted):
        return iter(devices if wanted == {"idVendor": 0x1313} else [])

    monkeypatch.setitem(sys.modules, "libusb_package", SimpleNamespace(find=find))
    monkeypatch.setattr(sys, "platform", platform)
    with pytest.raises(InstrumentError, match=message):
        open_through(monkeypatch, CASES["pm100"].having(resource=resource), not_found)
