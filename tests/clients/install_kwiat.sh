#!/bin/sh
# Install the Kwiat group's package in an environment of its own, and print that environment's Python.
# Its release fails on newer numpy, so it cannot share ours.
set -eu
venv="$(cd "$(dirname "$0")/../.." && pwd)/.venv-kwiat"
pins="Quantum-Tomography==1.2.0 numpy==2.3.5"
if [ "$(cat "$venv/pins" 2>/dev/null)" != "$pins" ]; then
    "${PYTHON:-python3}" -m venv "$venv"
    # shellcheck disable=SC2086
    "$venv/bin/python" -m pip install --quiet $pins >&2
    echo "$pins" >"$venv/pins"
fi
echo "$venv/bin/python"
