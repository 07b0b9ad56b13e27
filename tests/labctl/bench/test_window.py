"""The window that `labctl init` writes is a guess, and nothing real may rest on it in silence."""

import tomllib

import pytest

from labctl.base.states import parse_state
from labctl.bench.emulation import EmulatedLab
from labctl.bench.file import load_bench
from labctl.bench.instruments import counter_settings
from labctl.bench.template import bench_template
from labctl.bench.window import window_warnings
from labctl.experiments.check.checkup import Checkup
from labctl.experiments.tomography import Tomography, simulate
from labctl.lab import session
from labctl.lab.planning import plan


def written_by_init(counter, **corrected):
    keys = tomllib.loads(bench_template("elliptec", counter, 2))
    keys["counter"] |= corrected
    return load_bench(keys)


def guesses(warnings):
    return [each for each in warnings if "only a guess" in each]


@pytest.mark.parametrize(("counter", "guessed"), [("tdc1", 1), ("abacus", 1), ("de2", 1), ("swabian", 0)])
def test_a_window_is_a_guess_unless_the_driver_sets_it(counter, guessed):
    assert len(window_warnings(written_by_init(counter))) == guessed
    assert not window_warnings(written_by_init(counter, window_ns=20.3, window_std_ns=0.2))


def test_entering_the_measured_width_does_not_change_the_setting_of_an_abacus():
    assert counter_settings(written_by_init("abacus", window_ns=20.0)).window_setting_ns == 10


def test_check_and_a_real_run_warn_of_the_guess_but_a_dry_run_does_not(tmp_path):
    bench = written_by_init("tdc1")
    lab = EmulatedLab(bench, parse_state("phi+", 2), 1)
    checkup = Checkup(bench, lab.connections(), 0.1)
    checkup.run()
    assert guesses(checkup.to_dict()["warnings"])
    header = plan(Tomography, bench, dry_run=False, trials=12)
    real = session.start(Tomography, header, tmp_path / "run", bench=lab.connections())
    assert guesses(real.warnings)
    assert not guesses(simulate(bench, trials=12, seed=1).result.warnings)
