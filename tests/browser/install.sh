#!/bin/sh
# Install Chromium for the browser tests, which also need the extra `browser`:
#
#     tests/browser/install.sh && pytest -m browser
#
# Playwright drives the system's own Chromium, and downloads no browser.
set -eu

if ! command -v chromium >/dev/null; then
    as_root=$([ "$(id -u)" -eq 0 ] || echo sudo)
    $as_root apt-get update -qq
    $as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends chromium fonts-dejavu-core >/dev/null
fi
