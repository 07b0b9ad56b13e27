"""Accidental coincidences: their model, and the wider interval if nothing has verified it."""

import numpy as np
import pytest

import labctl
from calibration.tolerances import Tolerances
from calibration.window import Window
from drivers.protocols import Wiring
from labctl.analysis.runs import analyse_state
from labctl.base.errors import InputError
from labctl.bench.file import load_bench
from labctl.experiments.tomography import simulate
from labctl.records.folder import Outcome
from labctl.records.run import Run
from simulators.detection import Detectors
from simulators.optics import DetectorPort
from simulators.settings import SimulationSettings
from tests.commands import invoke_json

TRUE_FIDELITY = (1 + 3 * 0.97) / 4
NO_FLAWS = dict.fromkeys(Tolerances.model_fields, 0.0)
BRIGHT = {"rate_hz": 20_000, "heralding_efficiency": 0.1, "move_seconds": 2.0}


def bench_with(pump_rate_hz=None, window_ns=2.0, window_std_ns=None, herald=False, **simulation):
    arms = [
        {plate: {"driver": "elliptec", "port": f"{plate}{arm}"} for plate in ("qwp", "hwp")}
        | {"transmitted": 2 * arm + 1, "reflected": 2 * arm + 2}
        for arm in range(1 if herald else 2)
    ]
    counter = {"driver": "tdc1", "port": "counter", "window_ns": window_ns, "window_std_ns": window_std_ns}
    counter["herald"] = 3 if herald else None
    return load_bench(
        {
            "tolerances": NO_FLAWS,
            "pump_rate_hz": pump_rate_hz,
            "arm": arms,
            "counter": counter,
            "simulation": BRIGHT | simulation,
        }
    )


def as_if_real(bench, state="phi+:0.97", target="phi+", **options):
    dry = simulate(bench, state=state, target=target, **{"photons": 100_000, "seed": 3} | options)
    header = dry.header.model_copy(update={"true_bloch": None})
    return analyse_state(Run(header, dry.trials, Outcome("completed", "")), target=target)


def holds_the_truth(result):
    fidelity = result.quantities["fidelity"]
    return fidelity.low - fidelity.std / 2 < TRUE_FIDELITY < fidelity.high + fidelity.std / 2


@pytest.mark.parametrize(("pump_rate_hz", "width_ns"), [(0, 10), (80e6, 2), (80e6, 20), (80e6, 40), (1e9, 9)])
def test_model_and_simulator_agree_with_clicks_that_meet_by_chance(pump_rate_hz, width_ns):
    rng, seconds, photons, darks = np.random.default_rng(1), 0.1, 200_000, 50_000

    def clicks_ns():
        born = rng.uniform(0, seconds * 1e9, photons + darks)
        if pump_rate_hz:
            born[:photons] -= born[:photons] % (1e9 / pump_rate_hz)
        return np.sort(born + rng.normal(0, 0.15, len(born)))

    first, second = clicks_ns(), clicks_ns()
    met = (second.searchsorted(first + width_ns / 2) - second.searchsorted(first - width_ns / 2)).sum()
    window = Window(width_ns, pump_rate_hz=pump_rate_hz)
    expected = window.accidentals((len(first), len(second)), seconds, (darks / seconds,) * 2)
    ports = [DetectorPort(channel, 0.5, 0.5, darks / seconds, 0.0) for channel in (1, 2)]
    detectors = Detectors(ports, Wiring((1, 2), ((1, 2),), width_ns), SimulationSettings(), pump_rate_hz, rng)
    simulated = detectors.detect(seconds, {1: photons, 2: photons}, {}).coincidences[1, 2]
    assert expected == pytest.approx(met, abs=4 * met**0.5)
    assert simulated == pytest.approx(met, abs=6 * met**0.5)


def test_a_window_whose_edges_lie_on_pulses_is_uncertain():
    assert Window(2, 0.5, 80e6).declared == pytest.approx((12.5, 0))
    assert Window(25, None, 80e6).declared == pytest.approx((25, 12.5), abs=0.2)


@pytest.mark.parametrize(
    "keys",
    [
        {"pump_rate_hz": 80e6},
        pytest.param({"pump_rate_hz": 0, "window_std_ns": 0.05}, marks=pytest.mark.slow),
        {"delayed_window": True},
    ],
)
def test_what_is_declared_or_measured_is_corrected_without_a_warning(keys):
    result = as_if_real(bench_with(**keys))
    assert holds_the_truth(result)
    assert result.warnings == []
    assert result.error_budget["fidelity"]["accidentals"] < 0.2


@pytest.mark.slow
def test_a_delayed_window_corrects_a_wrong_width_and_says_so():
    bench = bench_with(0, 10.0, delayed_window=True)
    bench = bench.model_copy(update={"simulation": bench.simulation.model_copy(update={"window_ns": 20.0})})
    result = as_if_real(bench)
    assert holds_the_truth(result)
    assert result.to_dict()["accidentals"]["effective_window_ns"] == pytest.approx(20, rel=0.05)
    assert "a delayed window counted" in result.warnings[0]


