"""What a bench really measured: from raw angles and counts to observations, and to their model."""

import copy
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from calibration.analyser import Analyser
from calibration.detectors import accidentals, left_by_accidentals, live_fraction
from calibration.elements import label, unit_of
from calibration.file import Calibration
from calibration.scatter import Scatter
from calibration.sweep import SweepGate
from calibration.tolerances import least_flattering
from calibration.window import Window
from drivers.protocols import Coincidence
from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.formatting import counted
from labctl.base.pauli import are_fixed, port_operators
from labctl.base.remarks import Remark, coded
from labctl.bench.accidentals import many_fold_accidentals
from labctl.bench.dead_time import Clicks, all_live, gain_per_ns
from labctl.bench.description import Bench
from labctl.bench.fields import accidentals_field, arm_fields, counts_field, power_fields
from labctl.bench.pointing import check_curves
from labctl.bench.remounting import remounting_warnings
from labctl.bench.scatter import FLICKER, SCATTER, BenchScatter, completed_travels
from labctl.inference.estimate import Estimate
from labctl.inference.flicker import unwatched_brightness
from labctl.inference.model import Arm, Block, Key, Model
from labctl.inference.observations import Observations, observe
from labctl.inference.pooling import pooled
from labctl.inference.priors import (
    MEASURED_BEFOREHAND,
    OPTICS,
    parameter_key,
    with_detector_slopes,
    with_optics,
    with_window,
)
from labctl.inference.products import product_operators
from labctl.inference.subspace import MeasuredSubspace
from labctl.inference.tracker import Tracker

Fields = Mapping[str, Any]
"""Journal fields by name: the numbers of one trial, or arrays over many."""

_TOO_FAST = "A detector counted faster than its dead time allows. Check dead_time_ns."


def calibration_conflicts(calibration: Calibration, bench: Bench, devices: Mapping[str, str]) -> list[Remark]:
    """Return a warning for each reason not to use a calibration on this bench with these devices."""
    channels = [arm.channels for arm in bench.arm]
    return [
        *coded("calibration_mismatch", calibration.mismatches(bench.wavelength_nm, devices, channels)),
        *coded("calibration_overrides", calibration.overrides([arm.analyser for arm in bench.arm])),
        *remounting_warnings(calibration, bench),
    ]


def check_same_elements(calibration: Calibration, bench: Bench) -> None:
    """Refuse a calibration of other arms than the bench has."""
    remedy = "Use a calibration of this bench."
    if len(calibration.arms) != len(bench.arm):
        raise InputError(
            f"The calibration is for {counted(len(calibration.arms), 'arm')}, but the bench has "
            f"{len(bench.arm)}. " + remedy
        )
    for number, (calibrated, arm) in enumerate(zip(calibration.arms, bench.arm, strict=True), 1):
        if (theirs := _contents(calibrated.analyser)) != (ours := _contents(arm.analyser)):
            raise InputError(f"The calibration is for {theirs}, but arm {number} has {ours}. {remedy}")


def _contents(analyser: Analyser) -> str:
    if analyser.mounts:
        return "a " + " and a ".join(map(label, analyser.mounts))
    return f"the fixed detectors {', '.join(analyser.detector_names)}"


