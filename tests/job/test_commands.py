import csv
import io
import json
import re

import pytest

import dyadspark as ds
from dyadspark.spec.results import COLUMNS
from tests.support import SMALL_MEANS, means, write_job


def test_run_prints_only_the_result_and_stores_it_with_a_report(spark, tmp_path, cli):
    job = write_job(tmp_path, experiment="=cmd()", output={"path": "out"})
    code, out, err = cli("run", job, "--format", "csv", "--date", "2026-03-08", "--set", "spark.spark.key=hunter2")
    (row,) = csv.DictReader(io.StringIO(out))
    assert (code, list(row)) == (0, list(COLUMNS))
    assert (row["experiment"], row["run_date"], row["effect"], row["primary"]) == (
        "'=cmd()",
        "2026-03-08",
        "4.5",
        "true",
    )
    assert all(re.match(r"\d{4}-\d\d-\d\dT\S+ (INFO|WARNING) dyadspark: ", line) for line in err.splitlines())
    (stored,) = ds.read_results(tmp_path / "out").to_dict("records")
    assert (stored["experiment"], stored["schema_version"], stored["package_version"]) == (
        "=cmd()",
        3,
        ds.__version__,
    )
    assert means(stored) == SMALL_MEANS
    (record,) = ds.read_diagnostics(tmp_path / "out").to_dict("records")
    assert record["job"]["spark"] == {"spark.key": "***"}
    (report,) = tmp_path.glob("out/reports/*/run_date=2026-03-08/report.html")
    assert "+150.00%" in report.read_text(encoding="utf-8")


def test_failed_gates_exit_3_with_the_results_marked_and_stored(spark, tmp_path, cli):
    (tmp_path / "units.csv").write_text("id,arm\n1,old\n2,old\n3,old\n5,new\n6,new\n7,old\n7,new\n")
    gates = {"srm": 0.9, "conflicted_units": 0.16, "unassigned_rows": 0.28, "no_data": True}
    code, out, err = cli("run", write_job(tmp_path, gates=gates), "--output", tmp_path / "out")
    assert code == 3
    assert "16.67% of users" in err and "28.57% of rows" in err and "The gate srm failed" in out
    assert list(ds.read_results(tmp_path / "out")["failed_gates"]) == ["srm,conflicted_units,unassigned_rows"]
    gates = {"srm": 0.5, "conflicted_units": 0.17, "unassigned_rows": 0.29}
    assert cli("run", write_job(tmp_path, gates=gates))[0] == 0


@pytest.mark.slow
def test_no_data_is_bad_input_or_a_failed_gate(spark, tmp_path, cli):
    job = write_job(tmp_path, dyads={"where": "x > 100"}, output={"path": "out"})
    assert cli("run", job)[0] == 2
    assert not (tmp_path / "out").exists()
    assert cli("run", job, "--set", "gates.no_data=true")[0] == 3
    assert ds.read_diagnostics(tmp_path / "out")["diagnostics"][0]["failed_gates"][0]["gate"] == "no_data"


@pytest.mark.slow
def test_a_fault_in_drawing_loses_no_result(spark, tmp_path, cli, monkeypatch):
    monkeypatch.setattr("dyadspark.report.charts._image", lambda axes: 1 / 0)
    code, _, err = cli("run", write_job(tmp_path), "--output", tmp_path / "out")
    assert code == 0 and "could not be drawn" in err
    assert list(ds.read_results(tmp_path / "out")["effect"]) == [4.5]


def test_check_resolves_expressions_and_scans_nothing(classic_spark, tmp_path, cli):
    dyads = {
        "path": None,
        "sql": "SELECT id AS a, id AS b, CAST(raise_error('scanned') AS INT) AS x FROM range(9)",
    }
    assert cli("check", write_job(tmp_path, dyads=dyads))[0] == 0
    code, _, err = cli("check", write_job(tmp_path, dyads=dyads, metrics={"y": {"sum": "abs(y)"}}))
    assert code == 2 and "metrics.y" in err


def test_an_output_that_cannot_be_written_is_refused_before_the_scan(spark, tmp_path, cli):
    code, _, err = cli("run", write_job(tmp_path), "--output", tmp_path / "units.csv" / "out")
    assert code == 2 and "cannot write" in err and "Summing" not in err


@pytest.mark.slow
def test_aa_and_power_print_json_and_draw_a_page(spark, tmp_path, cli):
    job = write_job(tmp_path, assignments={"variant": None})
    for command, flags, column in (
        ("aa", ["--repeats", 20], "false_positive_rate"),
        ("power", ["--traffic", "0.5,1"], "rel_mde"),
    ):
        code, out, err = cli(command, job, *flags, "--format", "json", "--html", tmp_path / f"{command}.html")
        assert code == 0, err
        assert all(row[column] >= 0 and row["experiment"] == "small" for row in json.loads(out)["results"])
        assert re.search("<svg|<img", (tmp_path / f"{command}.html").read_text(encoding="utf-8"))
