import gc
import os
from pathlib import Path

import pytest

_WITHOUT_KERNELS = tuple(
    f"tests/{name}"
    for name in ("calibration", "drivers", "simulators", "labctl/records", "labctl/bench/test_checkup")
)

gc.set_threshold(20_000)  # importing and compiling make many objects, and nearly all of them last


@pytest.fixture(scope="session")
def reference_data():
    """The folder of other groups' measured data, which is not ours to ship."""
    folder = os.environ.get("LABCTL_REFERENCE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set LABCTL_REFERENCE_DATA to the folder of reference data sets")
    return Path(folder)


def pytest_collection_modifyitems(items):
    """Let one worker compile the kernels while the others do tests that need none."""

    def turn(item):
        if item.name == "test_the_example_goes_through_init_check_and_run":
            return 0
        return 1 if item.nodeid.startswith(_WITHOUT_KERNELS) else 2

    items.sort(key=turn)