class BenchModel:
    """A bench's wiring with its optics, calibrated or as declared. `analogue` means a power meter."""

    def __init__(self, bench: Bench, calibration: Calibration | None = None, analogue: bool = False) -> None:
        if calibration is not None:
            check_same_elements(calibration, bench)
        self.bench = bench
        self.calibration = calibration
        self.analogue = analogue
        self.analysers = tuple(arm.analyser for arm in (calibration.arms if calibration else bench.arm))
        if calibration and not bench.ideal_optics:
            self.analysers = tuple(map(least_flattering, calibration.arms))
        self.analysers = tuple(
            each.driven_as(arm.analyser) for each, arm in zip(self.analysers, bench.arm, strict=True)
        )
        self._wiring, self._window = bench.wiring, bench.window
        self._channels = [arm.channels for arm in bench.arm]
        self.fields = [
            arm_fields(index, len(bench.arm), each.mounts) for index, each in enumerate(self.analysers)
        ]
        """The journal's fields for each arm."""
        self.subspace = MeasuredSubspace(
            *zip(*((each.unseen, each.circular_trace) for each in self.analysers), strict=True)
        )
        self.ports = tuple(
            each.ports[: len(used)] for each, used in zip(self.analysers, self._channels, strict=True)
        )
        """For each arm, an (offset, slope) row per detector, or the operators of fixed detectors."""
        self.dark_hz = self._by_channel(each.dark_hz for each in self.analysers)
        """The dark rate of each arm's detectors, by channel."""
        self._dead_times_ns = self._by_channel(each.dead_time_ns for each in self.analysers)
        self.lone_detector = any(len(each) == 1 for each in self._channels)
        """Whether some arm has one detector, so that a gate's counts do not show the source's brightness."""
        self.brightness_unwatched = self.lone_detector and bench.counter.herald is None
        """Whether no herald shows it either."""
        self._plain = len(self.ports) == 1 and not are_fixed(self.ports[0])
        self._scatter = (
            BenchScatter(
                self.analysers,
                [arm.scatter or Scatter() for arm in calibration.arms],
                [len(each) for each in self._channels],
                brightness_unwatched=self.brightness_unwatched,
            )
            if calibration and not bench.ideal_optics
            else None
        )
        self.scatter_level = self._scatter.level if self._scatter else None
        """The typical size of what does not repeat, or None if the calibration found nothing of the kind."""
        self._steered = any(each.steers_beam for each in self.analysers)
        self._backlash = any(each.has_backlash for each in self.analysers)

    @property
    def blind_spot(self) -> str | None:
        """Sentences that say which part of the state this bench cannot see, or None if it sees it all."""
        return self.subspace.blind_spot

    def check_curves(self) -> None:
        """Refuse a bench whose analysers cannot be set to a state, for want of a retarder's curve."""
        for index, analyser in enumerate(self.analysers):
            needs = self.calibration.arms[index].needs if self.calibration else None
            check_curves(analyser, f"arm {index + 1}", needs)

    @property
    def raw_fields(self) -> list[str]:
        """The fields that the observations are made from."""
        angles = [name for fields in self.fields for name in fields.read_back]
        if self.analogue:
            return ["seconds", *angles, *(name for port in self._channels[0] for name in power_fields(port))]
        return ["seconds", *angles, *map(counts_field, (*self._wiring.channels, *self._wiring.pairs))]

    @property
    def rough_fields(self) -> list[str]:
        """The further fields that backlash, scatter and accidentals come from. A journal may lack some."""
        travels = [name for fields in self.fields for name in fields.travel]
        of_mounts = ["time_s", *travels] if self._backlash or self.scatter_level else []
        return [*of_mounts, *map(counts_field, self._wiring.lower_orders)]

    def new_tracker(self) -> Tracker:
        """Return an empty tracker for this bench."""
        tracker = Tracker(self.ports, self.subspace)
        tracker.ideal &= not any(self.analysers[0].dark_hz)
        return tracker

    def axes(self, trials: Fields) -> Floats:
        """Return the (trials, arms, 3) axes that the arms selected, from the angles read back."""
        return np.stack(self._axes(trials), axis=1)

    def observations(self, trials: Fields) -> Observations:
        """Return the observations of one trial or of many."""
        counts, exposure, background, variance = self._by_port(trials)
        if self._steered:
            exposure = exposure * self._couplings(trials)
        operators = product_operators(list(map(port_operators, self._axes(trials), self.ports)))
        return self._observe(counts, operators, exposure, background, variance)

    def observations_at(self, trial: Fields, axes: Sequence[Sequence[float]]) -> Observations:
        """Return `observations` of one trial whose axes are known. Plain numbers make that quick."""
        if self._steered or not self._plain:
            return self.observations(trial)
        x, y, z = axes[0]
        operators = [[(offset, slope * x, slope * y, slope * z) for offset, slope in self.ports[0].tolist()]]
        by_port = self._powers(trial) if self.analogue else self._counts(trial)
        if min([port[1] for port in by_port]) <= 0:  # unusual, and perhaps an error
            return self.observations(trial)
        by_quantity = np.array(list(zip(*by_port, strict=True)), dtype=float)
        counts, exposure, background, variance = by_quantity[:, None]
        return Observations(counts, np.array(operators), exposure, background, variance, len(by_port) == 1)

    def of(self, trials: Fields, apart: Floats | None = None) -> Model:
        """Return the model of many trials, in the order of measurement. `apart` is that of `pooled`."""
        data = self._without_operators(trials)
        arms = [
            Arm(f"arm{arm + 1}", analyser, self._controls(trials, arm), len(self._channels[arm]))
            for arm, analyser in enumerate(self.analysers)
        ]
        seconds = trials["seconds"]
        times_s = (trials["time_s"] if "time_s" in trials else np.cumsum(seconds)) - seconds / 2
        gains = self._dead_time_gains(trials) if self._wiring.pairs and self.uncertain else {}
        model = pooled(Model(data, arms, gains=gains, times_s=times_s), apart).with_nominal_operators()
        calibrations = self.calibration.arms if self.calibration else None
        if self.bench.ideal_optics:
            return with_optics(model, self.bench.tolerances, calibrations, exact=True)
        seconds = seconds if model.pools is None else np.bincount(model.pools, seconds).astype(float)
        if not (self._wiring.pairs or self.analogue):  # the accidentals already hold a pair's dark counts
            model = with_detector_slopes(model, seconds)
        model = with_optics(model, self.bench.tolerances, calibrations)
        if self.brightness_unwatched and len(seconds):
            assert model.times_s is not None
            model = model.with_blocks(unwatched_brightness(model.times_s, seconds, data.counts.shape[1]))
        return with_window(model, self.window(trials)).with_blocks(*self._scatter_blocks(model, seconds))

    def perturbed(self, trials: Fields) -> Iterator[Observations]:
        """Yield the observations again for each one-sigma error of the calibration, cells and window."""
        return self._variations(trials, MEASURED_BEFOREHAND)

    def flawed(self, trials: Fields) -> Iterator[Observations]:
        """Yield the observations again for each tolerance of the optics that were not calibrated."""
        return self._variations(trials, (OPTICS,))

    def scattered(self, trials: Fields, *, flicker: bool = True) -> Iterator[Observations]:
        """Yield the observations again for the errors of the scatter, to be used as those of `perturbed`.

        An analysis that follows the source's brightness by itself can leave out the `flicker`.
        """
        return self._variations(trials, [name for name in SCATTER if flicker or name != FLICKER])

    def _variations(self, trials: Fields, names: Sequence[str]) -> Iterator[Observations]:
        model = self.of({name: np.atleast_1d(values) for name, values in trials.items()})
        if not (blocks := [block for block in model.blocks if block.name in names]):
            return
        data, rows = self.observations(trials), slice(None) if model.pools is None else model.pools
        for varied in model.variations(blocks):
            # `observations` keeps the beam's coupling in the exposure, so all changes of scale go there.
            scale = varied.operators[..., 0] / model.data.operators[..., 0]
            light = scale * varied.exposure / model.data.exposure.clip(1e-300)
            shape = varied.operators / varied.operators[..., :1]
            dark = (varied.background - model.data.background) / model.data.exposure.clip(1e-300)
            yield data._replace(
                operators=shape[rows] * data.operators[..., :1],
                exposure=data.exposure * light[rows],
                background=data.background + data.exposure * dark[rows],
            )

    @property
    def uncertain(self) -> bool:
        """Whether the model has errors of its own, which no number of photons lowers."""
        return not self.bench.ideal_optics

    @property
    def uncalibrated(self) -> bool:
        """Whether its optics are known only from their data sheets."""
        return not (self.bench.ideal_optics or self.calibration)

    def window(self, trials: Fields) -> Window | None:
        """Return what is known of the accidentals, or None if no coincidences are counted.

        A delayed window's counts are too few to use gate by gate, so all of them measure one width.
        """
        pairs, seconds = self._wiring.twofolds, trials["seconds"]
        if not pairs:
            return None
        if not (isinstance(seconds, np.ndarray) and all(accidentals_field(pair) in trials for pair in pairs)):
            return self._window
        per_ns = [
            accidentals(trials[counts_field(a)], trials[counts_field(b)], seconds, 1.0) for a, b in pairs
        ]
        delayed = [trials[accidentals_field(pair)] for pair in pairs]
        return self._window.with_delayed(np.array(delayed), np.array(per_ns))

    def with_window(self, window: Window) -> "BenchModel":
        """Return the model of a bench of whose accidentals this is known."""
        other = copy.copy(self)
        other._window = window
        return other

    def estimate(self, trials: Fields, estimator: str = "mle", *, steered: bool = False) -> Estimate:
        """Return the estimate of what this bench can see."""
        return Estimate(self.of(trials), estimator, self.subspace, steered=steered)

    @property
    def heralds(self) -> bool:
        """Whether an arm is calibrated from coincidences. Those of three photons or more are too rare."""
        return bool(self._wiring.pairs) and len(self.analysers) <= 2

    def gate(self, arm: int, fields: Fields) -> SweepGate:
        """Return what one arm saw in one trial. On a bench that `heralds`, all other detectors do."""
        angles = zip(self.analysers[arm].mounts, self.fields[arm].read_back, strict=True)
        angles_deg, seconds = {mount: float(fields[name]) for mount, name in angles}, float(fields["seconds"])
        own = self._channels[arm]
        travels = zip(self.analysers[arm].mounts, self._travels(fields, arm), strict=True)
        travel_deg = tuple(float(each) if unit_of(name) == "deg" else 0.0 for name, each in travels)
        more: dict[str, Any] = {"travel_deg": travel_deg}
        more["time_s"] = round(float(fields["time_s"]) - seconds / 2, 6) if "time_s" in fields else None
        if self.analogue:
            watts, std_w = zip(*([float(fields[name]) for name in power_fields(c)] for c in own), strict=True)
            return SweepGate.at(angles_deg, seconds, watts, std_w=std_w, **more)

        def total(sources: Iterable[int | Coincidence]) -> float:
            counts = float(sum(fields[counts_field(source)] for source in sources))
            return int(counts) if counts.is_integer() else counts

        singles = tuple(total([channel]) for channel in own)
        if not self.heralds:
            return SweepGate.at(angles_deg, seconds, singles, **more)
        heralds = [channel for channel in self._wiring.channels if channel not in own]
        coincidences = tuple(total(each for each in self._wiring.pairs if a in each) for a in own)
        return SweepGate.at(
            angles_deg, seconds, singles, heralds=total(heralds), coincidences=coincidences, **more
        )

    def _without_operators(self, trials: Fields) -> Observations:
        counts, exposure, background, variance = self._by_port(trials)
        operators = np.empty((0, 0, 4 ** len(self.analysers)))
        return self._observe(counts, operators, exposure, background, variance)

    def _observe(
        self, counts: Floats, operators: Floats, exposure: Floats, background: Floats, variance: Floats
    ) -> Observations:
        steady = self.lone_detector or not exposure.all()
        return observe(
            counts,
            operators,
            exposure=exposure,
            background=background,
            variance=variance,
            steady_source=steady,
        )

    def _controls(self, trials: Fields, arm: int) -> Floats:
        if not (readings_deg := [trials[name] for name in self.fields[arm].read_back]):
            return np.empty((np.size(trials["seconds"]), 0))
        matter = self._backlash or self.scatter_level
        travels_deg = self._travels(trials, arm) if matter else np.zeros_like(readings_deg)
        return np.column_stack([*readings_deg, *travels_deg])

    def _scatter_blocks(self, model: Model, seconds: Floats) -> list[Block]:
        if not (self._scatter and (self._backlash or self.scatter_level) and len(seconds)):
            return []
        assert model.times_s is not None
        angles_deg, travels_deg = zip(*(np.split(arm.controls.T, 2) for arm in model.arms), strict=True)
        return self._scatter.blocks(angles_deg, travels_deg, model.times_s, seconds)

    def _dead_time_gains(self, trials: Fields) -> dict[Key, Floats]:
        """Return what a nanosecond of each detector's dead time does to the exposure of coincidences."""
        clicks = list(self._clicks(trials, self.accidentals(trials)))
        return {
            parameter_key(f"arm{arm + 1}", f"{name}_dead_time_ns"): np.column_stack(
                [gain_per_ns(each, trials["seconds"], channel) for each in clicks]
            )
            for arm, (channels, analyser) in enumerate(zip(self._channels, self.analysers, strict=True))
            for channel, name in zip(channels, analyser.detector_names, strict=False)
        }

    def _travels(self, trials: Fields, arm: int) -> list[Any]:
        """Return how far each of an arm's mounts had come since it last reversed: 0 where nothing says."""
        fields = self.fields[arm]
        if not isinstance(trials["seconds"], np.ndarray):
            return [trials.get(name, 0.0) for name in fields.travel]
        names = zip(fields.travel, fields.read_back, strict=True)
        return [completed_travels(trials.get(travel, np.nan), trials[reading]) for travel, reading in names]

    def _couplings(self, trials: Fields) -> Floats:
        """Return the (trials, ports) factors on the light, as the elements steer the beam."""
        arms = [
            analyser.couplings(*[trials[name] for name in fields.read_back])[: len(used)]
            for analyser, fields, used in zip(self.analysers, self.fields, self._channels, strict=True)
        ]
        return np.column_stack([math.prod(factors) for factors in itertools.product(*arms)])

    def _axes(self, trials: Fields) -> list[Floats]:
        analysers = self.analysers
        angles = [[trials[name] for name in fields.read_back] for fields in self.fields]
        if self._backlash:
            angles = [
                each.without_lag(angles[arm], self._travels(trials, arm))
                for arm, each in enumerate(analysers)
            ]
        some = next(itertools.chain(*angles), None)
        if not isinstance(some := trials["seconds"] if some is None else some, np.ndarray):
            return [np.array([each.axis(*own)]) for each, own in zip(analysers, angles, strict=True)]
        arms = zip(analysers, angles, strict=True)
        return [np.broadcast_to(each.axes(*own), (len(some), 3)) for each, own in arms]

    def _by_port(self, trials: Fields) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the (trials, ports) counts, exposures, backgrounds and variances."""
        by_port = self._powers(trials) if self.analogue else self._counts(trials)
        counts, exposure, background, variance = (
            np.array(by_port, dtype=float, ndmin=3).reshape(len(by_port), 4, -1).transpose(1, 2, 0)
        )
        if exposure.min(initial=0.0) < 0:
            raise InputError(_TOO_FAST)
        return counts, exposure, background, variance

    def _powers(self, trials: Fields) -> list[tuple[Any, ...]]:
        """Return (energy, exposure, background, variance) for each port."""
        seconds = trials["seconds"]
        readings = [[trials[name] for name in power_fields(channel)] for channel in self._channels[0]]
        return [(watts * seconds, seconds, 0 * seconds, (std_w * seconds) ** 2) for watts, std_w in readings]

    def _counts(self, trials: Fields) -> list[tuple[Any, ...]]:
        """Return (count, exposure, background, variance) for each port. Dead time shortens the exposure."""
        seconds, herald, dead_ns = trials["seconds"], self.bench.counter.herald, self._dead_times_ns
        poisson = 0 * seconds
        live = {c: live_fraction(trials[counts_field(c)], seconds, ns) for c, ns in dead_ns.items()}
        if not self._wiring.pairs:
            return [
                (trials[counts_field(c)], seconds * share, self.dark_hz[c] * seconds * share, poisson)
                for c, share in live.items()
            ]
        # A lone detector is normalised by its herald, which follows the source's brightness.
        offered = trials[counts_field(herald)] if herald is not None and self.lone_detector else seconds
        chance = self.accidentals(trials)
        exposures = [offered] * len(chance)
        if any(dead_ns.values()):
            if np.min(list(live.values()), initial=1.0) <= 0:
                raise InputError(_TOO_FAST)
            window_ns = (self.window(trials) or self._window).effective_ns
            herald_ns = max(dead_ns.values())
            left = {
                c: left_by_accidentals(trials[counts_field(c)], seconds, dead_ns.get(c, herald_ns), window_ns)
                for c in self._wiring.channels
            }
            exposures = [
                offered * all_live(clicks, seconds, dead_ns) * math.prod(left[c] for c in whole)
                for whole, clicks in zip(self._wiring.pairs, self._clicks(trials, chance), strict=True)
            ]
        ports = zip(self._wiring.pairs, exposures, chance, strict=True)
        return [(trials[counts_field(each)], *expected, poisson) for each, *expected in ports]

    def _clicks(self, trials: Fields, chance: Sequence[Any]) -> Iterator[Clicks]:
        """Yield for each coincidence the clicks that can blind its detectors, given its accidentals."""
        herald = self.bench.counter.herald
        for whole, by_chance in zip(self._wiring.pairs, chance, strict=True):
            true = np.maximum(trials[counts_field(whole)] - by_chance, 0.0)
            singles = {(c,): trials[counts_field(c)] for c in whole if c != herald}
            if herald is not None:  # it is taken to be blind for as long, so a heralded click hides no herald
                yield {own: count - true for own, count in singles.items()}
            else:
                lower = (each for each in self._wiring.lower_orders if set(each) < set(whole))
                groups = {each: np.fmax(trials.get(counts_field(each), np.nan), true) for each in lower}
                yield singles | groups | {whole: true}

    def accidentals(self, trials: Fields) -> list[Any]:
        """Return the accidentals to expect in each coincidence."""
        seconds, pairs, window = trials["seconds"], self._wiring.pairs, self.window(trials) or self._window

        def counted(channels: Coincidence) -> Any:
            return trials.get(counts_field(channels if len(channels) > 1 else channels[0]), np.nan * seconds)

        if self._wiring.lower_orders:
            return many_fold_accidentals(pairs, counted, seconds, window) or [0 * seconds] * len(pairs)
        dark_hz = self.dark_hz
        return [
            window.accidentals(
                (counted((a,)), counted((b,))), seconds, (dark_hz.get(a, 0.0), dark_hz.get(b, 0.0))
            )
            for a, b in pairs
        ]

    def _by_channel(self, values: Iterable[Sequence[float]]) -> dict[int, float]:
        arms = zip(self._channels, values, strict=True)
        return {c: value for channels, own in arms for c, value in zip(channels, own, strict=False)}
