"""Bell tests and fringes say when their correction rests on a window or a pump that is unverified."""

import pytest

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
