"""Bell tests and fringes say when their correction rests on a window or a pump that is unverified."""

import numpy as np
import pytest

import labctl
from tests.labctl.experiments.daily import bench, measure

ARMS = ("polarizer", 1), ("polarizer", 1)


@pytest.mark.parametrize(("job", "options"), [("bell", {}), ("scan", {"fixed": "D"})])
@pytest.mark.parametrize("verified", [False, True])
def test_a_bright_source_needs_a_verified_window(job, options, verified):
    keys = bench(*ARMS, window_ns=10.0, rate_hz=100_000)
    if verified:
        keys["counter"]["window_std_ns"], keys["pump_rate_hz"] = 0.1, 0
    result = measure(job, keys, "phi+:0.9", **options)
    assert any("that nothing has verified" in each for each in result.warnings) != verified
    assert len(result.warnings) == (not verified)


def test_a_table_of_a_bell_test_is_doubted_too():
    rows = [
        {"polarizer1_deg": a, "polarizer2_deg": b, "singles1": 1e6, "singles2": 1e6, "seconds": 1}
        | {"coincidences": round(2000 + 20_000 * (1 + 0.9 * np.cos(np.radians(2 * (a - b)))))}
        for a in (0, 45, 90, 135)
        for b in (22.5, 67.5, 112.5, 157.5)
    ]
    (warning,) = labctl.load(rows, window_ns=2).result.warnings
    assert "The value of S is 2.54" in warning
    assert not labctl.load(rows, window_ns=2, window_std_ns=0.05, pump_rate_hz=0).result.warnings
