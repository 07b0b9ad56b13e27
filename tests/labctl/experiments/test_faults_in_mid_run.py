"""A source, a mount or a counter that goes wrong during a run must not give a number that looks right."""

import numpy as np
import pytest

import labctl
from drivers.errors import InstrumentError


class Bench:
    """A lab's own functions, for pairs behind two polarizers or one photon behind a HWP and a splitter."""

    def __init__(self, seed=1):
        self.rng, self.angles_deg, self.gates = np.random.default_rng(seed), {}, 0
        self.visibility = self.brightness = lambda gate: 1.0
        self.stuck = lambda gate: False

    def mount(self, name):
        def turn(angle_deg):
            if not self.stuck(self.gates):
                self.angles_deg[name] = angle_deg

        return {"driver": turn}

    def pairs(self, seconds):
        self.gates += 1
        apart = np.radians(self.angles_deg.get("a", 0) - self.angles_deg.get("b", 0))
        light = seconds * self.brightness(self.gates)
        pairs = self.rng.poisson(5000 * light * (1 + self.visibility(self.gates) * np.cos(2 * apart)))
        return {
            c: pairs
            + self.rng.poisson(light * (5e4 - 5000 * self.visibility(self.gates) * np.cos(2 * apart)))
            for c in (1, 2)
        } | {(1, 2): pairs}

    def photons(self, seconds):
        self.gates += 1
        z = self.visibility(self.gates) * np.cos(np.radians(4 * self.angles_deg.get("hwp", 0)))
        means = 1e4 * seconds * self.brightness(self.gates) * np.array([1 + z, 1 - z])
        return dict(enumerate(self.rng.poisson(means), 1))

    def measure(self, job, count, **options):
        if count == self.pairs:
            arms = [{"polarizer": self.mount(name), "transmitted": c} for c, name in enumerate("ab", 1)]
            counter = {"driver": count, "window_ns": 0.01, "window_std_ns": 0.001}
        else:
            arms = [{"qwp": self.mount("qwp"), "hwp": self.mount("hwp"), "transmitted": 1, "reflected": 2}]
            counter = {"driver": count}
            if job == "scan":
                del arms[0]["qwp"]
        with labctl.Lab({"arm": arms, "counter": counter, "pump_rate_hz": 0}, progress=False) as lab:
            return (
                lab.measure(job, **options)
                if "out" in options
                else lab.measure(job, recorded=False, **options)
            )


def test_a_source_that_changes_between_laps_widens_the_error_of_s():
    bench = Bench()
    bench.visibility = lambda gate: 0.95 if gate <= 16 else 0.45
    result = bench.measure("bell", bench.pairs, dwell=1, photons=150_000)
    assert result.s == pytest.approx(0.7 * 8**0.5, abs=0.03)
    assert result.raw.s.low < 0.45 * 8**0.5 < 0.95 * 8**0.5 < result.raw.s.high
    assert result.to_dict()["error_budget"]["s"]["poor_fit"] > 0.99
    (warning,) = result.warnings
    assert "the source changed" in warning
    assert "S was 2.6" in warning


def test_a_mount_that_sticks_on_the_way_back_widens_the_error_of_the_visibility():
    bench = Bench()
    bench.visibility, bench.stuck = lambda gate: 0.99, lambda gate: gate > 23
    result = bench.measure("scan", bench.photons)
    visibility = result.fringes[0].raw.visibility
    assert visibility.value < 0.7
    assert visibility.low < 0.99 < visibility.high
    assert "a mount stuck" in result.warnings[0]


def test_repeats_in_a_table_that_disagree_widen_the_error_of_s():
    rows = [
        {"pol1": a, "pol2": b, "counts": round(1e4 * (1 + visibility * np.cos(np.radians(2 * (a - b)))))}
        for visibility in (0.95, 0.75)
        for a in (0, 45, 90, 135)
        for b in (22.5, 67.5, 112.5, 157.5)
    ]
    result = labctl.load(rows).result
    assert result.s_std == pytest.approx(0.1 * 8**0.5, rel=0.1)
    assert "disagree" in result.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("job", ["bell", "scan"])
