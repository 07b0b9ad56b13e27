"""A calibration's parameters as the terminal and reports both show them."""

from calibration.file import ArmCalibration
from labctl.base.formatting import decimals, with_error

LABELS = {
    "qwp_zero_deg": "QWP zero",
    "qwp_retardance_deg": "QWP retardance",
    "hwp_zero_deg": "HWP zero",
    "hwp_retardance_deg": "HWP retardance",
    "polarizer_zero_deg": "Polarizer zero",
    "leak_h": "H reflected",
    "leak_v": "V transmitted",
    "efficiency_ratio": "Efficiency, R over T",
    "transmitted_dark_hz": "Dark rate, T",
    "reflected_dark_hz": "Dark rate, R",
    "transmitted_dead_time_ns": "Dead time, T",
    "reflected_dead_time_ns": "Dead time, R",
}
_UNITS = {"deg": "°", "hz": " /s", "ns": " ns"}


def parameter_rows(arm: ArmCalibration) -> list[tuple[str, str]]:
    """Return the label of each fitted parameter, and its value with error and unit."""
    return [(parameter_label(arm, name), _value(arm, name)) for name in LABELS if name in arm.parameters]


def parameter_label(arm: ArmCalibration, name: str) -> str:
    """Return the label of one parameter."""
    return "Crossed light passed" if name == "leak_v" and arm.analyser.polarizer else LABELS[name]


def capitalised(words: str) -> str:
    """Return words with a capital first letter. Unlike `str.capitalize`, this leaves QWP as it is."""
    return words[:1].upper() + words[1:]


def _value(arm: ArmCalibration, name: str) -> str:
    value, std = arm.analyser.parameters[name], arm.std[name]
    if name.startswith("leak"):
        return with_error(100 * value, 100 * std) + " %"
    text = with_error(value, std) + _UNITS.get(name.rpartition("_")[2], "")
    if "retardance" in name:
        text += f"  ({arm.analyser.retardance_error_deg[name[:3]]:+z.{decimals(std)}f}° from nominal)"
    return text
