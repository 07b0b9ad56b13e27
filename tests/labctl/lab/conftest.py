import pytest

from tests.labctl.lab.rigs import Rig


@pytest.fixture
def rig(tmp_path, monkeypatch):
    return Rig(tmp_path / "run", monkeypatch)
