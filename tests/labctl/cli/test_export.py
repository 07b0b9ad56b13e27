import shutil

import pytest

from tests.commands import invoke, invoke_json
from tests.labctl.exports.runs import simulate
from tests.labctl.tables.reading import EXAMPLES, save

SAMPLE = EXAMPLES / "one_photon.csv"


@pytest.mark.parametrize("name", ["out.CSV", "out.json"])
def test_table_options_are_settled_in_the_exported_file(tmp_path, name):
    source = save(tmp_path, "Basis;APD\nH;800\nV;200\nD;500\nR;300\n")
    written = invoke_json(
        "export", source, "--column", "counts=APD", "--r-sign", -1, "--ideal-optics", "--out", tmp_path / name
    )
    assert (written["out"], written["trials"], written["warnings"]) == (str(tmp_path / name), 4, [])
    assert invoke_json("analyze", tmp_path / name, "--ideal-optics")["bloch"] == pytest.approx(
        [0, 0.4, 0.6], abs=1e-6
    )


def test_an_existing_file_is_replaced_only_by_force(tmp_path):
    out = save(tmp_path, "precious", "out.csv")
    refused = invoke("export", SAMPLE, "--out", out)
    assert (refused.exit_code, out.read_text()) == (2, "precious")
    assert "--force" in refused.stderr
    assert "Wrote 6 trials" in invoke("export", SAMPLE, "--out", out, "--force").stdout
    assert "12046" in out.read_text(encoding="utf-8")


def test_not_even_force_replaces_the_data(tmp_path):
    run, table = simulate(tmp_path, "two detectors", photons=1000), shutil.copy(SAMPLE, tmp_path)
    for source, out in ((run, run / "run.json"), (run, run / "result.json"), (table, table)):
        refused = invoke("export", source, "--out", out, "--force")
        assert refused.exit_code == 2
        assert "never replaced" in refused.stderr
    invoke_json("export", run, "--out", run / "trials.csv")
    assert "status" not in invoke_json("analyze", run / "trials.csv")


def test_a_run_that_determines_no_state_still_gives_its_trials(tmp_path):
    run = simulate(tmp_path, "two detectors", trials=1)
    for name in ("out.csv", "out.parquet", "out.nc"):
        assert "Unmeasured" in invoke_json("export", run, "--out", tmp_path / name)["warnings"][-1]
    assert invoke("export", run, "--out", tmp_path / "out.json").exit_code == 2
    one_basis = invoke_json("analyze", tmp_path / "out.csv")
    assert "Unmeasured" in one_basis["warnings"][-1]
    assert one_basis.get("bloch") is None


@pytest.mark.parametrize(
    ("name", "message"), [("out.xls", ".parquet (Parquet)"), (SAMPLE / "out.nc", "Check the folder")]
)
def test_a_place_that_will_not_do_is_refused(tmp_path, name, message):
    refused = invoke("export", SAMPLE, "--out", tmp_path / name)
    assert refused.exit_code == 2
    assert message in refused.stderr
    assert not list(tmp_path.iterdir())


def test_a_tables_own_labels_survive_and_the_folder_is_made(tmp_path):
    source, out = tmp_path / "counts.csv", tmp_path / "new" / "folder" / "out.csv"
    source.write_text("setting,counts,label\nH,80,dim\nV,20,\nD,50,redone\nR,30,last\n")
    assert invoke("export", source, "--out", out).exit_code == 0
    rows = [line.split(",")[-2:] for line in out.read_text("utf-8-sig").splitlines()]
    assert rows == [["label", "setting_name"], ["dim", "H"], ["", "V"], ["redone", "D"], ["last", "R"]]
