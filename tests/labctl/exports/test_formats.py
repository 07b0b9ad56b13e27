import csv
import json
import sys

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
import xarray

import labctl
from labctl.base.errors import InputError
from labctl.exports.formats import write_export
from labctl.inference.estimate import Estimate
from tests.labctl.exports.runs import KINDS, bench, save_calibration, simulate
from tests.labctl.tables.reading import EXAMPLES, save

LABELS = [
    "=1+1",
    "+SUM(A1)",
    "-2",
    "@cmd",
    "\t=A1",
    "a;=A1",
    '"=A1"',
    "two\nlines",
    "run 1 # again",
    "Größe, µ",
    "1,5",
    "Total",
]

pytestmark = pytest.mark.usefixtures("few_draws")


def exported(measurement, path):
    write_export(measurement, path)
    return path


def read_as_others_do(measurement, path):
    return labctl.load(exported(measurement, path), ideal_optics=True).result


@pytest.fixture
def labelled(tmp_path):
    path = tmp_path / "labelled.csv"
    with path.open("w", encoding="utf-8", newline="") as file:
        axes = np.tile(np.eye(3), (4, 1))
        rows = [
            [*axis, 60 + index, 40, label]
            for index, (axis, label) in enumerate(zip(axes, LABELS, strict=True))
        ]
        csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows(
            [["x", "y", "z", "transmitted", "reflected", "label"], *rows]
        )
    return labctl.load(path)


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_reads_back_from_csv_and_kwiat_json(tmp_path, kind):
    run = labctl.load(simulate(tmp_path, kind))
    table = read_as_others_do(run, tmp_path / "run.csv")
    np.testing.assert_allclose(table.rho, Estimate(run.observations).rho, atol=1e-7)
    assert table.photons == run.result.photons
    np.testing.assert_allclose(read_as_others_do(run, tmp_path / "kwiat.json").rho, run.result.rho, atol=2e-4)


def test_kwiat_json_of_a_table_holds_the_fitted_optics_and_csv_its_textbook_figures(tmp_path):
    table = labctl.load(EXAMPLES / "james2001.csv")
    assert read_as_others_do(table, tmp_path / "out.csv").concurrence == pytest.approx(0.9209, abs=1e-4)
    np.testing.assert_allclose(
        read_as_others_do(table, tmp_path / "out.json").rho, table.result.rho, atol=2e-4
    )


def test_a_power_meters_run_reads_back_from_csv_and_is_refused_as_kwiat_json(tmp_path):
    described = bench(tmp_path, (1,)) | {
        "counter": {"driver": "pm100", "resource": "ASRL9::INSTR"},
        "wavelength_nm": 810,
        "ideal_optics": True,
    }
    labctl.run(described, dry_run=True, trials=12, seed=1, state="D:0.9", out=tmp_path / "run")
    run = labctl.load(tmp_path / "run")
    table = read_as_others_do(run, tmp_path / "run.csv")
    np.testing.assert_allclose(table.bloch, run.result.bloch, atol=1e-7)
    np.testing.assert_allclose(table.bloch_std, run.result.bloch_std, rtol=1e-4)
    with pytest.raises(InputError, match="analogue"):
        write_export(run, tmp_path / "kwiat.json")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run", "run.csv"]


def test_trials_that_a_blocked_beam_spoilt_are_not_exported(tmp_path):
    described = bench(tmp_path, (1,)) | {"ideal_optics": True}
    described["simulation"]["beam_blocked_s"] = [1.5, 4.0]
    labctl.run(described, dry_run=True, photons=200_000, seed=1, state="D:0.9", out=tmp_path / "run")
    run = labctl.load(tmp_path / "run")
    again = read_as_others_do(run, tmp_path / "run.csv")
    assert again.trials < len((tmp_path / "run" / "trials.jsonl").read_bytes().splitlines())
    np.testing.assert_allclose(again.bloch, run.result.bloch, atol=1e-7)


@pytest.mark.parametrize("detectors", [(2,), (2, 2)])
def test_an_exported_run_takes_a_later_calibration_as_the_run_does(tmp_path, detectors):
    described = bench(tmp_path, detectors, flawed=True)
    described["simulation"]["arm"] = [arm | {"dead_time_ns": 0} for arm in described["simulation"]["arm"]]
    labctl.run(described, dry_run=True, photons=50_000, seed=2, out=tmp_path / "run")
    calibration = save_calibration(tmp_path / "later.json", len(detectors))
    path = exported(labctl.load(tmp_path / "run"), tmp_path / "run.csv")
    again, run = (labctl.load(each, calibration=calibration).result for each in (path, tmp_path / "run"))
    # A table leaves the dead time out of what is uncertain, and for pairs it has no singles to correct it.
    np.testing.assert_allclose(again.rho, run.rho, atol=1e-4 if len(detectors) == 1 else 3e-3)


