"""What users have from the first release. These files stand for their copies: never edit or write them again."""

import json
import runpy
import shutil
import sys
import uuid
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq
import pytest

import dyadspark as ds
from dyadspark.cli.demo import write_demo
from dyadspark.job.load import load_job
from dyadspark.spec.results import COLUMNS
from dyadspark.storage.history import open_store
from dyadspark.storage.record import save
from dyadspark.storage.table import TableStore
from tests.support import SMALL_MEANS, means, one_quick, small, write_job

HERE = Path(__file__).parent


@pytest.mark.slow
def test_its_python_example(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(HERE / "first" / "python_example.py"))
    assert sum(names["result"].diagnostics["rows"].values()) == len(names["calls"])
    assert (tmp_path / "report.html").exists()


def test_its_spark_submit_script(spark, tmp_path, monkeypatch, capsys):
    script = str(HERE / "first" / "run_experiment.py")
    monkeypatch.setattr(sys, "argv", [script, str(write_job(tmp_path)), "--format", "json"])
    monkeypatch.setattr(sys, "path", list(sys.path))
    runpy.run_path(script, run_name="__main__")
    assert means(json.loads(capsys.readouterr().out)["results"][0]) == SMALL_MEANS


def test_its_demo_job(tmp_path):
    write_demo(tmp_path)
    job = load_job(Path(shutil.copy(HERE / "first" / "demo.yaml", tmp_path)))
    assert list(job.analysis.metrics) == ["messages", "words", "words_per_message"]


@pytest.mark.slow
def test_its_daily_job(spark, tmp_path, cli):
    dyads, units = small()
    calls = dyads.set_axis(["caller", "callee", "duration"], axis=1).assign(day="2026-03-02", network_type="wifi")
    exposures = units.set_axis(["user_id", "variant"], axis=1).assign(experiment="noise-cancellation", day="2026-03-01")
    flags = ["--date", "2026-03-08", "--format", "json", "--output", tmp_path / "out"]
    for section, frame in (("dyads", pd.DataFrame(calls)), ("assignments", exposures)):
        frame.to_parquet(tmp_path / f"{section}.parquet")
        flags += ["--set", f"{section}.table=", "--set", f"{section}.path={tmp_path / section}.parquet"]
    code, out, err = cli("run", HERE / "first" / "daily.yaml", *flags)
    assert code == 0, err
    # Four of eight users in an arm make a pair weigh 8 × 7/(4 × 3), and each arm has three calls.
    assert means(json.loads(out)["results"][0]) == (56 / 12 * 3 / 8,) * 2


@pytest.fixture(params=["folder", "uri", "table"])
def format_1(request, tmp_path):
    copy = shutil.copytree(HERE / f"format-1-{request.param}", tmp_path / "stored")
    if request.param == "folder":
        return {"path": copy}
    spark = request.getfixturevalue("classic_spark")
    if request.param == "uri":
        return {"path": copy.as_uri()}
    table = f"results_{uuid.uuid4().hex}"
    for suffix in ("", "_diagnostics"):
        spark.catalog.createTable(table + suffix, path=str(copy / f"results{suffix}"), source="parquet")
        spark.catalog.recoverPartitions(table + suffix)
    return {"table": table}


def test_what_it_stored_opens_whole(format_1, tmp_path):
    (row,), (run,) = (read(**format_1).to_dict("records") for read in (ds.read_results, ds.read_diagnostics))
    assert (row["experiment"], row["run_date"], row["control_mean"], row["effect"]) == ("small", "2026-03-08", 3, 4.5)
    (stored,) = pq.ParquetFile(next((tmp_path / "stored" / "results").rglob("*.parquet"))).read().to_pylist()
    assert {name: None if pd.isna(row[name]) else row[name] for name in stored} == stored
    assert (run["diagnostics"]["units"], run["job"]["metrics"]) == ({"old": 4, "new": 4}, {"x": {"sum": "x"}})


@pytest.mark.parametrize("stops_before", one_quick(["results", "diagnostics", None]))
def test_format_2_goes_beside_it_and_a_stop_at_any_step_costs_nothing(format_1, monkeypatch, stops_before):
    before, store = ds.read_results(**format_1), open_store(format_1.get("path"), format_1.get("table"))
    result = ds.Result([dict.fromkeys(COLUMNS) | {"part": "sender", "look": 3, "look_alpha": 0.01}], {})
    store.check()
    if stops_before:
        # A table has its new columns by then, and none of the new rows.
        owner, name = (TableStore, "_migrate") if "table" in format_1 else (type(store), "add")
        original = getattr(owner, name)

        def stopping(self, dataset, *rest):
            if "table" in format_1 or dataset != stops_before:
                original(self, dataset, *rest)
            if dataset == stops_before:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(owner, name, stopping)
            save(store, result, "small", "2026-03-09")
        pd.testing.assert_frame_equal(ds.read_results(**format_1), before)
    save(store, result, "small", "2026-03-09")
    old, new = ds.read_results(**format_1).to_dict("records")
    assert (old["effect"], old["schema_version"], pd.isna(old["look"])) == (4.5, 1, True)
    assert (new["part"], new["look"], new["schema_version"]) == ("sender", 3, 2)
