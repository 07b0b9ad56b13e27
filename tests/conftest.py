import gc
import os
import signal
import uuid
from pathlib import Path

import pytest

_FIRST = (
    "drivers/test_third_party.py::test_the_example_goes_through",  # compiles the kernels of a run
    "drivers",
    "simulators",
    "labctl/studies/test_numbers.py",  # compiles those of a study, long before other files need them
    "labctl/records",
    "labctl/experiments/check",
    "calibration",
)

gc.set_threshold(20_000)  # importing and compiling make many objects, and nearly all of them last


@pytest.fixture(scope="session", autouse=True)
def _ctrl_c_as_in_a_terminal():
    """A script's background job ignores Ctrl-C, and would pass that on to the commands that tests start."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="session", autouse=True)
def state_folders(tmp_path_factory):
    """Keep the tests out of the user's own state folder."""
    os.environ["LABCTL_STATE_FOLDER"] = str(folder := tmp_path_factory.mktemp("state"))
    return folder


@pytest.fixture(scope="session", autouse=True)
def _no_waiting_for_the_disk():
    """The tests of syncing watch the calls themselves. On Windows it can be refused, so there it stays."""
    with pytest.MonkeyPatch.context() as patch:
        if os.name != "nt":
            patch.setattr(os, "fsync", os.fstat)
        yield


@pytest.fixture(autouse=True)
def _nothing_remembered(state_folders):
    """Not with monkeypatch, which would then be undone later than each test's own fixtures expect."""
    os.environ["LABCTL_STATE_FOLDER"] = str(state_folders / uuid.uuid4().hex)


@pytest.fixture(scope="session")
def reference_data():
    """The folder of other groups' measured data, which is not ours to ship."""
    folder = os.environ.get("LABCTL_REFERENCE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set LABCTL_REFERENCE_DATA to the folder of reference data sets")
    return Path(folder)


@pytest.fixture
def in_an_empty_folder(tmp_path, monkeypatch):
    """For tests of commands that write into the current folder."""
    monkeypatch.chdir(tmp_path)


def pytest_collection_modifyitems(items):
    """Let one worker compile the kernels while the others do tests that need none."""

    def turn(item):
        places = (place for place, start in enumerate(_FIRST) if item.nodeid.startswith(f"tests/{start}"))
        return next(places, len(_FIRST))

    items.sort(key=turn)


@pytest.fixture(scope="module")
def few_draws():
    """Draw a tenth as many states from the posterior, which takes most of the time of a pair's result."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("labctl.inference.posterior.DRAWS", 400)
        yield


@pytest.fixture
def undrawn(monkeypatch):
    """Skip the drawing, which takes most of a page's time, in tests of its words."""
    monkeypatch.setattr("labctl.reports.page.Plot.data_uri", "data:,")
