# shellcheck shell=bash
# What the stages share. Their environments go in a temporary folder, or in LABCTL_CI_FOLDER, which is kept.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

# shellcheck disable=SC2034
OLDEST_PYTHON=3.11 NEWEST_PYTHON=3.14

export OMP_NUM_THREADS=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_QUIET=2
export UV_HTTP_TIMEOUT=180 UV_LINK_MODE=copy UV_NO_PROGRESS=1 UV_PYTHON_DOWNLOADS=never
unset PYTHONDONTWRITEBYTECODE PYTHONPATH VIRTUAL_ENV
if [ -z "${LABCTL_REFERENCE_DATA:-}" ] && [ -d ../shared/data ]; then
    LABCTL_REFERENCE_DATA=$(cd ../shared/data && pwd)
    export LABCTL_REFERENCE_DATA
fi

if [ -z "${LABCTL_CI_FOLDER:-}" ]; then
    LABCTL_CI_FOLDER=$(mktemp -d -t labctl-ci.XXXXXX)
    trap 'rm -rf "$LABCTL_CI_FOLDER"' EXIT
fi
mkdir -p "$LABCTL_CI_FOLDER"
chmod a+rx "$LABCTL_CI_FOLDER" # one stage runs as another user
LABCTL_CI_FOLDER=$(cd "$LABCTL_CI_FOLDER" && pwd)
export LABCTL_CI_FOLDER

# A download can fail for a moment. Tests are never tried twice.
retry() {
    "$@" || { sleep 10 && "$@"; } || { sleep 60 && "$@"; }
}

# exclusively NAME COMMAND... keeps stages that run side by side from installing into one place at once.
exclusively() (
    exec 9>"$LABCTL_CI_FOLDER/$1.lock"
    flock 9
    "${@:2}"
)

as_root() {
    if [ "$(id -u)" -eq 0 ]; then "$@"; else sudo "$@"; fi
}

apt_install() {
    local package missing=()
    for package in "$@"; do
        [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    exclusively apt retry as_root apt-get update -qq
    exclusively apt retry as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# Put the checkout's own environment, the one that start.py makes, on the PATH.
use_checkout_environment() {
    exclusively checkout install_checkout
    export PATH="$PWD/.venv/bin:$PATH"
}

# With every stage's extras and only once, since another stage may be using the environment.
install_checkout() {
    ! cmp -s pyproject.toml .venv/installed-by-ci.toml || return 0
    [ -x .venv/bin/pip ] || python3 -m venv .venv
    retry .venv/bin/pip install --no-compile --editable '.[test,lint,browser,dask,qcodes,standa]'
    cp pyproject.toml .venv/installed-by-ci.toml
}

uv() {
    exclusively uv install_uv
    "$LABCTL_CI_FOLDER/uv/bin/uv" --quiet "$@"
}

install_uv() {
    [ ! -x "$LABCTL_CI_FOLDER/uv/bin/uv" ] || return 0
    python3 -m venv "$LABCTL_CI_FOLDER/uv"
    retry "$LABCTL_CI_FOLDER/uv/bin/pip" install 'uv>=0.9,<0.14'
}

# conda_python FOLDER VERSION [OPTION...] installs that Python from conda-forge.
conda_python() {
    command -v micromamba >/dev/null || { echo 'This stage needs micromamba on the PATH.' >&2 && return 1; }
    exclusively conda install_python "$@"
}

install_python() {
    [ ! -e "$1/.complete" ] || return 0
    retry micromamba create --quiet --yes --prefix "$1" --override-channels --channel conda-forge \
        "python=$2" "${@:3}"
    touch "$1/.complete"
}

# new_environment FOLDER VERSION makes an empty virtual environment.
new_environment() {
    conda_python "$LABCTL_CI_FOLDER/python-$2" "$2"
    uv venv --clear --python "$LABCTL_CI_FOLDER/python-$2/bin/python" "$1"
}

# Build the wheel as a release does, by way of the source archive, and set WHEEL to its path.
build_wheel() {
    rm -rf "$LABCTL_CI_FOLDER/dist"
    retry uv build --python python3 --out-dir "$LABCTL_CI_FOLDER/dist"
    # shellcheck disable=SC2034
    WHEEL=$(echo "$LABCTL_CI_FOLDER"/dist/*.whl)
}
