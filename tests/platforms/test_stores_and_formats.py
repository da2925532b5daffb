"""Each gives the numbers of a local run, and loses nothing that was stored."""

import json
import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow.fs import copy_files

import dyadspark as ds
from dyadspark.engines.catalog import table_details
from dyadspark.engines.failures import ENGINE_ERRORS
from dyadspark.inputs.files.file_systems import HadoopFiles
from dyadspark.spark.table_sums import sum_table
from dyadspark.storage.record import SCHEMAS
from dyadspark.storage.spark_rows import column_list
from tests.platforms.conftest import KEY, SECRET
from tests.storage.test_stores import store_run, stored
from tests.support import ROOT, SMALL_MEANS, means, small, some_in_ci, to_spark, write_job

pytestmark = pytest.mark.platform
DATABASES = {"delta": "default", "iceberg": "ice.db"}


@pytest.fixture
def run(lake, cli, tmp_path):
    def printed(*flags, **sections):
        code, out, err = cli("run", write_job(tmp_path, **sections), "--format=json", "--date=2026-03-08", *flags)
        assert code == 0, err
        return json.loads(out)

    return printed


@pytest.fixture
def inputs(s3):
    dyads, units = small()
    for index in range(2):
        pq.write_table(pa.table(dyads[index::2]), f"bucket/in/calls/part={index}/0.parquet", filesystem=s3.files)
    with s3.files.open_output_stream("bucket/in/users.csv") as file:
        file.write(units.to_csv(index=False).encode())
    return {"dyads": {"path": "s3a://bucket/in/calls"}, "assignments": {"path": "s3a://bucket/in/users.csv"}}


def test_s3_holds_the_inputs_the_results_and_the_reports(run, s3, inputs, cli, tmp_path):
    for _ in range(2):
        assert means(run("--output=s3a://bucket/out", **inputs)["results"][0]) == SMALL_MEANS
    assert len(ds.read_results("s3a://bucket/out")) == 1 and "running" in cli("status", "--output=s3a://bucket/out")[1]
    with s3.files.open_input_file("bucket/out/reports/experiment=small/run_date=2026-03-08/report.html") as page:
        assert b"+150.00%" in page.read()
    assert cli("report", "--output=s3a://bucket/out", "--html", tmp_path / "all.html")[0] == 0


def test_sail_reads_and_stores_in_s3(servers, s3, inputs, tmp_path):
    env = {"AWS_ACCESS_KEY_ID": KEY, "AWS_SECRET_ACCESS_KEY": SECRET, "AWS_ENDPOINT_URL": s3.endpoint}
    env |= {"AWS_ENDPOINT": s3.endpoint, "AWS_REGION": "us-east-1", "AWS_EC2_METADATA_DISABLED": "true"}
    job = write_job(tmp_path, **inputs, output={"path": "s3a://bucket/sail"})
    for scale in (2, 1):
        flags = ["--engine=sail", "--date=2026-03-08", "--format=json", f"--set=metrics.x.sum=x * {scale}e0"]
        code, out, err = servers.run("dyadspark", "run", job, "--rerun", *flags, **env, AWS_ALLOW_HTTP="true")
        assert code == 0 and json.loads(out)["diagnostics"]["engine"]["name"] == "sail", err
        assert means(json.loads(out)["results"][0]) == tuple(scale * mean for mean in SMALL_MEANS)
    copy_files("bucket/sail", tmp_path / "fetched", source_filesystem=s3.files)
    assert list(ds.read_results(tmp_path / "fetched")["effect"]) == [4.5]


@pytest.mark.parametrize("files", some_in_ci([200, 10_000], 1))
def test_files_in_s3_are_listed_with_a_few_requests(lake, s3, run, files):
    dyads, folder = small()[0], f"watched/many-{files}"

    def put(index):
        pq.write_table(pa.table(dyads), f"{folder}/part={index // 100}/{index}.parquet", filesystem=s3.files)

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(put, range(files)))
    (requests := s3.gateway.requests).clear()
    assert len(list(HadoopFiles(lake, {}).files(f"s3a://{folder}"))) == files
    print("The listing:", requests)
    assert 0 < requests.total() < 20
    requests.clear()
    found = run(dyads={"path": f"s3a://{folder}"})
    print("A whole run:", requests)
    assert means(found["results"][0]) == tuple(files * mean for mean in SMALL_MEANS)
    assert requests["LIST"] < 100 + files / 20


