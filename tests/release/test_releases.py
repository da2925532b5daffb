"""What users have from each release. These files stand for their copies: never edit or write them again."""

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
from dyadspark.job.batch import load_batch
from dyadspark.job.load import load_job
from dyadspark.spec.results import COLUMNS
from dyadspark.storage.history import open_store
from dyadspark.storage.record import save
from dyadspark.storage.states import latest_states, save_state
from dyadspark.storage.table import TableStore
from tests.support import SMALL_MEANS, means, one_quick, small, some_in_ci, write_job

HERE = Path(__file__).parent

each_release = pytest.mark.parametrize("release", ["first", "second", "third", "fourth"])


@pytest.mark.slow
@each_release
def test_its_python_example(spark, tmp_path, monkeypatch, release):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(HERE / release / "python_example.py"))
    assert sum(names["result"].diagnostics["rows"].values()) == len(names["calls"])
    assert (tmp_path / "report.html").exists()


@pytest.mark.slow
@pytest.mark.parametrize("release", some_in_ci(["fourth", "third", "second"], 1))
def test_its_notebook(spark, tmp_path, monkeypatch, release):
    monkeypatch.chdir(tmp_path)
    assert runpy.run_path(str(HERE / release / "notebook.py"))["decision"] == "ship"


@pytest.mark.parametrize("release", ["third", "fourth"])
def test_its_folder_of_jobs(release):
    runs = load_batch([HERE / release / "experiments"], "2026-03-08", (), None)
    assert [(run.experiment, run.error) for run in runs] == [("reactions", None), ("ringtones", None)]


@each_release
def test_its_spark_submit_script(spark, tmp_path, monkeypatch, capsys, release):
    script, copy = str(tmp_path / "run.py"), (HERE / release / "run_experiment.py").read_text()
    Path(script).write_text(copy.replace("dyadspark.job.cli", "dyadspark.cli.commands"))  # the upgrade step from 0.1
    monkeypatch.setattr(sys, "argv", [script, str(write_job(tmp_path)), "--format", "json"])
    monkeypatch.setattr(sys, "path", list(sys.path))
    runpy.run_path(script, run_name="__main__")
    assert means(json.loads(capsys.readouterr().out)["results"][0]) == SMALL_MEANS


@each_release
def test_its_demo_job(tmp_path, release):
    write_demo(tmp_path)
    job = load_job(Path(shutil.copy(HERE / release / "demo.yaml", tmp_path)))
    assert list(job.analysis.metrics) == ["messages", "words", "words_per_message"]


@pytest.mark.slow
@each_release
def test_its_daily_job(spark, tmp_path, cli, release):
    dyads, units = small()
    calls = dyads.set_axis(["caller", "callee", "duration"], axis=1).assign(day="2026-03-02", network_type="wifi")
    exposures = units.set_axis(["user_id", "variant"], axis=1).assign(experiment="noise-cancellation", day="2026-03-01")
    exposures["first_exposed_day"] = exposures["day"]
    flags = ["--date", "2026-03-08", "--format", "json", "--output", tmp_path / "out"]
    for section, frame in (("dyads", pd.DataFrame(calls)), ("assignments", exposures)):
        frame.to_parquet(tmp_path / f"{section}.parquet")
        flags += ["--set", f"{section}.table=", "--set", f"{section}.path={tmp_path / section}.parquet"]
    code, out, err = cli("run", HERE / release / "daily.yaml", *flags)
    assert code == 0, err
    # Four of eight users in an arm make a pair weigh 8 × 7/(4 × 3), and each arm has three calls.
    assert means(json.loads(out)["results"][0]) == (56 / 12 * 3 / 8,) * 2


@pytest.fixture(
    params=[1, *(pytest.param(k, marks=[pytest.mark.slow, pytest.mark.exhaustive]) for k in (2, 3)), 4],
    ids="format {}".format,
)
def version(request):
    return request.param


