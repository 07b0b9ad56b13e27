"""A calibrated preparation's parameters, as the terminal and reports both show them."""

from calibration.file import ArmCalibration
from calibration.preparation_record import PreparationCalibration
from labctl.analysis.optics.wording import LABELS
from labctl.base.formatting import decimals, with_error

_LABELS = LABELS | {
    "input_azimuth_deg": "Input azimuth",
    "input_ellipticity_deg": "Input ellipticity",
    "input_polarization": "Input polarized to",
}


def preparation_rows(preparation: PreparationCalibration, arm: ArmCalibration) -> list[tuple[str, str]]:
    """Return each fitted parameter's label and value. The errors include those of the arm that saw them."""
    optics, rows = preparation.optics, []
    for name, std in preparation.std(arm.analyser, arm.perturbed()).items():
        value = optics.parameters[name]
        text = (
            with_error(value, std) + "°"
            if name.endswith("_deg")
            else with_error(100 * value, 100 * std) + " %"
        )
        if "retardance" in name:
            text += f"  ({optics.retardance_error_deg[name[:3]]:+z.{decimals(std)}f}° from nominal)"
        rows.append((_LABELS.get(name, name), text))
    return rows
