import numpy as np
import pytest

from calibration.plan import extinctions, survey
from tests.calibration.benches import H, flawed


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
