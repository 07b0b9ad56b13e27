"""A result begins with what was asked for and fits on one screen. --all shows the rest."""

import textwrap

import pytest

from labctl.reports.console import stdout
from tests.commands import invoke
from tests.examples import ROOT

pytestmark = pytest.mark.usefixtures("in_an_empty_folder", "few_draws")
DRY = "--dry-run --seed 1"


@pytest.fixture(autouse=True)
def _eighty_columns(monkeypatch):
    monkeypatch.setattr(stdout, "_width", 80)


def printed(command):
    job, file, *options = command.split()
    outcome = invoke(job, ROOT / "examples" / file, *options)
    assert outcome.exit_code == 0, outcome.stderr
    return [line.rstrip() for line in outcome.stdout.splitlines()]


@pytest.mark.parametrize(
    ("command", "first"),
    [
        ("analyze one_photon.csv", "Bloch x"),
        ("analyze one_photon.csv --target D", "Fidelity to D"),
        ("analyze james2001.csv --target phi+", "Fidelity to phi+"),
        ("analyze bell_test.csv", "S, raw"),
        (f"run realistic.toml {DRY} --photons 2000 --target D", "Fidelity to D"),
        (f"monitor pairs.toml {DRY} --seconds 1", "Coincidences"),
        (f"certify pairs.toml {DRY} --target phi+ --above 0.7", "Verdict"),
        (f"calibrate realistic.toml {DRY} --input H", "QWP zero"),
    ],
)
def test_a_result_leads_with_its_figure_and_fits(command, first):
    lines = printed(command)
    assert lines[0].startswith(first)
    assert sum(len(textwrap.wrap(line, 80)) or 1 for line in lines) <= 24


def test_all_shows_every_figure_and_moves_below_what_would_wrap():
    main, every = (printed(f"analyze james2001.csv --target phi+ {more}") for more in ("", "--all"))
    for label in "Tangle", "Negativity (Bell = 1)", "CHSH settings", "  of each figure":
        assert [any(line.startswith(label) for line in lines) for lines in (main, every)] == [False, True]
    lines = printed("analyze one_photon.csv --target 0.600000,-0.480000,0.640000")
    assert lines[0].startswith("Fidelity to")
    assert not any(line.endswith("textbook") for line in lines)


def test_many_rates_are_set_side_by_side_and_none_is_lost():
    text = "\n".join(printed(f"monitor fixed_detectors.toml {DRY} --seconds 1"))
    assert all(f"{first}&{second}: " in text for first in "1234" for second in "5678")
    assert sum("&" in line for line in text.splitlines()) <= 8