def test_the_result_says_that_accidentals_were_subtracted_and_gives_the_raw_figure():
    result = as_if_real(bench_with(0, 10.0))
    # 400 accidentals a second, of fidelity ¼, among 20,000 pairs.
    raw = result.to_dict()["accidentals"]["uncorrected"]["fidelity"]
    assert raw == pytest.approx((20_000 * TRUE_FIDELITY + 100) / 20_400, abs=0.003)
    assert "Accidentals, 2 % of the counts, were subtracted" in " ".join(result.notes)
    assert f"{raw:.3f}"[:-1] in result._repr_html_()


@pytest.mark.parametrize("true_ns", [5.0, 18.0])
def test_an_unverified_window_widens_the_interval(true_ns):
    bench = bench_with(0, 10.0)
    result = as_if_real(
        bench.model_copy(update={"simulation": bench.simulation.model_copy(update={"window_ns": true_ns})})
    )
    assert holds_the_truth(result)
    assert result.error_budget["fidelity"]["accidentals"] > 0.8


@pytest.mark.parametrize("delayed_window", [False, True])
def test_the_interval_allows_for_an_undeclared_pump_though_the_correction_made_is_small(delayed_window):
    bench = bench_with(None, 0.3, 0.01, delayed_window=delayed_window)
    pulsed = bench.simulation.model_copy(update={"pump_rate_hz": 80e6})
    result = as_if_real(bench.model_copy(update={"simulation": pulsed}))
    assert result.uncorrected["fidelity"] < result.fidelity < TRUE_FIDELITY - 0.005
    assert holds_the_truth(result)
    assert "State pump_rate_hz" in " ".join(result.notes)


@pytest.mark.slow
def test_a_state_too_pure_for_a_pulsed_pump_rules_it_out():
    assert as_if_real(bench_with(None, 0.1, 0.01), state="phi+:0.995").quantities["fidelity"].std < 0.003


def test_a_heralded_photons_accidentals_share_its_polarization_and_so_do_not_matter():
    result = as_if_real(bench_with(None, 10.0, herald=True), [0.6, -0.3, 0.7], "H")
    assert result.error_budget["fidelity"]["accidentals"] < 0.05


@pytest.mark.slow
def test_the_windows_uncertainty_is_in_the_error_bars_and_is_named_as_the_limit():
    exact, loose = (as_if_real(bench_with(0, 10.0, std), photons=10**6) for std in (0.0, 2.0))
    added = np.sqrt(loose.quantities["fidelity"].std ** 2 - exact.quantities["fidelity"].std ** 2)
    assert added == pytest.approx(0.2 * 0.02 * (TRUE_FIDELITY - 0.25), rel=0.2)
    assert "limited by the width of the coincidence window" in loose.notes[-1]


@pytest.mark.slow
def test_a_target_that_the_window_puts_out_of_reach():
    run = simulate(bench_with(0, 10.0, 2.0), state="phi+:0.97", target_infidelity=1e-5, seed=1).result.run
    assert (run.status, "window_std_ns" in run.reason) == ("calibration_limited", True)


def test_a_pump_rate_in_megahertz_is_refused():
    with pytest.raises(InputError, match="80e6 for 80 MHz or 0 for a continuous pump"):
        bench_with(80)


def test_a_table_takes_the_pump_and_the_windows_uncertainty(tmp_path):
    axes = dict(zip("DRHALV", np.vstack([np.eye(3), -np.eye(3)]), strict=True))
    rows = [
        f"{a}{b},{round(5000 * (1 + 0.97 * axes[a] * [1, -1, 1] @ axes[b])) + 125},100000,100000,1"
        for a in axes
        for b in axes
    ]
    path = tmp_path / "pulsed.csv"
    path.write_text("\n".join(["setting,counts,singles1,singles2,seconds", *rows]))
    declared = invoke_json("analyze", path, "--target", "phi+", "--window-ns", 2, "--pump-rate-hz", 80e6)
    assert (declared["fidelity"], declared["warnings"]) == (pytest.approx(TRUE_FIDELITY, abs=1e-4), [])
    undeclared = labctl.load(path, target="phi+", window_ns=2).result.quantities["fidelity"]
    assert undeclared.value + 0.01 < TRUE_FIDELITY < undeclared.high
    exact, loose = (
        labctl.load(path, window_ns=12.5, window_std_ns=std, pump_rate_hz=0).result for std in (0, 2)
    )
    assert (
        exact.error_budget["purity"]["accidentals"] == 0 < loose.error_budget["purity"]["accidentals"] - 0.1
    )
    assert "--pump-rate-hz has no effect" in " ".join(labctl.load(path, pump_rate_hz=0).result.notes)


def test_the_raw_bayes_estimate_differs_by_the_accidentals_alone():
    bench = bench_with(0, window_std_ns=0.1, herald=True).model_copy(update={"tolerances": Tolerances()})
    result = simulate(bench, state="D:0.95", design="xyz", estimator="bayes", photons=30_000, seed=1).result
    assert result.uncorrected["purity"] == pytest.approx(result.purity, abs=0.005)
