import numpy as np
import pytest

import labctl
from labctl.inference.optics.analyser import measured_and_fitted
from tests.labctl.reports.pages import EXAMPLES, Document, beginning, value_and_error


@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize("ports", [1, 2])
def test_one_plates_page_has_its_fringe_and_no_map(ports, tmp_path):
    angles_deg = np.arange(0, 90, 5.0)
    share = (1 + 0.9 * np.cos(np.radians(4 * (angles_deg - 7)))) / 2
    rows = np.column_stack([angles_deg, 1e5 * share, 8e4 * (1 - share)])[:, : 1 + ports]
    names = ",".join(("hwp_deg", "transmitted", "reflected")[: 1 + ports])
    np.savetxt(tmp_path / "plate.csv", rows, "%.0f", ",", header=names, comments="")
    found = labctl.calibrate(None, "H", source=tmp_path / "plate.csv", out=tmp_path / "plate.json")
    page = Document(labctl.report(found.path).path.read_text(encoding="utf-8"))
    assert page.figures == ["fringe", "residuals"]
    assert value_and_error(page.rows["Visibility"][0])[0] == pytest.approx(0.9, abs=0.003)
    points, curve = found.figures()["fringe"].axes[0].lines
    assert np.interp(angles_deg, *curve.get_data()) == pytest.approx(points.get_ydata(), rel=0.005)


@pytest.mark.slow
def test_the_fit_that_is_drawn_is_the_one_that_was_made(tmp_path):
    bench, dry = EXAMPLES / "realistic.toml", {"dry_run": True, "seed": 1}
    first = labctl.calibrate(bench, "H", out=tmp_path / "h.json", **dry)
    (arm,) = labctl.calibrate(bench, "R", source=first.path, out=tmp_path / "r.json", **dry).arms
    readings, fitted = measured_and_fitted(arm)
    assert ((readings.values - fitted) ** 2 / fitted).sum() == pytest.approx(arm.fit.chi_square, rel=0.15)
    unfinished = labctl.load(beginning(first.run.folder, tmp_path / "cut", 3))
    assert list(unfinished.figures()) == ["rate", "time"]
