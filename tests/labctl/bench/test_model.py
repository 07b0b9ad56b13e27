"""The quick way to one trial's observations agrees with the general one."""

import numpy as np
import pytest

from benchmarks.soak_benches import BENCHES
from labctl.bench.model import BenchModel
from labctl.experiments.tomography import simulate
from labctl.records.reader import rows_of


@pytest.mark.parametrize("name", ["Elliptec, TDC1", "APT, heralded TDC1", "APT, PM100"])
def test_observations_at_known_axes(name):
    measurement = simulate(BENCHES[name], trials=5, per_trial=1000, seed=1)
    model = BenchModel(BENCHES[name], analogue=measurement.header.analogue)
    for trial, axes in zip(rows_of(measurement.trials), measurement.axes, strict=True):
        for quick, general in zip(model.observations_at(trial, axes), model.observations(trial), strict=True):
            np.testing.assert_allclose(quick, general, atol=1e-12, strict=True)
