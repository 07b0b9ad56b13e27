"""Describe labctl's public interface as plain JSON: names, arguments, flags and the keys of what it prints.

`python tests/labctl/interface.py` prints the description, which is how a release's is frozen.
"""

import inspect
import json
import os
import re
import sys
import tempfile
from pathlib import Path

import typer
from typer.testing import CliRunner

import labctl
from labctl.api.workbench import RunKeywords

EXAMPLES = Path(labctl.__file__).parents[1] / "examples"
COMMAND_LINES = {
    "run": "run --seed 1 --photons 3000 --target H --out one",
    "run pairs": "run EXAMPLES/pairs.toml --dry-run --seed 1 --photons 3000 --target phi+ --out two",
    "run stopped early": "run --seed 1 --trials 1 --out short",
    "resume": "resume one --photons 6000",
    "calibrate": "calibrate EXAMPLES/realistic.toml --input H --dry-run --seed 1 --out c.json",
    "calibrate a plate": "calibrate --from EXAMPLES/hwp_sweep.csv",
    "analyze": "analyze EXAMPLES/one_photon.csv --target H",
    "analyze several": "analyze one EXAMPLES/one_photon.csv",
    "report": "report c.json",
    "export": "export one --out one.csv",
    "init": "init bench.toml --mount elliptec --counter tdc1",
    "check": "check bench.toml",
    "error": "analyze missing.csv",
    "run without a QWP": "run EXAMPLES/polarizers.toml DRY --trials 20 --target phi+ --out linear",
    "calibrate an analyser": "calibrate EXAMPLES/channel.toml DRY --input H --photons 1e5 --out a.json",
    "calibrate a preparation": "calibrate EXAMPLES/channel.toml DRY --preparation --from a.json --out p.json",
    "process": "process EXAMPLES/channel.toml DRY --photons 10000 --out process",
    "move": "move EXAMPLES/channel.toml H --prepare D --dry-run",
    "monitor": "monitor EXAMPLES/pairs.toml DRY --trials 3 --out monitor",
    "scan": "scan EXAMPLES/pairs.toml DRY --step-deg 45 --out scan",
    "bell": "bell EXAMPLES/pairs.toml DRY --from two --out bell",
    "track": "track EXAMPLES/fibre.toml DRY --trials 15 --target H --out track",
    "compensate": "compensate EXAMPLES/fibre.toml DRY --target H --hold --seconds 60 --out hold",
    "delays": "delays EXAMPLES/tagger.toml DRY --range-ns 300 --seconds 1 --out delays",
    "analyze a Bell test": "analyze EXAMPLES/bell_test.csv",
    "analyze fringes": "analyze EXAMPLES/fringes.csv",
}


def arguments(function):
    """Each parameter in order, as its name, its kind and its default. `RunKeywords` are spelt out."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    if any("RunKeywords" in str(each.annotation) for each in parameters):
        shared = inspect.get_annotations(RunKeywords)
        *own, rest = parameters
        parameters = [
            *own,
            *(rest.replace(name=name, kind=rest.KEYWORD_ONLY, default=...) for name in shared),
        ]
    plain = (type(None), bool, int, float, str)
    return [
        [
            each.name,
            each.kind.name,
            repr(each.default) if isinstance(each.default, plain) else each.default is not each.empty,
        ]
        for each in parameters
    ]


def python_names():
    described = {}
    for name in labctl.__all__:
        value = getattr(labctl, name)
        described[name] = arguments(value) if callable(value) else []
        if isinstance(value, type) and not issubclass(value, BaseException):
            own = [base for base in value.__mro__ if base.__module__.split(".")[0] in ("labctl", "drivers")]
            members = {member for base in own for member in (*vars(base), *inspect.get_annotations(base))}
            for member in sorted(each for each in members if not each.startswith(("_", "model_"))):
                found = getattr(value, member, None)
                described[f"{name}.{member}"] = arguments(found) if inspect.isfunction(found) else []
    return described


def documented(names):
    """Leave out the members that the manual does not name, since they are not public."""
    pages = "reference/python.md", "devices/writing-a-driver.md"
    manual = " ".join((EXAMPLES.with_name("docs") / page).read_text("utf-8") for page in pages)
    code = " ".join(re.findall(r"```.*?```|`[^`]+`", manual, re.DOTALL))
    words = set(re.findall(r"\w+", code))
    return {name: each for name, each in names.items() if name.rpartition(".")[2] in words}


def flags(app):
    """For each command, its arguments in order and then each flag, with whether it takes a value."""
    return {
        name: {
            flag if each.param_type_name == "option" else f"argument {place}": not getattr(
                each, "is_flag", False
            )
            for place, each in enumerate(sorted(command.params, key=lambda each: each.param_type_name))
            for flag in (*each.opts, *each.secondary_opts)
        }
        for name, command in typer.main.get_command(app).commands.items()
    }


def key_paths(content, prefix=""):
    if isinstance(content, list):
        return {path for each in content for path in key_paths(each, prefix)}
    if not isinstance(content, dict):
        return set()
    return {
        path for key, each in content.items() for path in (prefix + key, *key_paths(each, f"{prefix}{key}."))
    }


def json_keys(app):
    """Run each command line in the working folder, and give its exit code and the keys that it prints."""
    described = {}
    for name, line in COMMAND_LINES.items():
        typed = line.replace("DRY", "--dry-run --seed 1").split()
        words = [word.replace("EXAMPLES", str(EXAMPLES)) for word in typed]
        if name == "check":  # no port of this computer is opened
            text = Path("bench.toml").read_text("utf-8")
            Path("bench.toml").write_text(
                text.replace('"/dev/', '"absent-').replace('"COM', '"absent-'), "utf-8"
            )
        outcome = CliRunner().invoke(app, [*words, "--json"], catch_exceptions=False)
        described[name] = {
            "exit_code": outcome.exit_code,
            "keys": sorted(key_paths(json.loads(outcome.stdout))),
        }
    return described


if __name__ == "__main__":
    from labctl.cli.app import make_app

    os.chdir(tempfile.mkdtemp())
    app = make_app()
    interface = {"python": documented(python_names()), "flags": flags(app), "json": json_keys(app)}
    parts = (
        f'"{part}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(each)}" for key, each in content.items())
        + "\n}"
        for part, content in interface.items()
    )
    sys.stdout.write("{" + ", ".join(parts) + "}\n")
