"""Set labctl up in this folder's own .venv, and run it. Needs only Python 3.11 or later.

python start.py run     any labctl command, with its options
python start.py test    the tests; further arguments go to pytest
"""

import hashlib
import os
import signal
import subprocess
import sys
import venv
from pathlib import Path

HOME = Path(__file__).resolve().parent
VENV = HOME / ".venv"
PYTHON = VENV / "Scripts" / "python.exe" if os.name == "nt" else VENV / "bin" / "python"


def install(extras: str) -> None:
    """Install this checkout with the extras, unless that was done since its requirements last changed."""
    receipt = VENV / f"installed{extras}.txt"
    wanted = hashlib.sha256((HOME / "pyproject.toml").read_bytes() + os.fsencode(HOME)).hexdigest()
    if receipt.exists() and receipt.read_text(encoding="ascii") == wanted:
        return
    print(f"Installing labctl into {VENV}. This takes a minute or two, and only once.", file=sys.stderr)
    if not (VENV / "pyvenv.cfg").exists():
        venv.create(VENV, with_pip=True, symlinks=os.name != "nt")
    # Compiling every dependency to bytecode would take longer than all the rest.
    pip = [str(PYTHON), "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--no-compile"]
    if subprocess.call([*pip, "--editable", f".{extras}"], cwd=HOME, stdout=sys.stderr):
        sys.exit("The installation failed; pip says why above. It needs a connection to a package index.")
    receipt.write_text(wanted, encoding="ascii")


def hand_over(*arguments: str) -> None:
    """Become the environment's Python, so that signals and the exit code are its own."""
    command = [str(PYTHON), *arguments]
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # pip compiled none, so every start would do it anew
    if os.name != "nt":
        os.execv(command[0], command)
    for key in (signal.SIGINT, signal.SIGBREAK):  # Windows sends Ctrl-C and Ctrl-Break to the child as well
        signal.signal(key, lambda *_: None)
    sys.exit(subprocess.call(command))


def main(arguments: list[str]) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"labctl needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    if arguments[:1] == ["test"]:
        install("[test]")
        os.chdir(HOME)
        os.environ.setdefault("OMP_NUM_THREADS", "1")  # each core has a worker already
        # Whole files, in the order that tests/conftest.py gives, so that no shared run is made twice.
        by_file = ("--dist=loadfile", "--no-loadscope-reorder")
        hand_over("-m", "pytest", "--numprocesses=auto", *by_file, *arguments[1:])
    else:
        install("")
        hand_over("-P", "-m", "labctl", *arguments)


if __name__ == "__main__":
    main(sys.argv[1:])
