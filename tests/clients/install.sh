#!/bin/sh
# Install the independent clients that drive our emulators into .venv-clients, and print its Python:
#
#     LABCTL_CLIENTS_PYTHON=$(tests/clients/install.sh) pytest -m clients
#
# They are test tools only (several are GPL), so they never share an environment with labctl.
set -eu
script=$(cd "$(dirname "$0")" && pwd)/$(basename "$0")
venv=$(cd "$(dirname "$script")/../.." && pwd)/.venv-clients

# A copy of this script marks a finished installation, so changing a pin installs again.
if ! cmp -s "$script" "$venv/installed-by.sh"; then
    "${PYTHON:-python3}" -m venv "$venv"
    install() { "$venv/bin/python" -m pip install --quiet --disable-pip-version-check "$@" >&2; }
    install \
        elliptec==0.1.0 thorlabs-elliptec==1.3.0 \
        thorlabs-apt-protocol==29.0.0 thorlabs-apt-device==0.3.8 \
        instrumentkit==1.0.0b2 PyMeasure==0.16.0 \
        S15lib==0.3.0 pyAbacus==1.2.1 ThorlabsPM100==1.2.2 qutip==5.3.1 \
        numba numpy pandas pyserial pyvisa pyvisa-py scipy
    # Their other dependencies, Qt among them, serve parts that the tests do not use.
    install --no-deps pylablib==1.4.5 pymodaq-plugins-newport==5.3.0
    cp "$script" "$venv/installed-by.sh"
fi
echo "$venv/bin/python"