@pytest.mark.parametrize("kind", some_in_ci(["path", "table"], 1))
def test_a_run_that_s3_stops_hearing_from_at_any_write_costs_no_result(lake, s3, kind):
    """The table is of bare Parquet files, which Spark's default committer writes."""
    place, seen = {"path": "s3a://watched/killed"} if kind == "path" else {"table": "killed"}, set()
    for dataset, name in {"results": "killed", "diagnostics": "killed_diagnostics"}.items() if kind == "table" else ():
        columns = column_list(SCHEMAS[dataset])
        lake.sql(
            f"CREATE TABLE {name} ({columns}) USING parquet PARTITIONED BY (run_id) LOCATION 's3a://watched/{name}'"
        )
    store_run(place, standing := -1)
    for writes in count():
        s3.gateway.writes_left = writes
        with suppress(ds.DyadsparkError, *ENGINE_ERRORS):
            store_run(place, writes)
        was_cut, s3.gateway.writes_left = s3.gateway.writes_left < 0, math.inf
        (effect,) = stored(place).values()
        assert effect in (standing, writes)
        seen.add((was_cut, (standing := effect) == writes))
        if not was_cut:
            break
    # A table's last steps are in its catalog, so there a run that is cut off has not yet replaced the earlier one.
    assert seen == {(True, False), (True, kind == "path"), (False, True)}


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
    between = lake.sql("SELECT CAST(now() AS STRING)").first()[0]
    with monkeypatch.context() as patch:
        patch.setattr(
            "dyadspark.pipeline.sum_table", lambda *a, **k: rows.writeTo(calls).append() or sum_table(*a, **k)
        )
        first = run(dyads={"path": None, "table": calls}, output={"table": results})
    assert means(first["results"][0]) == SMALL_MEANS and table_details(lake, results)["Provider"] == kind
    newest = run(dyads={"path": table_details(lake, calls)["Location"]}, output={"table": results})
    assert means(newest["results"][0]) == tuple(2 * mean for mean in SMALL_MEANS) and lake.table(results).count() == 1
    version = first["diagnostics"]["versions"]["dyads"]
    assert version != newest["diagnostics"]["versions"]["dyads"]
    for options in ({"versionAsOf": version.removeprefix(f"{kind} ")}, {"timestampAsOf": between}):
        assert means(run(dyads={"path": None, "table": calls, "options": options})["results"][0]) == SMALL_MEANS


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


def test_a_databases_times_are_the_windows_and_a_name_stays_text_there(lake, run, postgres):
    """The rows are from half an hour before midnight in Tokyo, as a time with no zone and as an instant."""
    to_spark(small()[0])[0].write.format("jdbc").options(**postgres, dbtable="calls").mode("ignore").save()
    sql = (
        "SELECT *, TIMESTAMP '2026-03-01 23:30' AS plain, TIMESTAMPTZ '2026-03-01 14:30+00' AS instant FROM calls "
        "WHERE '${experiment}' = 'bo' || chr(39) || 's test'"
    )
    window = {"start": "2026-03-01 23:00", "end": "2026-03-02", "timezone": "Asia/Tokyo"}
    for time in ("plain", "instant"):
        dyads = {"path": None, "format": "jdbc", "options": postgres, "sql": sql, "time": time}
        assert means(run(experiment="bo's test", dyads=dyads, window=window)["results"][0]) == SMALL_MEANS


def test_iceberg_is_read_as_spark_itself_reads_it(lake, run):
    (rows,), table = to_spark(small()[0]), "ice.db.branched"
    rows.withColumnRenamed("x", "old_x").writeTo(table).using("iceberg").create()
    lake.sql(f"ALTER TABLE {table} RENAME COLUMN old_x TO x")

    def times(name=table, **options):
        found = run(dyads={"path": None, "table": name, "options": options})["results"][0]
        return found["control_mean"] / SMALL_MEANS[0]

    assert times() == 1
    (first,) = lake.table(f"{table}.refs").select("snapshot_id").first()
    loaded = lake._jvm.org.apache.iceberg.spark.Spark3Util.loadIcebergTable(lake._jsparkSession, table)
    loaded.manageSnapshots().createBranch("audit", first).commit()
    lake.catalog.refreshTable(table)
    rows.union(rows).writeTo(f"{table}.branch_audit").append()
    rows.writeTo(table).append()
    loaded.refresh()
    loaded.manageSnapshots().createTag("then", loaded.currentSnapshot().snapshotId()).commit()
    lake.catalog.refreshTable(table)
    assert (times(f"{table}.branch_audit"), times(f"{table}.tag_then"), times(**{"start-snapshot-id": first})) == (
        3,
        2,
        1,
    )
    lake.sql(f"ALTER TABLE {table} SET TBLPROPERTIES ('write.wap.enabled' = 'true')")
    lake.conf.set("spark.wap.branch", "audit")
    try:
        assert times() == lake.table(table).count() / rows.count() == 3
    finally:
        lake.conf.unset("spark.wap.branch")


def test_icebergs_hadoop_catalog_on_s3_is_refused(lake, cli, tmp_path):
    keys = {"": "org.apache.iceberg.spark.SparkCatalog", ".type": "hadoop", ".warehouse": "s3a://bucket/ice"}
    for key, value in keys.items():
        lake.conf.set(f"spark.sql.catalog.far_ice{key}", value)
    lake.sql("CREATE NAMESPACE far_ice.db")
    code, _, err = cli("check", write_job(tmp_path, output={"table": "far_ice.db.results"}))
    assert code == 2 and "far_ice.lock-impl" in err