def test_visits_that_agree_leave_the_counting_error(job):
    misses, warned = [], 0
    for seed in range(15):
        bench = Bench(seed)
        bench.visibility = lambda gate: 0.8
        result = bench.measure(
            job,
            bench.pairs if job == "bell" else bench.photons,
            dwell=0.05,
            photons=20_000,
            ideal_optics=True,
        )
        found = result.raw.s if job == "bell" else result.fringes[0].raw.visibility
        misses.append((found.value - 0.8 * (8**0.5 if job == "bell" else 1)) / found.std)
        warned += bool(result.warnings)
    assert 0.6 < np.sqrt(np.mean(np.square(misses))) < 1.5
    assert warned == 0


def test_the_interval_of_a_fringe_allows_for_a_poor_fit():
    rng, angles_deg, held = np.random.default_rng(0), np.arange(0, 180, 10), 0
    for _ in range(30):
        drift = 1 + np.cumsum(0.02 * rng.standard_normal(18))
        counts = rng.poisson(1e5 * drift * (1 + 0.6 * np.cos(np.radians(2 * angles_deg))))
        result = labctl.load(
            [{"polarizer_deg": a, "counts": n} for a, n in zip(angles_deg, counts, strict=True)]
        ).result
        assert "widened" in result.warnings[0]
        held += result.fringes[0].raw.visibility.low < 0.6 < result.fringes[0].raw.visibility.high
    assert held >= 24


def test_the_error_of_a_mean_rate_holds_a_laser_that_was_off_for_half_the_time():
    bench = Bench()
    bench.visibility, bench.brightness = lambda gate: 0.0, lambda gate: gate <= 25
    result = bench.measure("monitor", bench.pairs, trials=50)
    low, high = result.to_dict()["coincidences_interval_hz"]
    assert result.coincidences_hz == pytest.approx(2500, rel=0.03)
    assert low < 5000 < high
    assert "for 50 % of the time" in result.warnings[0]


def test_the_error_of_a_mean_rate_is_that_of_its_flicker():
    bench = Bench()
    bench.visibility, bench.brightness = lambda gate: 0.0, lambda gate: bench.rng.normal(1, 0.1)
    result = bench.measure("monitor", bench.photons, trials=400)
    assert result.rates_std_hz["1"] == pytest.approx(1e4 * 0.1 / 400**0.5, rel=0.15)
    assert result.warnings == []


def hung(bench, after):
    last = {}

    def count(seconds):
        if bench.gates < after:
            last.update(bench.photons(seconds))
        return dict(last)

    return count


def never_cleared(bench, after):
    total = {1: 0, 2: 0}

    def count(seconds):
        for channel, counts in bench.photons(seconds).items():
            total[channel] = counts + total[channel] * (bench.gates > after)
        return dict(total)

    return count


@pytest.mark.parametrize(
    ("counter", "cause"), [(hung, "same counts again"), (never_cleared, "only ever grow")]
)
@pytest.mark.parametrize(
    ("job", "options"),
    [
        ("monitor", {"trials": 50}),
        ("scan", {}),
        ("tomography", {"photons": 10**6}),
        ("track", {"trials": 50}),
        ("calibration", {"input": "H"}),
    ],
)
def test_a_faulty_counter_stops_any_run_and_its_readings_are_not_data(tmp_path, counter, cause, job, options):
    bench = Bench()
    bench.visibility = lambda gate: 0.5
    with pytest.raises((InstrumentError, labctl.RunError), match=cause):
        bench.measure(job, counter(bench, after=4), out=tmp_path / "run", **options)
    trials = labctl.load(tmp_path / "run").trials
    assert 1 <= len(trials["trial"]) <= 4
    assert (trials["counts_1"] + trials["counts_2"]) / trials["seconds"] == pytest.approx(2e4, rel=0.9)


def test_light_that_grows_and_a_faint_source_are_not_taken_for_a_faulty_counter():
    for brightness in lambda gate: 1.2**gate / 100, lambda gate: 1e-4:
        bench = Bench()
        bench.visibility, bench.brightness = lambda gate: 0.0, brightness
        assert bench.measure("monitor", bench.photons, trials=40).trials == 40
