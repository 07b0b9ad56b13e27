"""Tomography of pairs, as the examples run it."""

import numpy as np
import pytest

from labctl.inference.quantities import chsh_at, largest_chsh
from tests.labctl.experiments.daily import measure
from tests.labctl.tables.reading import EXAMPLES

pytestmark = pytest.mark.usefixtures("few_draws")


def test_a_repeated_gate_does_not_double_the_photons():
    result = measure("tomography", EXAMPLES / "polarizers.toml", None, seed=2, photons=20_000)
    assert 20_000 <= result.photons < 22_000


@pytest.mark.parametrize("photons", [20_000, 100_000])
@pytest.mark.parametrize("state", ["phi+:0.98", "psi-:0.98"])
def test_a_bell_state_is_offered_the_textbook_chsh_settings(state, photons):
    result = measure("tomography", EXAMPLES / "pairs.toml", state, photons=photons, design="xyz")
    axes = np.array([each["axis"] for each in result.chsh_settings])
    assert not axes[:, 1].any()
    assert abs(axes[2:, ::2]) == pytest.approx(0.5**0.5)


def test_a_turned_state_is_offered_settings_that_suit_it():
    result = measure("tomography", EXAMPLES / "pairs.toml", "1,0,0,1j", photons=20_000, design="xyz")
    axes, true = np.array([each["axis"] for each in result.chsh_settings]), result.run.true_bloch
    assert chsh_at(true, axes.reshape(2, 2, 3)) > largest_chsh(true) - 0.02
