"""`labctl run` and `labctl.run` on the simulated bench: what they print, return and refuse."""

import json
from pathlib import Path

import numpy as np
import pytest

import labctl
from tests.commands import invoke, invoke_json

EXAMPLES = Path(__file__).parents[3] / "examples"
EVERY_RESULT = {"rho", "purity", "expected_infidelity", "photons", "trials", "warnings", "status", "run"}

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


@pytest.mark.parametrize("estimator", ["mle", "hedged", "bayes"])
def test_one_photon(estimator):
    result = invoke_json(
        "run", "--state", "0.6,-0.3,0.7", "--target", "H", "--estimator", estimator, "--seed", 1
    )
    assert result.keys() >= EVERY_RESULT
    assert (result["status"], result["estimator"], result["warnings"]) == ("completed", estimator, [])
    assert np.all(np.abs(np.subtract(result["bloch"], [0.6, -0.3, 0.7])) < 4 * np.array(result["bloch_std"]))
    assert result["rho"]["imag"][0][1] == pytest.approx(-result["bloch"][1] / 2)
    assert result["fidelity"] == pytest.approx(0.85, abs=4 * result["fidelity_std"])
    assert json.loads((Path(result["run"]) / "result.json").read_text("utf-8"))["bloch"] == result["bloch"]


def test_pairs():
    result = invoke_json("run", EXAMPLES / "pairs.toml", "--dry-run", "--state", "psi-:0.9", "--seed", 1)
    assert result.keys() >= EVERY_RESULT
    assert result["concurrence"] == pytest.approx(0.85, abs=4 * result["concurrence_std"])
    assert result["chsh"] == pytest.approx(0.9 * 8**0.5, abs=4 * result["chsh_std"])
    assert [each["name"] for each in result["chsh_settings"]] == ["a", "a'", "b", "b'"]


def test_the_summary_is_readable():
    outcome = invoke("run", "--state", "R:0.9", "--photons", "1e4", "--seed", 1, "--out", "mine")
    assert outcome.exit_code == 0
    for text in ("Counted the 10,000 photons", "Bloch y (R-L) +0.", "Predicted duration", "mine"):
        assert text in " ".join(outcome.stdout.split())


def test_a_seed_repeats_a_run_from_python_and_from_the_command_line():
    bloch = labctl.run(photons=5000, seed=3).bloch.tolist()
    assert invoke_json("run", "--photons", 5000, "--seed", 3)["bloch"] == bloch
    assert labctl.run(photons=5000, seed=4).bloch.tolist() != bloch


def test_flawed_optics_are_a_poor_fit_only_if_they_are_called_ideal():
    words = ("run", EXAMPLES / "realistic.toml", "--dry-run", "--seed", 1)
    assert invoke_json(*words)["warnings"] == []
    [warning] = invoke_json(*words, "--ideal-optics")["warnings"]
    assert warning.startswith("Poor fit")


def test_too_few_trials_leave_a_result_that_says_so():
    result = invoke_json("run", "--trials", 2)
    assert result["bloch"] is None
    assert "do not determine the state" in result["warnings"][0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--state", "1,1,1"], "not a physical state"),
        (["--target", "phi+"], "not a state of one photon"),
        (["--photons", "-5"], "--photons"),
        (["--photons", "many"], "whole number"),
        (["--seconds", "nan"], "--seconds"),
        (["--target-infidelity", "0"], "--target-infidelity"),
        (["--design", "best"], "Choose one of aif"),
        (["--design", "fixed-16"], "photon pairs"),
        (["--estimator", "ml"], "mle"),
        (["missing.toml"], "missing.toml"),
        ([EXAMPLES / "ideal.toml", "--state", "H"], "--dry-run"),
    ],
)
def test_bad_input_gets_one_message_and_makes_no_folder(arguments, message):
    outcome = invoke("run", *arguments)
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert message in outcome.stderr
    assert not list(Path().iterdir())


def test_with_json_an_error_is_one_object_too():
    assert "physical" in json.loads(invoke("run", "--state", "1,1,1", "--json").stdout)["error"]
