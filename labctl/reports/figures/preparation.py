"""How well a preparation's calibration describes its sweep."""

import numpy as np
from matplotlib.figure import Figure

from calibration.elements import label
from calibration.preparation_record import PreparationCalibration
from labctl.reports.figures.residuals import frame_residuals
from labctl.reports.style import new_figure


def preparation_residuals_figure(preparation: PreparationCalibration) -> Figure:
    """Plot the residuals against the reading of each of the preparation's mounts."""
    assert preparation.fit
    sigmas, mounts = np.array(preparation.fit.residuals), preparation.optics.mounts
    figure = new_figure(0.9 + 1.3 * len(mounts))
    panels = figure.subplots(len(mounts), squeeze=False).flat
    for axes, name, angles_deg in zip(panels, mounts, np.transpose(preparation.angles_deg), strict=False):
        axes.plot(angles_deg % 180, sigmas, "o", markersize=2.2, markeredgewidth=0)
        frame_residuals(axes, sigmas)
        axes.set(xlabel=f"{label(name)} reading, modulo 180°", ylabel="")
    figure.supylabel("Residual (standard errors)", fontsize=8)
    return figure
