"""Run other people's instrument libraries, which live in an environment of their own."""

import json
import os
import subprocess
import tempfile
import textwrap
from pathlib import Path

import pytest


def run_client(code, *args):
    """Run Python code there with `args` in `sys.argv[1:]`, and return its last line of output as JSON."""
    python = os.environ.get("LABCTL_CLIENTS_PYTHON")
    if not python:
        pytest.fail("set LABCTL_CLIENTS_PYTHON to the path that tests/clients/install.sh prints")
    command = [Path(python).absolute(), "-c", textwrap.dedent(code), *map(str, args)]
    with tempfile.TemporaryDirectory() as folder:  # some clients write logs where they run
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(done.stdout.splitlines()[-1])
