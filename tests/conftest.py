import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def reference_data():
    """The folder of other groups' measured data, which is not ours to ship."""
    folder = os.environ.get("LABCTL_REFERENCE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set LABCTL_REFERENCE_DATA to the folder of reference data sets")
    return Path(folder)