@pytest.fixture(params=["folder", "uri", "table"])
def old_store(request, tmp_path, version):
    copy = shutil.copytree(HERE / f"format-{version}-{request.param}", tmp_path / "stored")
    if request.param == "folder":
        return {"path": copy}
    spark = request.getfixturevalue("classic_spark")
    if request.param == "uri":
        return {"path": copy.as_uri()}
    table = f"results_{uuid.uuid4().hex}"
    for suffix in (folder.name.removeprefix("results") for folder in copy.iterdir()):
        spark.catalog.createTable(table + suffix, path=str(copy / f"results{suffix}"), source="parquet")
        spark.catalog.recoverPartitions(table + suffix)
    return {"table": table}


def test_what_it_stored_opens_whole(old_store, tmp_path):
    rows, (run,) = (read(**old_store).to_dict("records") for read in (ds.read_results, ds.read_diagnostics))
    (plain,) = (row for row in rows if (row["metric"], row["estimator"]) == ("x", "ht") and pd.isna(row["segment"]))
    assert (plain["experiment"], plain["run_date"], means(plain)) == ("small", "2026-03-08", SMALL_MEANS)
    results, (details,) = (
        pq.ParquetFile(next((tmp_path / "stored").glob(f"{dataset}/**/*.parquet"))).read().to_pylist()
        for dataset in ("results", "*diagnostics")
    )
    for row, stored in zip(rows, results, strict=True):
        assert {name: None if pd.isna(row[name]) else row[name] for name in stored} == stored
    assert all(run[name] == json.loads(details[name]) for name in ("diagnostics", "job"))


def test_what_it_stored_has_a_report(old_store, tmp_path, cli):
    place = ["--table", old_store["table"]] if "table" in old_store else ["--output", old_store["path"]]
    code, out, err = cli("report", *place, "--html", tmp_path / "report.html", "--format", "json")
    assert code == 0 and json.loads(out)["diagnostics"]["units"] == {"old": 4, "new": 4}, err
    assert "+150.00%" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_what_it_stored_has_a_state_that_a_failure_goes_beside(old_store, version):
    store = open_store(old_store.get("path"), old_store.get("table"))
    (row,) = latest_states(store)
    assert (row["state"], row["run_date"], row["schema_version"]) == ("running", "2026-03-08", version)
    save_state(store, "small", "2026-03-09", [{"state": "failed", "error": "why"}])
    assert [(row["state"], row["error"]) for row in latest_states(store)] == [("failed", "why")]
    assert latest_states(store, "small", "2026-03-08") == [row]


@pytest.mark.parametrize("stops_before", one_quick(["results", "diagnostics", None]))
def test_a_new_run_goes_beside_it_and_a_stop_at_any_step_costs_nothing(old_store, version, monkeypatch, stops_before):
    before, store = ds.read_results(**old_store), open_store(old_store.get("path"), old_store.get("table"))
    result = ds.Result([dict.fromkeys(COLUMNS) | {"part": "sender", "look": 3, "look_alpha": 0.01}], {})
    store.check()
    if stops_before:
        # A table has its new columns by then, and none of the new rows.
        owner, name = (TableStore, "_migrate") if "table" in old_store else (type(store), "add")
        original = getattr(owner, name)

        def stopping(self, dataset, *rest):
            if "table" in old_store or dataset != stops_before:
                original(self, dataset, *rest)
            if dataset == stops_before:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(owner, name, stopping)
            save(store, result, "small", "2026-03-09")
        pd.testing.assert_frame_equal(ds.read_results(**old_store), before)
    save(store, result, "small", "2026-03-09")
    after = ds.read_results(**old_store)
    pd.testing.assert_frame_equal(after[:-1].astype(before.dtypes), before)
    assert (set(before["schema_version"]), before["look"].isna().all()) == ({version}, version == 1)
    assert before["period"].isna().all() == (version < 3)
    assert tuple(after.iloc[-1][["part", "look", "schema_version"]]) == ("sender", 3, 5)
