"""How a run went: its precision, its count rate and its use of time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation, LogLocator, NullFormatter

from labctl.analysis.measurement import Measurement
from labctl.analysis.result import Result
from labctl.base.arrays import Floats
from labctl.base.formatting import duration
from labctl.bench.fields import estimate_fields
from labctl.inference.likelihood import photons_seen
from labctl.inference.losses import infidelity
from labctl.inference.product_limit import product_limit
from labctl.reports.figures.pooling import Pools, after_outages
from labctl.reports.figures.region import ESTIMATE
from labctl.reports.style import BLUE, GREEN, GREY, INK, PALE, RED, Look, legend_above, one_panel

_MOST_POINTS = 150
_SHORTEST_HISTORY = 2.0  # as a ratio of photons
_GILL_MASSAR = 9 / 4  # N × the least mean infidelity of one photon
_TIME_UNITS = (("h", 3600.0), ("min", 60.0), ("s", 1.0))
_POWER_UNITS = (("W", 1.0), ("mW", 1e-3), ("µW", 1e-6), ("nW", 1e-9))


def precision_figure(measurement: Measurement) -> Figure:
    """Plot the infidelity that the run expected as it went, or else would at other N, beside the limit."""
    result = measurement.result
    floor = result.estimate.calibration_infidelity
    figure, axes = one_panel(2.6)
    axes.plot(result.photons, result.expected_infidelity, **ESTIMATE, markersize=6, label="Result", zorder=4)
    if first := _draw_history(axes, measurement):
        margin = (result.photons / first) ** 0.05
        span = np.array([first / margin, result.photons * margin])
    else:
        photons = result.photons * np.geomspace(0.1, 10, 41)
        scaled = floor + (result.expected_infidelity - floor) * result.photons / photons
        axes.plot(photons, scaled, color=BLUE, linewidth=0.8, label="Extrapolated")
        span = photons[[0, -1]]
    if result.arms <= 2:
        _draw_limit(axes, result, span)
    if floor > result.expected_infidelity / 30:  # a lower one would only squeeze the curves
        axes.axhline(floor, color=GREEN, linestyle=":", label="Optics")
    axes.set(xscale="log", yscale="log", xlim=span, ylabel="Infidelity")
    if span[1] / span[0] < 30:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter(LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf)))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set_xlabel(f"{result.counted.split()[-1].capitalize()} counted, N")
    axes.grid()
    legend_above(figure, columns=3)
    return figure


def _draw_limit(axes: Axes, result: Result, span: Floats) -> None:
    limit = _GILL_MASSAR if result.arms == 1 else product_limit(result.estimate.hedged)
    label = "Limit 9/(4N)" if result.arms == 1 else f"Limit {limit:.0f}/N"
    # A nearly pure product state comes near its limit only at a far larger N.
    if result.arms == 1 or limit < 3 * result.photons * result.expected_infidelity:
        axes.plot(span, limit / span, color=INK, linestyle="--", linewidth=0.8, label=label)


def _draw_history(axes: Axes, measurement: Measurement) -> float | None:
    """Draw the journal's running estimates, if it has any, and return the photons at the first."""
    trials, result = measurement.trials, measurement.result
    components = estimate_fields(result.arms) if result.arms <= 2 else ()
    if not {"estimate_photons", "expected_infidelity", *components} <= trials.keys():
        return None
    photons = trials["estimate_photons"]
    # Until the opening settings are done, some component of the state is unmeasured.
    opening_settings = (4 if measurement.observations.steady_source else 3) ** result.arms
    known = np.flatnonzero((photons > 0) & (trials["setting"] > opening_settings))
    if not known.size or photons[known[0]] * _SHORTEST_HISTORY > result.photons:
        return None
    rows = known[np.unique(np.geomspace(1, len(known), _MOST_POINTS).round().astype(int)) - 1]
    expected = np.append(trials["expected_infidelity"][rows], result.expected_infidelity)
    axes.plot(np.append(photons[rows], result.photons), expected, color=BLUE, label="Expected")
    if components and result.run and result.run.true_bloch is not None:
        running = np.nan_to_num(np.stack([trials[name][rows] for name in components], axis=-1))
        true = infidelity(np.vstack([running, result.bloch]), result.run.true_bloch)
        marker: Look = {"marker": "+", "linestyle": "", "color": GREY, "label": "Actual"}
        axes.plot(np.append(photons[rows], result.photons), true, **marker, zorder=1.8)
    return float(photons[rows[0]])


