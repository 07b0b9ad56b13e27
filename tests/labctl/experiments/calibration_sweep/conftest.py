import pytest

from tests.labctl.experiments.calibration_sweep.flawed import bench_file


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def bench(tmp_path):
    return bench_file(tmp_path / "bench.toml")
