import json

import numpy as np
import pytest

import labctl
from labctl.base.states import NAMED_AXES
from tests.labctl.reports.pages import EXAMPLES, Document


def measured(bloch, photons=10_000, random=None, **options):
    means = {name: photons * (1 + np.dot(axis, bloch)) / 2 for name, axis in NAMED_AXES.items()}
    counts = {name: int(random.poisson(mean)) if random else round(mean) for name, mean in means.items()}
    return labctl.load(counts, **options).result


def ellipse(azimuth_deg, ellipticity_deg, degree=1.0):
    """Return the Bloch vector of a Jones vector that is drawn as an ellipse and then turned."""
    turn, opening = np.radians([azimuth_deg, ellipticity_deg])
    rotation = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    h, v = rotation @ [np.cos(opening), 1j * np.sin(opening)]
    return degree * np.array([2 * (h.conj() * v).real, 2 * (h.conj() * v).imag, abs(h) ** 2 - abs(v) ** 2])


def test_the_figures_are_those_of_the_ellipse():
    x, y, z = bloch = ellipse(-62, 17, 0.8)
    result = measured(bloch, 10**6)
    content = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert content["stokes"] == pytest.approx([1, z, x, y], abs=1e-5)
    assert content["stokes_std"] == [0, *result.bloch_std[[2, 0, 1]]]
    for name, value in {"azimuth_deg": -62, "ellipticity_deg": 17, "degree_of_polarization": 0.8}.items():
        assert content[name] == getattr(result, name) == pytest.approx(value, abs=1e-3)
    assert Document(result._repr_html_()).rows["Azimuth"][0].startswith("−62.0")


def test_the_azimuth_of_vertical_light_does_not_jump():
    azimuth = measured([0, 0, -0.9], ideal_optics=True).polarization.quantities["azimuth_deg"]
    assert azimuth.std == pytest.approx(np.degrees(0.01 / 0.9) / 2, rel=0.1)
    assert azimuth.low < azimuth.value < azimuth.high < azimuth.low + 2
    assert abs(azimuth.value) == pytest.approx(90)


def test_an_angle_that_the_state_does_not_have_is_not_given():
    circular, unpolarized = measured([0.01, -0.95, 0.01]), measured([0.01, 0.01, 0])
    assert circular.azimuth_deg is circular.to_dict()["azimuth_std_deg"] is None
    assert circular.to_dict()["ellipticity_interval_deg"][0] == pytest.approx(-45)
    assert unpolarized.azimuth_deg is unpolarized.ellipticity_deg is None
    assert unpolarized.to_dict()["degree_of_polarization_interval"][0] == 0


def test_without_a_qwp_the_azimuth_is_known_and_the_rest_is_not():
    arm = {"hwp": {"driver": "manual"}, "transmitted": 1, "reflected": 2}
    bench = {"arm": [arm], "counter": {"driver": "tdc1", "port": "counter"}}
    with labctl.Lab(bench, dry_run=True) as lab:
        content = lab.run(state=ellipse(30, 20), photons=20_000, seed=1).to_dict()
    assert content["azimuth_deg"] == pytest.approx(30, abs=3 * content["azimuth_std_deg"])
    assert content["stokes"][3] is content["ellipticity_deg"] is content["degree_of_polarization"] is None


def test_pairs_have_no_stokes_vector():
    with pytest.raises(labctl.InputError, match="this is a pair"):
        _ = labctl.load(EXAMPLES / "james2001.csv").result.stokes


@pytest.mark.parametrize(("target", "stored"), [("D", "D"), ([1, 1j], [0, 1, 0]), (None, None)])
def test_the_json_names_the_target(target, stored):
    assert measured([0.5, 0, 0], target=target).to_dict()["target"] == pytest.approx(stored)


@pytest.mark.slow
@pytest.mark.parametrize("truth", [(90, 10, 0.9), (20, 44, 0.99), (0, 45, 1.0), (-40, 0, 0.1)])
def test_the_intervals_cover(truth):
    random, covered = np.random.default_rng(1), {}
    for _ in range(300):
        found = measured(ellipse(*truth), 3000, random).polarization.quantities
        for name, true in zip(
            ("azimuth_deg", "ellipticity_deg", "degree_of_polarization"), truth, strict=True
        ):
            if each := found[name]:
                covered.setdefault(name, []).append(
                    any(each.low <= true + turn <= each.high for turn in (0, -180))
                )
    shares = {name: np.mean(each) for name, each in covered.items() if len(each) > 150}
    assert min(shares.values()) > 0.91
