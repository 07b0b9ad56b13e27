"""Studies of a bench file go through the real loop."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

import labctl
from labctl.studies.rows import select

EXAMPLES = Path(__file__).parents[3] / "examples"


def bench(name, **simulation):
    content = tomllib.loads((EXAMPLES / name).read_text(encoding="utf-8"))
    content["simulation"] |= simulation
    return content


def study(content, **options):
    return labctl.study(content, workers=1, progress=False, **options)


def test_time_is_that_of_the_benchs_light_and_mounts():
    slow = bench("ideal.toml", rate_hz=1000, move_seconds=2.0, speed_deg_s=1e9)
    result = study(slow, design="xyz", state="mixed", photons=[30_000], runs=20)
    [row] = select(result.losses, loss="hilbert_schmidt")
    assert row["seconds"] == pytest.approx(30 + 2 * 2 * row["settings"], rel=0.05)  # the mounts share a port
    assert row["cramer_rao"] == pytest.approx(9 / 4 / 30_000, rel=0.05)
    assert row["mean"] == pytest.approx(row["cramer_rao"], abs=3 * row["std"])
    assert set(result.figures()) == {"infidelity", "hilbert_schmidt", "time"}


def test_flaws_set_a_floor():
    ideal, flawed = (
        study(bench(name), design="xyz", photons=[10**6], runs=4) for name in ("ideal.toml", "realistic.toml")
    )
    assert flawed.ranking[0]["state"] == "0.6,-0.3,0.7"
    assert flawed.ranking[0]["infidelity"] > 30 * ideal.ranking[0]["infidelity"]
    assert "no calibration" in flawed.warnings[0]
    assert not ideal.warnings


def test_a_lone_detector_gets_no_bound_that_assumes_every_photon_is_counted():
    lone = bench("ideal.toml")
    del lone["arm"][0]["reflected"]
    result = study(lone, design="all", state="mixed", photons=[30_000], runs=3)
    assert {row["design"] for row in result.ranking} == {"aif", "ahs", "xyz", "urs"}
    [row] = select(result.losses, design="xyz", loss="hilbert_schmidt")
    assert row["gill_massar"] is None
    assert row["cramer_rao"] == pytest.approx(9 / 4 / 30_000, rel=0.1)


def test_adapting_pays_for_pairs():
    pairs = bench("pairs.toml") | {"simulation": {}}
    aif, xyz = study(pairs, state="rotated:phi+:0.99", photons=[10**6], runs=3).ranking
    assert (aif["design"], xyz["design"]) == ("aif", "xyz")
    assert aif["gill_massar"] == pytest.approx(75 / 4 / aif["photons_counted"], rel=1e-3)
    assert aif["gill_massar"] < aif["infidelity"] < xyz["infidelity"] / 3


def test_a_design_for_one_photon_is_refused_for_pairs():
    with pytest.raises(labctl.InputError, match=r"--design hh11: .* not for photon pairs"):
        study(bench("pairs.toml"), design="hh11")


class RandomOnce:
    """Keeps one random frame for its whole life, so it shows what runs share."""

    def __init__(self, rng):
        self.rng, self.frame = rng, None

    def choose(self, tracker, photons):
        if self.frame is None:
            self.frame = np.linalg.qr(self.rng.standard_normal((3, 3)))[0]
            FRAMES.append(self.frame[0, 0])
        return self.frame[tracker.settings % 3]


FRAMES = []


@pytest.mark.parametrize("design", [RandomOnce, RandomOnce(np.random.default_rng(0))])
@pytest.mark.parametrize("content", [None, bench("ideal.toml")])
def test_each_run_gets_a_fresh_design_and_its_own_random_numbers(content, design):
    FRAMES.clear()
    assert study(content, design=design, photons=[300], runs=6).ranking[0]["design"] == "RandomOnce"
    assert len(set(FRAMES)) >= 6
