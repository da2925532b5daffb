"""Each gives the numbers of a local run, and loses nothing that was stored."""

import json
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dyadspark as ds
from dyadspark.engines.catalog import table_details
from dyadspark.engines.hadoop import hadoop_path
from dyadspark.inputs.files.file_systems import HadoopFiles
from dyadspark.spark.batches import sum_table
from tests.storage.test_stores import store_run
from tests.support import ROOT, SMALL_MEANS, means, small, to_spark, write_job

pytestmark = pytest.mark.platform
DATABASES = {"delta": "default", "iceberg": "ice.db"}


@pytest.fixture
def run(lake, cli, tmp_path):
    def printed(*flags, **sections):
        code, out, err = cli("run", write_job(tmp_path, **sections), "--format=json", "--date=2026-03-08", *flags)
        assert code == 0, err
        return json.loads(out)

    return printed


def test_s3_holds_the_inputs_the_results_and_the_reports(run, s3, cli, tmp_path):
    dyads, units = small()
    for index in range(2):
        pq.write_table(pa.table(dyads[index::2]), f"bucket/in/calls/part={index}/0.parquet", filesystem=s3.files)
    with s3.files.open_output_stream("bucket/in/users.csv") as file:
        file.write(units.to_csv(index=False).encode())
    inputs = {"dyads": {"path": "s3a://bucket/in/calls"}, "assignments": {"path": "s3a://bucket/in/users.csv"}}
    for _ in range(2):
        assert means(run("--output=s3a://bucket/out", **inputs)["results"][0]) == SMALL_MEANS
    assert len(ds.read_results("s3a://bucket/out")) == 1 and "running" in cli("status", "--output=s3a://bucket/out")[1]
    with s3.files.open_input_file("bucket/out/reports/experiment=small/run_date=2026-03-08/report.html") as page:
        assert b"+150.00%" in page.read()
    assert cli("report", "--output=s3a://bucket/out", "--html", tmp_path / "all.html")[0] == 0


def test_ten_thousand_files_in_s3_are_listed_with_a_few_requests(lake, s3):
    def put(index):
        with s3.files.open_output_stream(f"bucket/many/day={index % 100}/{index}.csv") as file:
            file.write(b"1")

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(put, range(10_000)))
    counters = hadoop_path(lake, "s3a://bucket")[0].getStorageStatistics()
    before = counters.getLong("store_io_request")
    assert sum(file.size for file in HadoopFiles(lake, {}).files("s3a://bucket/many")) == 10_000
    print(requests := counters.getLong("store_io_request") - before, "requests")
    assert 0 < requests < 20


@pytest.mark.parametrize(
    "bucket, fix", [("refused", "credentials were refused"), ("unreachable", "could not be reached")]
)
def test_a_store_that_refuses_or_is_down_gets_its_fix(lake, cli, tmp_path, bucket, fix):
    for key in ("dyads.path", "output.path"):
        code, _, err = cli("run", write_job(tmp_path), "--set", f"{key}=s3a://{bucket}/x")
        assert code == 2 and fix in err and "\tat " not in err, err


@pytest.mark.parametrize("store", ["s3", *DATABASES])
def test_writers_that_overlap_lose_nothing(lake, store):
    where = {"path": "s3a://bucket/overlap"} if store == "s3" else {"table": f"{DATABASES[store]}.overlap"}
    store_run(where, 0.0, "first")
    with ThreadPoolExecutor(3) as threads:
        list(threads.map(lambda run: store_run(where, *run), [(1.0, "first"), (1.0, "first"), (2.0, "second")]))
    assert dict(ds.read_results(**where)[["experiment", "effect"]].to_numpy()) == {"first": 1, "second": 2}
    assert len(ds.read_diagnostics(**where)) == 2


@pytest.mark.parametrize("kind", DATABASES)
def test_a_table_format_is_read_at_one_version_and_holds_the_results(lake, run, monkeypatch, kind):
    calls, results = f"{DATABASES[kind]}.calls", f"{DATABASES[kind]}.results"
    (rows,) = to_spark(small()[0])
    rows.writeTo(calls).using(kind).create()
    with monkeypatch.context() as patch:
        patch.setattr("dyadspark.pipeline.sum_table", lambda *given: rows.writeTo(calls).append() or sum_table(*given))
        first = run(dyads={"path": None, "table": calls}, output={"table": results})
    assert means(first["results"][0]) == SMALL_MEANS and table_details(lake, results)["Provider"] == kind
    newest = run(dyads={"path": table_details(lake, calls)["Location"]}, output={"table": results})
    assert means(newest["results"][0]) == tuple(2 * mean for mean in SMALL_MEANS) and lake.table(results).count() == 1
    version = first["diagnostics"]["versions"]["dyads"]
    assert version != newest["diagnostics"]["versions"]["dyads"]
    earlier = run(dyads={"path": None, "table": calls, "options": {"versionAsOf": version.removeprefix(f"{kind} ")}})
    assert means(earlier["results"][0]) == SMALL_MEANS


@pytest.mark.parametrize("kind", DATABASES)
def test_a_table_of_the_first_format_gains_the_later_columns(lake, kind):
    table = f"{DATABASES[kind]}.old"
    for suffix in ("", "_diagnostics"):
        stored = lake.read.parquet(str(ROOT / f"tests/release/format-1-table/results{suffix}"))
        stored.writeTo(table + suffix).using(kind).partitionedBy("run_id").create()
    before = ds.read_results(table=table)
    store_run({"table": table}, 1.0, "the next")
    assert list(ds.read_results(table=table)["effect"]) == [*before["effect"], 1, 1]


def test_delta_on_s3_is_refused_without_a_log_store(lake, cli, tmp_path):
    lake.sql("CREATE DATABASE far LOCATION 's3a://bucket/far'")
    code, _, err = cli("check", write_job(tmp_path, output={"table": "far.results"}))
    assert code == 2 and "spark.delta.logStore.s3a.impl" in err


@pytest.mark.parametrize("source", [{"table": "users"}, {"sql": "SELECT id::text, arm FROM users"}])
def test_assignments_come_from_postgresql_and_its_password_is_not_stored(
    run, postgres, cli, tmp_path, monkeypatch, source
):
    to_spark(small()[1])[0].write.format("jdbc").options(**postgres, dbtable="users").mode("ignore").save()
    monkeypatch.setenv("DB_PASSWORD", postgres["password"])
    keys = {"path": None, "format": "jdbc", "options": postgres | {"password": "${env:DB_PASSWORD}"}, **source}
    assert means(run(assignments=keys, output={"path": "out"})["results"][0]) == SMALL_MEANS
    stored = [
        *(page.read_text(encoding="utf-8") for page in tmp_path.rglob("*.html")),
        ds.read_diagnostics(tmp_path / "out").to_json(),
    ]
    assert len(stored) == 2 and "made-up" not in "".join(stored)
    monkeypatch.setenv("DB_PASSWORD", "a wrong one")
    assert "credentials were refused" in cli("run", tmp_path / "job.yaml")[2]