def test_every_format_holds_the_journal_and_the_result(tmp_path):
    folder = simulate(tmp_path, "calibrated and heralded")
    run, journal = labctl.load(folder), pd.read_json(folder / "trials.jsonl", lines=True, precise_float=True)
    parquet = pyarrow.parquet.read_table(exported(run, tmp_path / "run.parquet"))
    netcdf = xarray.load_dataset(exported(run, tmp_path / "run.nc"), engine="scipy")
    frames = (
        pd.read_csv(exported(run, tmp_path / "run.csv")),
        parquet.to_pandas(),
        netcdf.drop_dims(["row", "column"]).to_dataframe().reset_index(),
    )
    for frame in frames:
        for name in ("trial", "time_s", "qwp_deg", "hwp_deg", "seconds", "counts_9", "counts_1_9"):
            np.testing.assert_allclose(frame[name], journal[name], rtol=1e-12)
        assert frame["reflected"].tolist() == journal["counts_2_9"].tolist()
    assert frames[0]["reflected"].dtype == frames[1]["counts_9"].dtype == np.int64
    np.testing.assert_array_equal(netcdf["rho_real"] + 1j * netcdf["rho_imag"], run.result.rho)
    for stored in (parquet.schema.metadata[b"labctl"], netcdf.attrs["labctl"]):
        assert json.loads(stored) == run.result.to_dict()


def test_what_a_format_cannot_hold_is_said(tmp_path):
    run = labctl.load(simulate(tmp_path, "calibrated"))
    assert "optics and their uncertainty" in write_export(run, tmp_path / "run.csv")[0]
    assert "not the raw counts" in write_export(run, tmp_path / "run.json")[0]
    assert "not the raw counts" in labctl.load(tmp_path / "run.json").result.notes[1]


@pytest.mark.parametrize(
    ("text", "counts"),
    [
        ("setting,counts\nH,800\nV,0\nD,500\nR,300\n", [800, 0, 500, 300]),
        ("setting,transmitted,reflected\nH,800,200\nD,520,530\nR,290,700\n", [800, 200, 520, 530, 290, 700]),
        ("setting,counts,seconds\nH,801,2\nV,100,1\nD,250,1\nR,150,1\n", [400, 401, 100, 250, 150]),
    ],
)
def test_kwiat_json_keeps_raw_counts_where_it_can(tmp_path, text, counts):
    assert write_export(labctl.load(save(tmp_path, text), ideal_optics=True), tmp_path / "out.json") == []
    records = json.loads((tmp_path / "out.json").read_text(encoding="utf-8"))["data"]
    assert [record["counts"] for record in records] == [[count] for count in counts]


def test_single_photon_trials_are_binned_for_a_chi_square_fit(tmp_path):
    run = labctl.load(simulate(tmp_path, "two detectors", photons=1000, per_trial=1, ideal_optics=True))
    assert "biased" in " ".join(write_export(run, tmp_path / "kwiat.json"))
    binned = labctl.load(tmp_path / "kwiat.json", ideal_optics=True).result
    assert binned.trials < 50
    assert binned.bloch == pytest.approx(run.result.bloch, abs=0.01)


def test_no_label_can_start_a_formula_or_change_the_state(tmp_path, labelled):
    path = exported(labelled, tmp_path / "out.csv")
    for separator in ",;":
        with path.open(encoding="utf-8-sig", newline="") as file:
            cells = [cell.lstrip(' "') for row in csv.reader(file, delimiter=separator) for cell in row]
        assert not [cell for cell in cells if cell.startswith(tuple("=+-@"))]
    again = labctl.load(path)
    assert again.result.bloch.tolist() == labelled.result.bloch.tolist()
    assert (again.labels[0], again.labels[9]) == ("'=1+1", "Größe, µ")


def test_binary_formats_keep_labels_as_they_are(tmp_path, labelled):
    parquet = pd.read_parquet(exported(labelled, tmp_path / "out.parquet"))
    netcdf = xarray.load_dataset(exported(labelled, tmp_path / "out.nc"), engine="scipy")
    assert parquet["label"].tolist() == netcdf["label"].values.tolist() == [each.strip() for each in LABELS]


def test_netcdf_names_the_rows_of_three_photons(tmp_path):
    options = {"state": "HHV:0.95", "photons": 500, "design": "xyz", "ideal_optics": True}
    labctl.run(EXAMPLES / "three_photons.toml", dry_run=True, seed=1, out=tmp_path / "run", **options)
    netcdf = xarray.load_dataset(exported(labctl.load(tmp_path / "run"), tmp_path / "out.nc"), engine="scipy")
    assert netcdf["rho_real"].sel(row="HHV", column="HHV") > 0.8


def test_pooled_files_with_different_ports_read_back(tmp_path):
    lone = save(tmp_path, "setting,counts,seconds\nD,7990,1\nL,14800,2\n")
    pooled = labctl.load([EXAMPLES / "one_photon.csv", lone])
    again = labctl.load(exported(pooled, tmp_path / "out.csv"))
    np.testing.assert_allclose(again.result.bloch, pooled.result.bloch, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("out.parquet", "pyarrow", "parquet"), ("out.nc", "xarray", "netcdf")]
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"labctl-photonics\[{extra}\]"):
        write_export(labctl.load(EXAMPLES / "one_photon.csv"), tmp_path / name)
    assert not list(tmp_path.iterdir())
