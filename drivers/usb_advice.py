"""Work out why a USB instrument did not open. To VISA, a forbidden device looks like a missing one."""

import re
import sys
from typing import Any

_VENDOR = re.compile(r"USB\d*::(0x[0-9a-f]+|\d+)::", re.IGNORECASE)


def usb_advice(resource: str) -> str | None:
    """Say what to do about a USB resource that did not open; None if it is not one."""
    if not (found := _VENDOR.match(resource)):
        return None
    vendor = int(found[1], 16 if found[1].lower().startswith("0x") else 10)
    try:
        import libusb_package

        # This reads the system's list of USB devices, and sends no command to any instrument.
        devices = list(libusb_package.find(find_all=True, idVendor=vendor))
    except Exception:  # libusb can be missing, or fail in any way
        return f"Check the resource name and the cable. {_access_advice(vendor)}"
    if not devices:
        missing = f"No USB device of vendor {vendor:#06x} was found. Check the cable and the power."
        return f"{missing} If it is connected, note this: {_access_advice(vendor)}"
    names = [_resource_name(device) for device in devices]
    readable = [name for name in names if name]
    advice = []
    if readable:
        advice.append(f"This computer has {', '.join(readable)}. Check the resource name.")
    if None in names:
        advice.append(f"A device of this vendor is connected but cannot be opened. {_access_advice(vendor)}")
    else:
        advice.append("If it is right, close any other program that uses the instrument.")
    return " ".join(advice)


def _resource_name(device: Any) -> str | None:
    """Return the VISA name of a device, or None if we may not even read its serial number."""
    try:
        serial = device.serial_number or ""
    except (OSError, ValueError, NotImplementedError):
        return None
    return f"USB0::0x{device.idVendor:04X}::0x{device.idProduct:04X}::{serial}::INSTR"


def _access_advice(vendor: int) -> str:
    if sys.platform == "win32":
        return (
            "Windows must bind the instrument to a driver that VISA can use. Install NI-VISA (for a Thorlabs "
            "meter, also choose the NI-VISA driver in Thorlabs' Driver Switcher), or bind WinUSB with Zadig."
        )
    if sys.platform == "linux":
        rule = f'SUBSYSTEM=="usb", ATTR{{idVendor}}=="{vendor:04x}", MODE="0666"'
        return (
            "Linux needs a udev rule before you may open the instrument. Add this line to "
            f"/etc/udev/rules.d/99-labctl.rules, then unplug the instrument and plug it in again: {rule}"
        )
    return "Close any other program that uses the instrument."
