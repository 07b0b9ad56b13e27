"""Bell tests, fringes and rates say that accidentals were subtracted, and allow for what is unverified."""

import numpy as np
import pytest

import labctl
from tests.labctl.experiments.daily import bench, measure

ARMS = ("polarizer", 1), ("polarizer", 1)
VERIFIED = {"window_std_ns": 0.02, "pump_rate_hz": 0}


def rows(angles_deg, accidentals, visibility=0.9):
    """Singles of a million a second give 1,000 accidentals in each nanosecond of a window."""
    return [
        {"polarizer1_deg": a, "polarizer2_deg": b, "singles1": 1e6, "singles2": 1e6, "seconds": 1}
        | {"coincidences": round(accidentals + 200_000 * (1 + visibility * np.cos(np.radians(2 * (a - b)))))}
        for a, b in angles_deg
    ]


def s_of(accidentals, **options):
    angles_deg = [(a, b) for a in (0, 45, 90, 135) for b in (22.5, 67.5, 112.5, 157.5)]
    result = labctl.load(rows(angles_deg, accidentals), window_ns=2, **options).result
    return result, result.raw.s, result.corrected.s, 0.9 * 8**0.5


def visibility_of(accidentals, **options):
    angles_deg = [(0, b) for b in range(0, 180, 10)]
    result = labctl.load(rows(angles_deg, accidentals), window_ns=2, **options).result
    return result, result.fringes[0].raw.visibility, result.fringes[0].corrected.visibility, 0.9


@pytest.mark.parametrize("figure", [s_of, visibility_of])
@pytest.mark.parametrize(
    ("accidentals", "known", "remedy"),
    [
        (12_500, {"window_std_ns": 0.02}, "pump_rate_hz"),  # an 80 MHz pump
        (4000, {"pump_rate_hz": 0}, "window_std_ns"),
        (1000, {"pump_rate_hz": 0}, "window_std_ns"),
    ],
)
def test_the_interval_holds_the_truth_despite_an_unverified_pump_or_window(
    figure, accidentals, known, remedy
):
    result, raw, corrected, truth = figure(accidentals, **known)
    assert corrected.low < truth < corrected.high
    assert abs(corrected.value - truth) < 2.1 * corrected.std
    assert any("were subtracted" in note and remedy in note for note in result.notes)
    content = result.to_dict()
    (shares,) = content.get("fringes", [content])[0]["corrected"]["error_budget"].values()
    _, trusting_raw, trusting, _ = figure(accidentals, **VERIFIED)
    assert not trusting.low < truth < trusting.high
    assert raw == trusting_raw
    assert shares["counting"] == pytest.approx((trusting.std / corrected.std) ** 2, rel=0.05)


@pytest.mark.parametrize("figure", [s_of, visibility_of])
def test_a_verified_window_costs_next_to_nothing(figure):
    result, raw, corrected, truth = figure(2000, **VERIFIED)
    assert corrected.value == pytest.approx(truth, abs=1e-4)
    assert corrected.std == pytest.approx(raw.std, rel=0.1)
    assert any("0.99 % of the counts, were subtracted" in note for note in result.notes)
    assert result.warnings == []


@pytest.mark.parametrize("job", ["bell", "scan", "monitor"])
def test_a_run_allows_for_its_window_too(job):
    def std(keys):
        result = measure(job, keys, "phi+:0.9", seconds=20)
        assert any("were subtracted" in note for note in result.notes)
        if job == "monitor":
            assert result.raw_heralding_efficiency["arm1"] > 1.03 * result.heralding_efficiency["arm1"]
            return result.heralding_efficiency_std["arm1"]
        return (result.corrected.s if job == "bell" else result.fringes[0].corrected.visibility).std

    keys = bench(*ARMS, window_ns=10.0, rate_hz=200_000) | {"pump_rate_hz": 0}
    unverified = std(keys)
    keys["counter"]["window_std_ns"] = 0.01
    assert unverified > 3 * std(keys)
