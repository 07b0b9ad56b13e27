"""The package as a whole: its public names, what importing it loads, and its kernels' cache."""

import ast
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

import labctl
from labctl.experiments import jobs
from tests.commands import spawn


def python(code, folder):
    return subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)


def test_every_public_name_exists_and_type_checkers_see_the_same():
    tree = ast.parse(Path(labctl.__file__).read_text("utf-8"))
    declared = {node.asname for node in ast.walk(tree) if isinstance(node, ast.alias) and node.asname}
    assert declared | set(jobs()) == set(labctl.__all__)
    assert all(getattr(labctl, name) for name in labctl.__all__)


def test_version():
    assert spawn("--version").communicate()[0] == f"labctl {version('labctl-photonics')}\n"


def test_help_and_import_load_nothing_heavy(tmp_path):
    code = """
import atexit, sys
import labctl.cli
atexit.register(lambda: print("loaded:", *{"numba", "matplotlib", "pyvisa", "scipy"} & set(sys.modules)))
sys.argv = ["labctl", "--help"]
labctl.cli.main()
"""
    printed = python(code, tmp_path).stdout
    assert "calibrate" in printed
    assert printed.endswith("loaded:\n")


@pytest.mark.parametrize("theirs", ["drivers.py", "calibration.py", "simulators/__init__.py"])
@pytest.mark.parametrize("first", ["theirs", "ours"])
def test_a_labs_own_module_of_the_same_name_works_beside_ours(tmp_path, theirs, first):
    (tmp_path / theirs).parent.mkdir(exist_ok=True)
    (tmp_path / theirs).write_text("MINE = 7")
    name = Path(theirs).parts[0].removesuffix(".py")
    code = f"""
{f"import {name}" if first == "theirs" else ""}
import labctl
print(labctl.Lab(seed=1, state="H").count(1).singles[4])
import {name}
print({name}.MINE)
"""
    outcome = python(code, tmp_path)
    assert (outcome.stdout, outcome.stderr) == ("0\n7\n", "")


@pytest.mark.slow
def test_everything_works_in_a_folder_with_all_three_modules(tmp_path):
    for name in ("calibration", "drivers", "simulators"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('the lab\\'s script was run')")
    code = f"""
import labctl
bench = {str(Path(__file__).parents[2] / "examples" / "realistic.toml")!r}
with labctl.Lab(bench, dry_run=True, seed=1) as lab:
    lab.calibrate("H", out="c.json")
    result = lab.run(out="run")
print(result.true_infidelity < 3e-4, labctl.report("run").path.name)
"""
    assert python(code, tmp_path).stdout == "True report.html\n"


def test_a_run_and_its_analysis_load_no_library_that_they_do_not_need(tmp_path):
    code = """
import atexit, sys, labctl.cli
atexit.register(lambda: print("loaded:", *{"matplotlib", "pyvisa"} & set(sys.modules)))
sys.argv[1:] = "WORDS".split()
labctl.cli.main()
"""
    labctl.run(seed=1, out=tmp_path / "run")
    for words in ("run --seed 1", "analyze run"):
        assert python(code.replace("WORDS", words), tmp_path).stdout.endswith("loaded:\n")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("use", "inner"),
    [
        ("from labctl.inner import ONE\n@kernel\ndef two(): return 2 * ONE", "ONE = {}"),
        (
            "from labctl import inner\n@kernel\ndef two(): return 2 * inner.one()",
            "@subroutine\ndef one(): return {}",
        ),
    ],
    ids=["constant", "module"],
)
def test_a_cached_kernel_does_not_outlive_a_change_in_what_it_imports(tmp_path, use, inner):
    header = "from labctl.base.kernel import kernel, subroutine\n"
    (tmp_path / "outer.py").write_text(header + use)
    code = "import labctl; labctl.__path__.append('.'); from labctl.outer import two; print(two())"
    for value in (1, 100):
        (tmp_path / "inner.py").write_text(header + inner.format(value))
        outcome = python(code, tmp_path)
        assert outcome.stdout == f"{2 * value}\n"
        assert "Compiling" in outcome.stderr
    assert python(code, tmp_path).stderr == ""
