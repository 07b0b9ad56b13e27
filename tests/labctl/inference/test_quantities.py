"""Losses and figures of merit, against their definitions and known values."""

import numpy as np
import pytest

from labctl import hilbert_schmidt, infidelity
from labctl.base.pauli import rho_from_bloch
from labctl.base.states import parse_state
from labctl.inference import quantities
from labctl.inference.barrier import confined_covariance
from labctl.inference.losses import expected_infidelity, hilbert_schmidt_metric, infidelity_metric
from tests.labctl.physics import bloch_of, born, fidelity, projectors, random_axes, random_rho


@pytest.mark.parametrize("dimension", [2, 4])
def test_losses_follow_their_definitions(dimension):
    rng = np.random.default_rng(dimension)
    rho, sigma = random_rho(rng, dimension), random_rho(rng, dimension)
    first, second = bloch_of(rho), bloch_of(sigma)
    np.testing.assert_allclose(rho_from_bloch(first), rho, atol=1e-14)
    assert infidelity(first, second) == pytest.approx(1 - fidelity(rho, sigma))
    assert hilbert_schmidt(first, second) == pytest.approx(np.trace((rho - sigma) @ (rho - sigma)).real / 2)
    step = 1e-4 * (second - first)
    for loss, metric in ((infidelity, infidelity_metric), (hilbert_schmidt, hilbert_schmidt_metric)):
        assert step @ metric(first) @ step == pytest.approx(loss(first, first + step), rel=0.01)


@pytest.mark.parametrize("visibility", [0.2, 0.6, 1.0])
def test_werner_states(visibility):
    state = parse_state(f"psi-:{visibility}", 2)
    entangled = max((3 * visibility - 1) / 2, 0)
    weights = np.array([1 + 3 * visibility, *[1 - visibility] * 3]) / 4
    assert quantities.purity(state) == pytest.approx((weights**2).sum())
    assert quantities.entropy(state) == pytest.approx(-sum(w * np.log2(w) for w in weights if w), abs=1e-9)
    assert quantities.concurrence(state) == pytest.approx(entangled, abs=1e-7)
    assert quantities.tangle(state) == pytest.approx(entangled**2, abs=1e-7)
    assert quantities.negativity(state) == pytest.approx(entangled, abs=1e-9)
    assert quantities.largest_chsh(state) == pytest.approx(8**0.5 * visibility)


def test_a_complex_pure_state():
    ket = np.random.default_rng(1).standard_normal((4, 2)) @ [1, 1j]
    ket /= np.linalg.norm(ket)
    state, expected = bloch_of(np.outer(ket, ket.conj())), 2 * abs(ket[0] * ket[3] - ket[1] * ket[2])
    assert quantities.concurrence(state) == pytest.approx(expected, abs=1e-7)
    assert quantities.negativity(state) == pytest.approx(expected)
    assert quantities.largest_chsh(state) == pytest.approx(2 * np.hypot(1, expected))


def test_the_chsh_axes_reach_the_largest_value():
    rng = np.random.default_rng(2)
    rho = random_rho(rng, 4, 2)

    def chsh(first, second):
        correlations = born(projectors([[a, b] for a in first for b in second]), rho) @ [1, -1, -1, 1]
        return correlations @ [1, 1, 1, -1]

    largest = quantities.largest_chsh(bloch_of(rho))
    assert chsh(*quantities.chsh_axes(bloch_of(rho))) == pytest.approx(largest)
    assert max(chsh(*axes) for axes in random_axes(rng, 200, 2, 2)) < largest


def test_one_photons_expected_infidelity_is_the_general_formula():
    rng = np.random.default_rng(1)
    for radius in (0.0, 0.7, 0.9999):
        root, bloch = 30 * rng.standard_normal((4, 4)), radius * np.array([0.48, -0.6, 0.64])
        information = np.tril(root @ root.T + np.eye(4))
        general = np.vdot(infidelity_metric(bloch), confined_covariance(bloch, information)[1:, 1:])
        assert expected_infidelity(bloch, information) == pytest.approx(general, rel=1e-8)
