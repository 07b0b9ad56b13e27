"""The LaTeX that is written for a paper says what is true of its run."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import labctl
from tests.examples import ROOT

EXAMPLES = ROOT / "examples"
FROZEN = ROOT / "tests/labctl/frozen"
LABEL = r"50% of $x_1$ & \input{secret} #2 ~^ [a] Φ⁺ λ café 光子 " + "\x7f"

pytestmark = pytest.mark.usefixtures("in_an_empty_folder", "few_draws")


def exported(source, **options):
    labctl.export(source, "paper.tex", force=True, **options)
    return Path("paper.tex").read_text("utf-8")


def test_the_numbers_are_those_of_the_result():
    text = exported(EXAMPLES / "james2001.csv", target="phi+", ideal_optics=True)
    result = labctl.load(EXAMPLES / "james2001.csv", target="phi+", ideal_optics=True).result
    row = next(line for line in text.splitlines() if line.startswith("Fidelity"))
    values = result.to_dict()
    numbers = [values["fidelity"], values["fidelity_std"], *values["fidelity_interval"]]
    assert list(map(float, re.findall(r"\d\.\d+", row))) == pytest.approx(numbers, abs=1e-4)
    real, imaginary = (
        np.array(re.findall(r"-?\d\.\d+", each), float).reshape(4, 4)
        for each in re.findall(r"{rrrr}(.*?)\\end", text, re.S)
    )
    assert real + 1j * imaginary == pytest.approx(result.rho, abs=1e-3)
    assert "A table of 298,488 pairs" in text
    for words in "allow for no flaws", "no correction for accidental", "(cause: axes)", "R = (H + iV)":
        assert words in text


@pytest.mark.parametrize(
    ("bench", "options", "said", "unsaid"),
    [
        (None, {}, ["are simulated", "expected infidelity", "exactly as described"], ["ccidental"]),
        (None, {"design": "xyz", "estimator": "hedged"}, ["fixed beforehand", "hedged"], ["A-optimal"]),
        (
            "pairs.toml",
            {"photons": 3000},
            ["not calibrated", "window of 2 ns", "from the singles, for a continuous pump", "Raw values"],
            ["exactly as"],
        ),
        (
            "fixed_detectors.toml",
            {"target": "phi+"},
            ["4 fixed detectors", "part of the state", "Wilson", "squared form", "measured direction"],
            ["A-optimal", "plate", "Raw values"],
        ),
        (
            "polarizers.toml",
            {"photons": 3000, "design": "xyz"},
            ["assuming a continuous pump", "element's axis"],
            ["retardance", "efficiency"],
        ),
        (
            "three_photons.toml",
            {"photons": 500, "design": "xyz"},
            ["coincidences of fewer detectors", "linear inversion"],
            ["Bayesian"],
        ),
    ],
)
def test_the_method_follows_from_the_run(bench, options, said, unsaid):
    result = labctl.run(bench and EXAMPLES / bench, dry_run=True, seed=1, out="run", **options)
    text = exported("run")
    assert [words for words in [*said, f"{result.photons:,.0f}"] if words not in text] == []
    assert [words for words in unsaid if words in text] == []


@pytest.mark.parametrize(
    ("source", "said", "unsaid"),
    [
        (
            FROZEN / "format_1/run",
            ["recorded with labctl 0.1.0", "a calibration of", "herald"],
            ["not calib"],
        ),
        (FROZEN / "format_2/bell", ["delayed window", "do not allow", "fair sample"], ["prior"]),
        (FROZEN / "format_2/scan", ["errors allow for their flaws", "Fringe &"], ["fitted to the same"]),
        (FROZEN / "format_2/process", ["fixed beforehand", "preparation was calibrated", "Choi"], ["A-opt"]),
        (FROZEN / "format_2/delays", ["tags"], ["counted in a window"]),
        (EXAMPLES / "fringes.csv", ["do not allow for their flaws"], ["prior"]),
        (EXAMPLES / "bell_test.csv", ["signs in S", "Known background"], ["from the singles"]),
        (EXAMPLES / "james2001.csv", ["Textbook values", "measured direction"], ["plate", "efficiency"]),
    ],
)
def test_the_method_follows_from_other_records(source, said, unsaid):
    text = exported(source)
    assert [words for words in said if words not in text] == []
    assert [words for words in unsaid if words in text] == []


@pytest.mark.parametrize("subtract", [False, True])
def test_a_certificate_gives_its_verdict_at_its_own_confidence(subtract):
    options = {"target": "phi+", "above": 0.8, "subtract_accidentals": subtract}
    labctl.certify(EXAMPLES / "pairs.toml", dry_run=True, seed=1, out="run", **options)
    text = exported("run")
    assert "{pass}" in text
    assert r"99\,\% confidence" in text
    assert r"95\,\%" not in text
    assert ("were not subtracted" in text) != subtract


def test_a_design_that_was_replaced_is_not_claimed():
    arms = [{"detectors": dict(zip("HVDARL", range(first, first + 6), strict=True))} for first in (1, 7)]
    arms.append(
        {"qwp": {"driver": "manual"}, "hwp": {"driver": "manual"}, "transmitted": 13, "reflected": 14}
    )
    bench = {"arm": arms, "counter": {"driver": "swabian", "serial": "1", "window_ns": 1.0}}
    labctl.run(bench, dry_run=True, seed=1, photons=2000, ideal_optics=True, out="run")
    assert "fixed beforehand" in exported("run")


def test_a_calibration_is_refused():
    with pytest.raises(labctl.InputError, match="labctl report"):
        exported(FROZEN / "format_2/rough-run")


def test_a_label_stays_text():
    labctl.monitor(EXAMPLES / "pairs.toml", seconds=1, dry_run=True, out="run", label=LABEL)
    caption = re.search(r"\\caption{(.*)}", exported("run"))[1]
    assert caption.startswith(r"50\% of \$x\_1\$ \& \textbackslash{}input\{secret\} \#2")
    assert caption.endswith(r"$\Phi$$^+$ $\lambda$ caf\'{e} GuangZi ")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize(
    ("job", "bench"),
    [("run", "ideal"), ("bell", "pairs"), ("scan", "pairs"), ("process", "channel"), ("track", "ideal")],
)
def test_latex_compiles_it(job, bench):
    getattr(labctl, job)(EXAMPLES / f"{bench}.toml", photons=20_000, dry_run=True, out="run", label=LABEL)
    exported("run")
    Path("main.tex").write_text(
        r"\documentclass{article}\begin{document}\input{paper}\end{document}", "utf-8"
    )
    done = subprocess.run(["pdflatex", "-halt-on-error", "main"], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout


def test_the_citation_is_of_this_version():
    assert f"\nversion: {labctl.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
