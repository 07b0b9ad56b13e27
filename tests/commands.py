"""Run labctl's commands in tests: in this process for speed, or installed and in a process of their own."""

import json
import shutil
import subprocess
import sysconfig
import time

from typer.testing import CliRunner

from labctl.cli.app import make_app

LABCTL = shutil.which("labctl", path=sysconfig.get_path("scripts"))


def invoke(*arguments):
    """Return the outcome, with `exit_code`, `stdout` and `stderr`. A traceback fails the test."""
    words = [str(each) for each in arguments]
    return CliRunner().invoke(make_app(words[:1]), words, catch_exceptions=False)


def invoke_json(*arguments):
    """Return what a command that must succeed prints with --json."""
    outcome = invoke(*arguments, "--json")
    assert outcome.exit_code == 0, outcome.stderr
    return json.loads(outcome.stdout)


def spawn(*arguments, **popen):
    """Start the installed command."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([LABCTL, *map(str, arguments)], **pipes | popen)


def wait_for(condition):
    """Return what the function gives as soon as that is true."""
    deadline_s = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline_s
        time.sleep(0.01)
    return found
