"""The Kwiat group's own package reads what labctl exports."""

import subprocess
from pathlib import Path

import numpy as np
import pytest

import labctl
from tests.clients.client import run_client
from tests.commands import invoke_json
from tests.labctl.exports.runs import KINDS, simulate
from tests.labctl.tables.reading import EXAMPLES

pytestmark = pytest.mark.clients

FIT = """
    import json, sys
    import QuantumTomography

    tomography = QuantumTomography.Tomography()
    tomography.import_data(sys.argv[1])
    rho = tomography.run_tomography()[0]
    print(json.dumps([rho.real.tolist(), rho.imag.tolist()]))
"""


@pytest.fixture(scope="module")
def kwiat_python():
    script = Path(__file__).with_name("install_kwiat.sh")
    return subprocess.run(["sh", script], stdout=subprocess.PIPE, text=True, check=True).stdout.strip()


@pytest.fixture
def assert_same_state(kwiat_python, monkeypatch, tmp_path):
    monkeypatch.setenv("LABCTL_CLIENTS_PYTHON", kwiat_python)

    def check(path, within=0.002):
        invoke_json("export", path, "--out", tmp_path / "kwiat.json")
        real, imag = np.array(run_client(FIT, tmp_path / "kwiat.json"))
        # The package minimises a chi-square where labctl maximises the likelihood.
        np.testing.assert_allclose(real + 1j * imag, labctl.load(path).result.rho, atol=within)

    return check


@pytest.mark.parametrize("name", ["one_photon.csv", "james2001.csv"])
def test_the_examples(assert_same_state, name):
    assert_same_state(EXAMPLES / name)


@pytest.mark.parametrize("kind", KINDS)
def test_adaptive_runs(assert_same_state, tmp_path, kind):
    assert_same_state(simulate(tmp_path, kind))


@pytest.mark.parametrize(
    ("kind", "state"), [("two detectors", "R"), ("calibrated", "0.6,0.8,0"), ("pairs", "1,0,0,1j")]
)
def test_adaptive_runs_of_pure_states(assert_same_state, tmp_path, kind, state):
    assert_same_state(simulate(tmp_path, kind, state=state))


@pytest.mark.parametrize("state", ["0.6,-0.3,0.7", "R"])
def test_a_new_setting_for_every_photon(assert_same_state, tmp_path, state):
    assert_same_state(simulate(tmp_path, "two detectors", state=state, photons=3000, per_trial=1), 0.005)
