import numpy as np
import pytest

from calibration.plan import extinctions, flanks, rough_survey, survey
from tests.calibration.benches import H, flawed
from tests.calibration.jones import jones_axis


@pytest.mark.parametrize("start", [(0.0, 0.0), (359.0, 200.0)])
def test_a_survey_covers_both_plates_periods_with_short_moves(start):
    angles = np.array(survey(64, start))
    assert ((angles >= 0) & (angles < 360)).all()
    assert np.histogram2d(*(angles % 180).T, bins=4, range=[(0, 180)] * 2)[0].min() >= 3
    assert np.abs(np.diff(angles, axis=0)).max(axis=1).mean() < 30


def test_each_pass_spans_both_plates_range():
    angles = survey(64, (0.0, 0.0), passes=8)
    assert sorted(angles) == sorted(survey(64, (0.0, 0.0)))
    assert np.ptp(np.reshape(angles, (8, 8, 2)), axis=1).min() > 60


def test_extinctions_darken_each_port_four_times():
    analyser = flawed(np.random.default_rng(0))
    overlaps = analyser.axes(*np.transpose(extinctions(analyser, H, (10.0, 20.0)))) @ H
    assert sorted(overlaps) == pytest.approx([-1] * 4 + [1] * 4)


@pytest.mark.parametrize("light", [H, (1.0, 0.0, 0.0), (0.0, -1.0, 0.0), (0.48, 0.6, -0.64)])
def test_flanks_are_dim_and_surround_the_extinction(light):
    analyser = flawed(np.random.default_rng(0))
    axes = np.array([jones_axis(analyser, *angles) for angles in flanks(analyser, light, (10.0, 200.0))])
    assert (1 + axes @ light) / 2 == pytest.approx(0.06, abs=0.01)
    assert np.cross(axes.mean(axis=0), light) == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("flanked", [None, (flawed(np.random.default_rng(0)), H)])
def test_a_rough_survey_visits_every_pairing_of_half_turns_and_ends_where_it_began(flanked):
    angles = np.array(rough_survey(32, (10.0, 200.0), flanked=flanked))
    assert np.histogram2d(*angles.T, bins=2, range=[(0, 360)] * 2)[0].min() >= 16
    assert (angles[-1] // 180 == [0, 1]).all()
