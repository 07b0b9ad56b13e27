"""One opening of a bench made of plain functions, whose counter returns at once, does job after job."""

from collections import defaultdict

import numpy as np
import pytest

import labctl

VISIBILITY = 0.98


def plate(angle_deg, retardance_deg):
    cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    turn = np.array([[cos, -sin], [sin, cos]])
    return turn @ np.diag([1, np.exp(1j * np.radians(retardance_deg))]) @ turn.T


def pair_bench(seed):
    """Phi+, of which the first photon passes a fibre and a compensator."""
    rng, angles_deg = np.random.default_rng(seed), defaultdict(float)

    def mount(name, **keys):
        return {"driver": lambda angle_deg: angles_deg.update({name: angle_deg})} | keys

    def jones(*names):
        plates = [plate(angles_deg[name], 180 if name.startswith("hwp") else 90) for name in names]
        return np.linalg.multi_dot(plates[::-1])

    def count(seconds):
        first = jones("qwp a", "hwp b", "qwp c", "qwp 1", "hwp 1") @ plate(20, 70)
        amplitudes = np.kron(first, jones("qwp 2", "hwp 2")) @ [1, 0, 0, 1] / np.sqrt(2)
        pairs = rng.poisson(2e4 * seconds * (VISIBILITY * abs(amplitudes) ** 2 + (1 - VISIBILITY) / 4))
        pairs = pairs.reshape(2, 2)
        singles = np.append(pairs.sum(axis=1), pairs.sum(axis=0)) + rng.poisson(4e4 * seconds, 4)
        return dict(enumerate(singles, 1)) | {(a + 1, b + 3): each for (a, b), each in np.ndenumerate(pairs)}

    arms = [
        {"qwp": mount(f"qwp {n}"), "hwp": mount(f"hwp {n}"), "transmitted": 2 * n - 1, "reflected": 2 * n}
        for n in (1, 2)
    ]
    arms[0]["compensator"] = [mount(name, plate=name[:3]) for name in ("qwp a", "hwp b", "qwp c")]
    counter = {"driver": count, "window_ns": 1e-3, "window_std_ns": 1e-5}
    return {"arm": arms, "counter": counter, "pump_rate_hz": 0}


@pytest.mark.slow
def test_each_job_finds_the_state_that_compensating_left(tmp_path):
    with labctl.Lab(pair_bench(seed=1), progress=False) as lab:
        assert lab.monitor(seconds=0.2, out=tmp_path / "monitor").photons > 0
        assert lab.compensate("phi+", out=tmp_path / "compensate").fidelity > 0.97
        for fringe in lab.scan(fixed="H,D", out=tmp_path / "scan").fringes:
            assert fringe.visibility == pytest.approx(VISIBILITY, abs=0.015)
        assert lab.bell(out=tmp_path / "bell").s == pytest.approx(VISIBILITY * np.sqrt(8), abs=0.05)
        state = lab.run(photons=20_000, target="phi+", out=tmp_path / "run")
    assert state.quantities["fidelity"].value == pytest.approx((1 + 3 * VISIBILITY) / 4, abs=0.012)
