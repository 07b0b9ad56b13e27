"""The 95 % region of a one-photon state, and the close-up that shows it however small it is."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

from labctl.analysis.result import Result
from labctl.base.arrays import Floats
from labctl.base.states import NAMED_AXES, parse_state
from labctl.reports.style import GREEN, GREY, INK, PALE, RED, Look, legend_above, new_figure

NORTH = np.array([0.0, 1.0, 0.0])  # R
REGION: Look = {"facecolor": to_rgba(RED, 0.18), "edgecolor": RED, "linewidth": 0.9}
ESTIMATE: Look = {"marker": "o", "linestyle": "", "color": RED, "markeredgecolor": "white"}
_SAMPLES_SHOWN = 400
_WIDTH = 1.85  # of the upper panel over its height, which keeps a round region round


def outline(points: Floats, level: float = 0.95) -> Floats:
    """Return the border of the region that holds that share of some states, projected onto a plane.

    It is an ellipse of the points' own shape, cut off where it would leave the sphere. Its size comes from
    counting the points, since a nearly pure state's errors are far from Gaussian.
    """
    centre = points.mean(axis=0)
    variances, directions = np.linalg.eigh(np.cov(points.T))
    spread = directions * np.sqrt(np.maximum(variances, 1e-32))
    size = np.quantile(np.linalg.norm(np.linalg.solve(spread, (points - centre).T), axis=0), level)
    rays = size * circle() @ spread.T
    along, squared = rays @ centre, (rays**2).sum(axis=1)
    to_surface = (np.sqrt(along**2 + squared * max(1 - centre @ centre, 0.0)) - along) / squared
    return np.asarray(centre + rays * np.minimum(to_surface, 1.0)[:, None])


def circle(points: int = 181) -> Floats:
    """Return points around the unit circle; the last is the first again."""
    angles = np.linspace(0, 2 * np.pi, points)
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1)


def local_frame(direction: Floats) -> Floats:
    """Return, in rows, east, north and outwards at the place on the sphere that a vector points to."""
    length = np.linalg.norm(direction)
    outwards = direction / length if length > 1e-9 else np.array([0.0, 0.0, 1.0])
    east = np.cross(NORTH, outwards)
    east = east / np.linalg.norm(east) if np.linalg.norm(east) > 1e-9 else np.array([1.0, 0.0, 0.0])
    return np.array([east, np.cross(outwards, east), outwards])


def landmarks(result: Result) -> Iterator[tuple[Floats, Look]]:
    """Yield the states to compare the estimate with, each with its marker."""
    if result.target is not None:
        marker = {"marker": "D", "color": GREEN, "markeredgecolor": "white", "markersize": 4.5}
        yield parse_state(result.target, result.arms), marker | {"linestyle": "", "label": "Target"}
    if result.run and result.run.true_bloch is not None:
        marker = {"marker": "+", "color": INK, "markeredgewidth": 0.9, "markersize": 6}
        yield result.run.true_bloch, marker | {"linestyle": "", "label": "Simulated"}


def region_figure(result: Result) -> Figure:
    """Show the region from outside the sphere and from the side, with the estimate at the origin."""
    frame = local_frame(result.bloch)
    names = [f"Shift towards {_nearest_name(direction)}" for direction in frame[:2]]
    figure = new_figure(3.4)
    face, side = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    borders = [outline(result.estimate.samples @ frame[[0, row]].T) for row in (1, 2)]
    across = 1.3 * float(np.abs(borders[0]).max())
    _draw_plane(face, result, frame[[0, 1]], borders[0], (_WIDTH * across, across), names[1])
    depth = 1.5 * float(np.abs(borders[1][:, 1] - np.linalg.norm(result.bloch)).max())
    _draw_plane(side, result, frame[[0, 2]], borders[1], (_WIDTH * across, depth), "Change in length")
    side.set_xlabel(_scaled_label(names[0], across))
    side.locator_params("x", nbins=6, steps=(1, 2, 5, 10))
    figure.align_ylabels()
    legend_above(figure, columns=4)
    return figure


def _nearest_name(direction: Floats) -> str:
    return max(NAMED_AXES, key=lambda name: direction @ NAMED_AXES[name])


def _draw_plane(
    axes: Axes, result: Result, plane: Floats, border: Floats, reach: tuple[float, float], name: str
) -> None:
    """Draw one projection, out to `reach` from the estimate in each direction."""
    origin, units = plane @ result.bloch, 10.0 ** np.array([_power(reach[0] / _WIDTH), _power(reach[1])])

    def placed(points: Floats) -> Floats:
        return np.asarray((points - origin) / units).T

    samples = result.estimate.samples
    cloud = placed(samples[:: max(len(samples) // _SAMPLES_SHOWN, 1)] @ plane.T)
    axes.plot(*placed(origin), **ESTIMATE, markersize=5.5, label="Estimate", zorder=4)
    axes.fill(*placed(border), **REGION, label="95 % region", zorder=3)
    axes.plot(*cloud, ".", color=GREY, markersize=1.6, markeredgewidth=0, alpha=0.7)
    for state, marker in landmarks(result):
        if (np.abs(plane @ (state - result.bloch)) < reach).all() and _is_near(state, result, reach[0]):
            axes.plot(*placed(plane @ state), **marker, zorder=5)

    east = np.linspace(-reach[0], reach[0], 401)
    height = np.sqrt(np.maximum(1 - east**2, 0.0))
    for sign in (1, -1):
        if (np.abs(sign * height - origin[1]) < reach[1]).any():
            x, y = placed(np.stack([east, sign * height], axis=-1))
            beyond = sign * 2 * reach[1] / units[1]
            axes.fill_between(x, y, beyond, color=PALE, linewidth=0, label="Unphysical", zorder=0)
    axes.set_xlim(-reach[0] / units[0], reach[0] / units[0])
    axes.set_ylim(-reach[1] / units[1], reach[1] / units[1])
    axes.set_ylabel(_scaled_label(name, reach[1]))


def _is_near(state: Floats, result: Result, reach: float) -> bool:
    """Keep a state on the far side of the sphere from appearing to lie in the region."""
    return bool(np.linalg.norm(state - result.bloch) < 2 * reach)


def _power(reach: float) -> int:
    return 0 if reach > 0.1 else math.floor(math.log10(reach / 1.2))


def _scaled_label(name: str, reach: float) -> str:
    return f"{name} ($10^{{{_power(reach)}}}$)" if _power(reach) else name