def rate_figure(measurement: Measurement) -> Figure:
    """Plot all ports' counts per second, or their power, against time on the bench."""
    data, trials, result = measurement.observations, measurement.trials, measurement.result
    pools = Pools(len(data.counts), photons_seen(data), photons_each=400, breaks=after_outages(trials))
    seconds, counts = pools.sums(trials["seconds"]), pools.sums(data.counts).sum(axis=1)
    if data.variance.any():
        variance = pools.sums(data.variance).sum(axis=1)
        name, unit = _unit(float((counts / seconds).max()), _POWER_UNITS)
        label = f"Power ({name})"
    else:
        variance, unit = np.maximum(counts, 1.0), 1.0
        label = f"{'Counts' if measurement.axes.shape[1] == 1 else 'Coincidences'} per second"
    time_name, unit_s = time_unit(float(trials["time_s"].max()))
    times = pools.means(trials["time_s"] - trials["seconds"] / 2) / unit_s

    figure, axes = one_panel(2.3)
    rates, errors = counts / seconds / unit, np.sqrt(variance) / seconds / unit
    look: Look = {"color": BLUE, "markersize": 3 if len(rates) < 60 else 1.8, "elinewidth": 0.6}
    axes.errorbar(times, rates, errors, fmt="o", **look, label="Measured")
    mean = counts.sum() / seconds.sum() / unit
    if not data.steady_source:
        axes.axhline(mean, color=GREY, linewidth=0.7, zorder=1, label="Mean")
    elif isinstance(result, Result) and result.has_state:
        # A lone detector's rate depends on the setting.
        fitted = pools.sums(result.fitted.for_each_trial(data).expected).sum(axis=1) / seconds / unit
        axes.plot(times, fitted, "_", color=RED, markersize=7, zorder=1, label="Fit")
    low, high = axes.get_ylim()
    high = max(high, 1.1 * mean)
    axes.set_ylim(max(min(low, 0.9 * mean), min(rates.min(), 0.0) - 0.03 * high), high)
    axes.set(xlabel=f"Time ({time_name})", ylabel=label)
    axes.set_xlim(left=0)
    axes.ticklabel_format(axis="y", scilimits=(-3, 6))
    legend_above(figure, columns=2)
    return figure


def time_unit(duration_s: float) -> tuple[str, float]:
    """Return the name and the seconds of the unit that suits a time axis of that length."""
    return _unit(duration_s / 3, _TIME_UNITS)


def _unit(value: float, units: tuple[tuple[str, float], ...]) -> tuple[str, float]:
    return next((unit for unit in units if value >= unit[1]), units[-1])


def time_spent_s(measurement: Measurement) -> dict[str, float]:
    """Divide the run's duration among its activities."""
    trials, run = measurement.trials, measurement.result.run
    assert run

    def total(field: str) -> float:
        values: Floats = trials.get(field, np.zeros(1))
        return float(np.nansum(values))

    spent = {
        "Counting": total("seconds"),
        "Moving the plates": total("move_s"),
        "Waiting for counts": max(total("count_s") - total("seconds"), 0.0),
    }
    if run.true_bloch is None:  # a dry run's clock stands still while the computer works
        spent["Choosing settings"] = total("choose_s")
    if (rest := run.seconds - sum(spent.values())) > 5e-4:
        spent["Everything else"] = rest
    return spent


def time_figure(measurement: Measurement) -> Figure:
    """Draw a bar for each activity."""
    spent = time_spent_s(measurement)
    whole = sum(spent.values())
    shares = [100 * seconds / whole for seconds in spent.values()]
    figure, axes = one_panel(0.6 + 0.28 * len(spent))
    axes.barh(list(spent), 100, 0.62, color=PALE)
    axes.barh(list(spent), shares, 0.62, color=[BLUE] + [GREY] * (len(spent) - 1))
    for row, seconds in enumerate(spent.values()):
        axes.text(103, row, duration(round(seconds, 3)), va="center", fontsize=7)
    axes.set(xlim=(0, 100), xlabel=f"Share of {duration(whole)} (%)")
    axes.invert_yaxis()
    axes.spines["left"].set_visible(False)
    axes.tick_params("y", length=0)
    return figure
