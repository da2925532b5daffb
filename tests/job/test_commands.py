import csv
import io
import json
import re

import numpy as np
import pandas as pd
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
    assert "lookup=" not in err
    (stored,) = ds.read_results(tmp_path / "out").to_dict("records")
    assert (stored["experiment"], stored["schema_version"], stored["package_version"]) == (
        "=cmd()",
        5,
        ds.__version__,
    )
    assert means(stored) == SMALL_MEANS
    (record,) = ds.read_diagnostics(tmp_path / "out").to_dict("records")
    assert record["job"]["spark"] == {"spark.key": "***"}
    (report,) = tmp_path.glob("out/reports/*/run_date=2026-03-08/report.html")
    assert "+150.00%" in report.read_text(encoding="utf-8")


@pytest.mark.slow
def test_failed_gates_exit_3_with_the_results_marked_and_stored(spark, tmp_path, cli):
    (tmp_path / "units.csv").write_text("id,arm\n1,old\n2,old\n3,old\n5,new\n6,new\n7,old\n7,new\n")
    gates = {"srm": 0.9, "conflicted_units": 0.16, "unassigned_rows": 0.28, "no_data": True}
    code, out, err = cli("run", write_job(tmp_path, gates=gates), "--output", tmp_path / "out")
    assert code == 3
    assert "16.67%, and the gate allows 16.00%" in err and "28.57%" in err and "The gate srm failed" in out
    assert list(ds.read_results(tmp_path / "out")["failed_gates"]) == ["srm,conflicted_units,unassigned_rows"]
    gates = {"srm": 0.5, "conflicted_units": 0.17, "unassigned_rows": 0.29}
    assert cli("run", write_job(tmp_path, gates=gates))[0] == 0


@pytest.mark.slow
def test_no_data_is_bad_input_or_a_failed_gate(spark, tmp_path, cli):
    job = write_job(tmp_path, dyads={"where": "x > 100"}, output={"path": "out"})
    assert cli("run", job)[0] == 2
    assert not (tmp_path / "out" / "results").exists()
    assert cli("run", job, "--set", "gates.no_data=true")[0] == 3
    assert ds.read_diagnostics(tmp_path / "out")["diagnostics"][0]["failed_gates"][0]["gate"] == "no_data"


def write_triples(folder, shifts, **sections):
    """Each user writes to two others. With `shifts`, they write less to one when the other is treated."""
    rng, users = np.random.default_rng(0), np.arange(600)
    is_treated = rng.permutation(users) % 2
    first, second = (users + 1) % 600, (users + 7) % 600
    before = [pd.DataFrame({"a": users, "b": other, "t": 1, "x": rng.normal(9, 1, 600)}) for other in (first, second)]
    during = [frame.assign(t=11, x=frame["x"] + rng.normal(0, 1, 600)) for frame in before]
    during[0]["x"] -= 3 * shifts * is_treated[second]
    pd.concat(before + during).to_csv(folder / "dyads.csv", index=False)
    pd.DataFrame({"id": users, "arm": np.where(is_treated, "new", "old")}).to_csv(folder / "units.csv", index=False)
    periods = {"dyads": {"time": "t"}, "window": {"start": 10, "end": 20}, "pre_window": {"start": 0, "end": 10}}
    analysis = {"readouts": ["conditional/guarded"], "explain": ["beyond_pair"]}
    return write_job(folder, **periods | sections, analysis=analysis)


@pytest.mark.slow
@pytest.mark.parametrize("shifts, setting, code", [(True, True, 3), (True, 1e-300, 0), (False, True, 0)])
def test_the_gate_on_spillover(spark, tmp_path, cli, shifts, setting, code):
    found, out, _ = cli("run", write_triples(tmp_path, shifts, gates={"spillover": setting}), "--format", "json")
    assert (found, json.loads(out)["results"][0]["failed_gates"]) == (code, "spillover" if code else None)


@pytest.mark.slow
def test_an_empty_pre_period_fails_no_gate_and_is_not_shown_as_a_passed_check(spark, tmp_path, cli):
    gates = {"spillover": True, "pre_period_imbalance": True, "no_data": True}
    job = write_triples(tmp_path, True, gates=gates, pre_window={"start": 5, "end": 10})
    code, out, _ = cli("run", job, "--format", "json", "--html", tmp_path / "page.html")
    found, page = json.loads(out)["diagnostics"], (tmp_path / "page.html").read_text(encoding="utf-8")
    assert (code, [each["code"] for each in found["warnings"]]) == (0, ["empty_pre_window"])
    assert "No row falls in the pre-period" in page and "alike beforehand" not in page and "No sign that" not in page


@pytest.mark.slow
def test_a_fault_in_drawing_loses_no_result(spark, tmp_path, cli, monkeypatch):
    monkeypatch.setattr("dyadspark.report.charts._image", lambda axes: 1 / 0)
    code, _, err = cli("run", write_job(tmp_path), "--output", tmp_path / "out")
    assert code == 1 and "could not be drawn" in err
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
