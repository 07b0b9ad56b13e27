"""Other groups' measured files, as they stand, against independent Poisson fits of them."""

import numpy as np
import pytest

from calibration.analyser import Analyser, Plate
from calibration.file import ArmCalibration, Calibration
from tests.commands import invoke_json

LYNN = (
    "lynn_2q_36_angles.csv --rates --column counts=C4 --column seconds=samp_period --column repeats=num_samp"
)
LYNN_STATE = ([0.4868, 0.0032, 0.0035, 0.5064], (0, 3), 0.4740 + 0.0083j, 0.9437, 0.9421, 0.9706)
FIRST_PROBE = (
    "olomouc_1q_retardance.csv --column qwp_deg=proj_qwp_deg --column hwp_deg=proj_hwp_deg "
    "--where block=0 --where prep_hwp_deg=-2.434 --where prep_qwp_deg=17.632"
)


@pytest.fixture
def analyze(reference_data, monkeypatch):
    monkeypatch.chdir(reference_data)
    return lambda line, *more: invoke_json("analyze", *line.split(), "--ideal-optics", *more)


def assert_default_holds(line, **textbook):
    result = invoke_json("analyze", *line.split())
    assert (result["fit"]["converged"], result["warnings"]) == (True, [])
    for name, value in textbook.items():
        low, high = result[f"{name}_interval"]
        assert low <= value <= high


def is_flagged(result):
    return any(warning.startswith("Poor fit") for warning in result["warnings"])


@pytest.mark.parametrize(
    ("settings", "ports", "bloch", "purity", "poor"),
    [
        (3, ("TT", "TR"), [0.2041, 0.9759, 0.0589], 0.9988, False),
        (3, ("RT", "RR"), [-0.2879, 0.9488, -0.0503], 0.9928, False),
        (6, ("TT", "TR"), [0.1663, 0.9713, 0.0158], 0.9857, True),
        (6, ("RT", "RR"), [-0.2814, 0.9424, -0.0404], 0.9845, True),
    ],
)
def test_the_sagnac_source(analyze, settings, ports, bloch, purity, poor):
    columns = "--column transmitted={} --column reflected={}".format(*ports)
    result = analyze(line := f"sagnac_1q_R_{settings}settings.csv {columns}")
    assert_default_holds(line, purity=purity)
    assert [*result["bloch"], result["purity"]] == pytest.approx([*bloch, purity], abs=2e-4)
    assert is_flagged(result) == bool(result["warnings"]) == poor


def test_the_first_olomouc_probe_through_ideal_plates(analyze):
    result = analyze(f"{FIRST_PROBE} --plate-order hwp,qwp --retardance-sign -1")
    assert result["bloch"] == pytest.approx([-0.360, 0.769, 0.459], abs=1e-3)
    assert "--noise" in result["warnings"][0]


def test_the_first_olomouc_probe_through_its_authors_retardances(analyze, tmp_path):
    plates = Analyser(("hwp", "qwp"), qwp=Plate(retardance_deg=-88.7), hwp=Plate(retardance_deg=-184.5))
    Calibration((ArmCalibration(plates),)).save(tmp_path / "plates.json")
    result = analyze(FIRST_PROBE, "--calibration", tmp_path / "plates.json")
    assert result["bloch"] == pytest.approx([-0.403, 0.758, 0.490], abs=1e-3)


def test_the_kwiat_sample_with_a_zero_count(analyze):
    result = analyze("kwiat_1q_ideal.json")
    assert result["bloch"] == pytest.approx([0, 1, 0], abs=1e-6)
    assert result["warnings"] == []


@pytest.mark.parametrize(
    ("line", "state", "chi_square", "poor"),
    [
        (
            "james2001_2q_16.csv --r-sign -1 --target phi+",
            ([0.5037, 0.0052, 0.0072, 0.4839], (0, 3), 0.4659 + 0.0227j, 0.9321, 0.9209, 0.9597),
            (689, 0),
            True,
        ),
        (
            "kwiat_2q_4det_conf.txt kwiat_2q_4det_data.txt --target psi+",
            ([0.0626, 0.4646, 0.3926, 0.0802], (1, 2), 0.3685 - 0.0450j, 0.7383, 0.7079, 0.7971),
            (422, 12),  # 441 for 20 with one brightness, where labctl gives each setting its own
            True,
        ),
        (
            "kwiat_2q_16_eval.txt --target 1,0,0,1j",
            ([0.4934, 0.0103, 0.0069, 0.4893], (0, 3), -0.0821 - 0.4514j, 0.9110, 0.9225, 0.9427),
            (6.8, 0),
            False,
        ),
        (
            "twin_photons_2q_36.csv --target phi+",
            ([0.5068, 0.0006, 0.0011, 0.4915], (0, 3), 0.4968 + 0.0028j, 0.9937, 0.9938, 0.9959),
            (15.9, 20),
            False,
        ),
        (f"{LYNN} --column setting=note --target phi+", LYNN_STATE, (45.3, 20), True),
        (f"{LYNN} --plate-order hwp,qwp --sense -1 --target phi+", LYNN_STATE, (45.3, 20), True),
    ],
)
def test_entangled_pairs(analyze, line, state, chi_square, poor):
    result = analyze(line)
    diagonal, place, *figures = state
    # No state gives James's counts through ideal optics, so their textbook figures are no guide.
    names = () if line.startswith("james") else ("purity", "concurrence", "fidelity")
    assert_default_holds(line, **dict(zip(names, figures[1:], strict=False)))
    rho = np.array(result["rho"]["real"]) + 1j * np.array(result["rho"]["imag"])
    assert rho.diagonal() == pytest.approx(diagonal, abs=2e-4)
    found = [rho[place], result["purity"], result["concurrence"], result["fidelity"]]
    assert found == pytest.approx(figures, abs=2e-4)
    assert (result["fit"]["chi_square"], result["fit"]["dof"]) == pytest.approx(chi_square, rel=0.01)
    assert is_flagged(result) == bool(result["warnings"]) == poor
