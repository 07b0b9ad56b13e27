"""Run a benchmark's own function under the last release, so that both versions are measured in one run.

The release is taken from git's history. It needs the package orjson, so install that first.
"""

import functools
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

RELEASE = "0703e9cf5bd95e2d4781318a921d698567882143"
HOME = Path(__file__).resolve().parents[1]


@functools.cache
def release_folder():
    """Return a folder with the release's source. It is kept, and so are its compiled kernels."""
    folder = Path(tempfile.gettempdir(), f"labctl-{RELEASE[:7]}")
    if not (folder / "labctl").is_dir():
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=HOME)
        with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            tar.extractall(folder, filter="data")
    return folder


def environment(source, **more):
    """Return the environment in which Python finds labctl in that folder."""
    return os.environ | {"PYTHONPATH": os.pathsep.join([str(source), str(HOME / "benchmarks")])} | more


def in_release(function, *arguments):
    """Call a function of a benchmark's script under the release. Arguments and result travel as JSON."""
    module = Path(function.__code__.co_filename).stem
    call = f"{module}.{function.__name__}(*json.load(sys.stdin))"
    code = f"import json, sys, {module}; print(json.dumps({call}))"
    command = [sys.executable, "-P", "-c", code]
    printed = subprocess.check_output(
        command, input=json.dumps(arguments), text=True, env=environment(release_folder())
    )
    return json.loads(printed.splitlines()[-1])
