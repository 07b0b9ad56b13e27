"""Error rates and key rates of pairs in two bases."""

import numpy as np
import pytest
from scipy.stats import entropy

import labctl
from labctl.analysis.key_rate import KeyRate
from labctl.base.errors import InputError
from tests.commands import invoke_json
from tests.examples import ROOT

pytestmark = pytest.mark.usefixtures("in_an_empty_folder", "few_draws")


def fraction(z, x):
    return 1 - entropy([z, 1 - z], base=2) - entropy([x, 1 - x], base=2)


def test_a_passive_bench_gives_its_authors_figures(reference_data):
    result = invoke_json("analyze", reference_data / "qkd_bbm92_passive.csv", "--target", "phi+")
    assert result["qber"] == pytest.approx({"z": 0.075346, "x": 0.103280}, abs=1e-6)
    assert result["key_rate_hz"] == pytest.approx(1075.68, rel=1e-3)  # they take half of all pairs as sifted


@pytest.mark.parametrize(("pairs", "z", "x"), [(300, 0.002, 0.03), (20_000, 0.05, 0.08)])
def test_the_intervals_hold_the_truth(pairs, z, x):
    means = pairs * np.array([[1 - e, e, e, 1 - e] for e in (z, x)]) / 2
    held = []
    for counts in np.random.default_rng(1).poisson(means, (400, 2, 4)):
        key = KeyRate(counts / 2, counts / 4, "phi+")
        truths = (key.qber["x"], x), (key.fraction, fraction(z, x)), (key.rate_hz, pairs * fraction(z, x))
        held.append([found.low <= truth <= found.high for found, truth in truths])
    assert np.mean(held, axis=0) == pytest.approx(0.955, abs=0.035)


def test_the_target_says_which_outcomes_are_wrong():
    counts = np.array([[5.0, 95, 95, 5], [90, 10, 10, 90]])
    for target, x in (None, 0.1), ("psi+", 0.1), ("psi-", 0.9):
        key = KeyRate(counts, counts, target)
        assert (key.qber["z"].value, key.qber["x"].value) == pytest.approx((0.05, x))
        assert key.fraction.value == pytest.approx(fraction(0.05, 0.1) if x < 0.5 else 0.0)


@pytest.mark.parametrize(("seconds", "rate_hz"), [("", None), (",2", 4000 / 2 / 4)])
def test_settings_counted_in_turn_give_the_rate_of_a_random_choice(tmp_path, seconds, rate_hz):
    counts = {"HH": 990, "HV": 10, "VH": 10, "VV": 990, "DD": 980, "DA": 20, "AD": 20, "AA": 980}
    lines = ["setting,counts" + (seconds and ",seconds"), *(f"{k},{n}{seconds}" for k, n in counts.items())]
    (tmp_path / "two.csv").write_text("\n".join(lines), "utf-8")
    result = invoke_json("analyze", "two.csv")
    assert result["qber"] == pytest.approx({"z": 0.01, "x": 0.02})
    assert result["key_rate_hz"] == (rate_hz and pytest.approx(rate_hz * fraction(0.01, 0.02)))


@pytest.mark.parametrize("job", [labctl.monitor, labctl.run])
def test_fixed_detectors_give_the_error_rates_of_their_source(job):
    arms = [
        {"detectors": {"H": 1, "V": 2, "D": 3, "A": 4}},
        {"detectors": {"45": 8, "135": 7, "v": 6, "h": 5}},
    ]
    counter = {"driver": "swabian", "serial": "1", "window_ns": 0.01}
    bench = {"arm": arms, "counter": counter, "ideal_optics": True}
    result = job(bench, state="psi-:0.9", target="psi-", seconds=2, dry_run=True, seed=1, out="run").to_dict()
    assert result["qber"] == pytest.approx({"z": 0.05, "x": 0.05}, abs=0.004)
    assert abs(result["key_rate_hz"] - 50_000 * fraction(0.05, 0.05)) < 4 * result["key_rate_std_hz"] < 2000
    page = labctl.report("run").path.read_text("utf-8")
    assert "Error rate in D/A" in page
    assert "CHSH settings" not in page
    assert invoke_json("analyze", "run", "--target", "psi+")["qber"]["x"] == pytest.approx(0.95, abs=0.004)


def test_monitor_refuses_a_target_that_it_cannot_use():
    with pytest.raises(InputError, match="two arms of fixed detectors"):
        labctl.monitor(ROOT / "examples/pairs.toml", target="phi+", dry_run=True, seconds=1)
