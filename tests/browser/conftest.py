import shutil
import sys

import pytest

from tests.commands import spawn

PATIENCE_MS = 400_000


@pytest.fixture(scope="module")
def chromium():
    from playwright.sync_api import expect, sync_playwright

    executable = shutil.which("chromium")
    assert executable, "These tests need Chromium. Run tests/browser/install.sh."
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=["--disable-quic"])
        yield browser
        browser.close()


@pytest.fixture
def page(chromium):
    """A tab that lists its `requests_made`. An error in its scripts fails the test."""
    tab = chromium.new_page(viewport={"width": 1320, "height": 900})
    tab.set_default_timeout(PATIENCE_MS)
    tab.requests_made, errors = [], []
    tab.on("request", lambda request: tab.requests_made.append(request.url))
    tab.on("pageerror", lambda error: errors.append(error))
    tab.on("console", lambda message: "Content Security Policy" in message.text and errors.append(message))
    yield tab
    tab.close()
    assert not errors


@pytest.fixture
def start(monkeypatch):
    """Start labctl commands, which open no browser of their own and do not outlive the test."""
    monkeypatch.setenv("BROWSER", f'"{sys.executable}" -c pass %s')
    processes = []

    def started(*arguments):
        processes.append(spawn(*arguments))
        return processes[-1]

    yield started
    for process in processes:
        with process:
            process.kill()
