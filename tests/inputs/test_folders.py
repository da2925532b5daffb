"""Every data file under a path is read exactly once, or the job says why not."""

import gzip
import json
import uuid

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dyadspark as ds
from dyadspark.engines.failures import data_faults
from dyadspark.inputs.files.file_systems import SparkFiles
from dyadspark.job.load import load_job
from dyadspark.job.run import read_inputs
from tests.support import SMALL_MEANS, means, one_quick, small, write_job


def save(folder, files):
    """A number stands for one row with that x."""
    for name, content in files.items():
        path = folder / "in" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        content = {"a": [1], "b": [2], "x": [content]} if isinstance(content, int) else content
        if isinstance(content, bytes):
            path.write_bytes(content)
        elif ".parquet" in name:
            pq.write_table(pa.table(content), path)
        elif ".json" in name:
            pd.DataFrame(content).to_json(path, orient="records", lines=True)
        else:
            pd.DataFrame(content).to_csv(path, index=False)


def read(spark, folder, files, select="x", uri=False, path="in", sections=None, **keys):
    save(folder, files)
    path = (folder / path).as_uri().replace("%3D", "=") if uri else path
    job = write_job(folder, dyads={"path": path, **keys}, **sections or {})
    table = read_inputs(spark, load_job(job))["dyads"]
    with data_faults():
        return sorted((row[0] for row in table.frame.selectExpr(select).collect()), key=str), table


@pytest.mark.parametrize(
    "kind, uri", one_quick([("parquet", False), ("parquet", True), ("csv", False), ("csv", True), ("json", False)])
)
@pytest.mark.on_spark
def test_files_at_any_depth_are_read_once(spark, tmp_path, kind, uri):
    files = {f"a.{kind}": 1, f"old/b.{kind}": 2, f"2026/03/01/c.{kind}": 3, f"day=1/late/d.{kind}": 4}
    assert read(spark, tmp_path, files | {"_SUCCESS": b"", "empty.csv": b""}, uri=uri)[0] == [1, 2, 3, 4]


def test_what_is_skipped_is_counted_and_named(spark, tmp_path):
    files = {
        "a.csv": 1,
        "_late/b.csv": 2,
        "c.csv": b"",
        "README.md": b"hello",
        "_temporary/0/d.csv": 3,
        "_SUCCESS": b"",
    }
    rows, table = read(spark, tmp_path, files)
    assert (rows, table.files) == ([1], {"read": 1, "hidden": 1, "empty": 1, "not_data": 1})
    assert any("_late/b.csv" in warning["message"] for warning in table.warnings)


def test_a_link_to_a_file_that_is_read_anyway_counts_once(spark, tmp_path):
    save(tmp_path, {"day=1/a.parquet": 1})
    (tmp_path / "in" / "day=2").symlink_to(tmp_path / "in" / "day=1")
    assert read(spark, tmp_path, {})[0] == [1]


@pytest.mark.parametrize("uri", [False, True])
@pytest.mark.parametrize(
    "mark, path, message",
    [
        ("_delta_log/0.json", "in/day=1", "is a Delta table, whose bare files"),
        (".hoodie/hoodie.properties", "in/day=1/a.parquet", "is a Hudi table, whose bare files"),
        ("metadata/v1.metadata.json", "in/day=1", "Iceberg table"),
        ("day=1/_delta_log/0.json", "in", "is a Delta table, whose bare files"),
    ],
)
def test_a_part_of_a_table_is_refused(classic_spark, tmp_path, mark, path, message, uri):
    with pytest.raises(ds.InputError, match=message):
        read(classic_spark, tmp_path, {"day=1/a.parquet": 1, mark: b"{}"}, path=path, uri=uri)


@pytest.mark.parametrize(
    "files, message",
    [
        ({"a.csv": 1, "a.csv.gz": gzip.compress(b"a,b,x\n1,2,1\n")}, "would count twice"),
        ({"a.csv": 1, "b.parquet": 2}, "several formats"),
        ({"a.parquet": 1, "b.parquet": b"PAR1 cut short"}, "b.parquet cannot be read as Parquet"),
        ({"a.parquet": 1, "b.parquet": {"a": [1], "b": [2], "y": [2]}}, "b.parquet has rows .* not the column 'x'"),
        ({"a.csv": {"a": [1], "b": [2]}, "b.csv": 2}, "a.csv has rows .* not the column 'x'"),
        ({"a.parquet": 1, "b.parquet": {"a": [1], "b": [2], "x": [True]}}, "'x' is bigint in .* and boolean in"),
    ],
)
def test_a_folder_that_cannot_be_trusted_is_refused(spark, tmp_path, files, message):
    with pytest.raises(ds.InputError, match=message):
        read(spark, tmp_path, files)


@pytest.mark.parametrize("uri", one_quick([False, True]))
@pytest.mark.on_spark
def test_later_files_may_widen_add_and_reorder_columns(spark, tmp_path, uri):
    files = {
        "day=1/a.parquet": {"a": [1], "b": [2], "x": pa.array([1], pa.int32()), "unused": [1]},
        "day=2/a.parquet": {"x": [2**40], "b": [2], "a": ["u1"], "unused": [[1]]},
        "day=3/a.parquet": {"a": [1], "b": [2], "X": [0.5], "more": [1]},
    }
    assert read(spark, tmp_path, files, "x * day", uri)[0] == [1, 1.5, 2**41]


def test_a_missing_column_is_null_once_the_job_allows_it(spark, tmp_path):
    files = {"a.parquet": {"a": [1], "b": [2], "old": [1]}, "b.parquet": 2}
    assert read(spark, tmp_path, files, "coalesce(x, old)", options={"mergeSchema": True})[0] == [1, 2]


@pytest.mark.parametrize("uri", one_quick([False, True]))
@pytest.mark.on_spark
def test_nanoseconds_and_uuids_are_read_and_an_unused_column_stops_nothing(spark, tmp_path, uri):
    at = pa.array([1_772_323_200_123_456_789], pa.timestamp("ns"))
    table = {"a": pa.array([uuid.UUID(int=1).bytes], pa.binary(16)), "b": [2], "x": [1], "at": at}
    table |= {"zoned": at.cast(pa.timestamp("ns", "UTC")), "unused": pa.array([1], pa.time64("ns"))}
    both = "concat(at, ' ', unix_micros(zoned))"
    assert read(spark, tmp_path, {"a.parquet": table}, both, uri)[0] == ["2026-03-01 00:00:00.123456 1772323200123456"]


@pytest.mark.parametrize("uri", one_quick([False, True]))
@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
@pytest.mark.on_spark
def test_a_duration_in_parquet_is_summed_in_seconds(spark, tmp_path, cli, unit, uri):
    dyads = small()[0]
    dyads.assign(x=pd.to_timedelta(2 * dyads["x"], unit="s").dt.as_unit(unit)).to_parquet(tmp_path / "in.parquet")
    path = (tmp_path / "in.parquet").as_uri() if uri else "in.parquet"
    code, out, err = cli("run", write_job(tmp_path, dyads={"path": path}), "--format", "json")
    assert code == 0 and means(json.loads(out)["results"][0]) == (6, 15), err


def test_what_spark_wrote_keeps_its_zone_and_its_durations(spark, tmp_path, cli):
    at = pd.to_datetime(["2026-02-28 22:59"] + ["2026-02-28 23:00"] * 6, utc=True)  # midnight in Paris
    table = pa.table(small()[0].assign(at=at, x=(small()[0]["x"] * 10**6).astype(int)))
    noted = {"fields": [{"name": "x", "type": "interval day to second", "nullable": True, "metadata": {}}]}
    with pq.ParquetWriter(
        tmp_path / "in.parquet", table.schema, use_deprecated_int96_timestamps=True, store_schema=False
    ) as file:
        file.write_table(table)
        file.add_key_value_metadata({"org.apache.spark.sql.parquet.row.metadata": json.dumps(noted)})
    window = {"start": "2026-03-01", "timezone": "Europe/Paris"}
    code, out, err = cli(
        "run", write_job(tmp_path, dyads={"path": "in.parquet", "time": "at"}, window=window), "--format", "json"
    )
    assert code == 0 and means(json.loads(out)["results"][0]) == (4 * 4.5 / 8, 7.5), err


def test_categories_and_unsigned_integers_are_read_used_or_not(spark, tmp_path):
    words = pa.array(["wifi"]).dictionary_encode()
    table = {"a": pa.array([2**64 - 1], pa.uint64()), "b": words, "x": pa.array([200], pa.uint8()), "unused": words}
    files = {"day=2026-03-01/a.parquet": table}
    assert read(spark, tmp_path, files, "concat_ws(' ', a, b, x, day)")[0] == [f"{2**64 - 1} wifi 200 2026-03-01"]


@pytest.mark.parametrize("path, extra", one_quick([("in", {"README.md": b"hello"}), ("in/day=2025-*", {})]))
@pytest.mark.slow
def test_a_year_of_daily_folders_that_is_not_a_whole_folder(spark, tmp_path, path, extra):
    days = pd.date_range("2025-01-01", "2025-12-31")
    files = {f"day={day.date()}/a.parquet": day.day_of_year for day in days}
    assert read(spark, tmp_path, files | extra, "x - dayofyear(day)", path=path)[0] == [0] * 365


def test_partition_values_stay_apart_and_hours_have_no_zone(spark, tmp_path):
    files = {"v=1.1/hour=2026-03-01 10%3A00%3A00/a.parquet": 1, "v=1.10/hour=2026-03-01 11%3A00%3A00/a.parquet": 2}
    rows, table = read(spark, tmp_path, files, "concat(v, ' ', hour)")
    assert rows == ["1.1 2026-03-01 10:00:00", "1.10 2026-03-01 11:00:00"]
    assert dict(table.frame.dtypes)["hour"] == "timestamp_ntz"


@pytest.mark.parametrize("options", [{}, {"allowComments": True}])
def test_json_numbers_compare_as_numbers_at_any_depth(spark, tmp_path, options):
    files = {"a.json": b'{"a": 1, "b": 2, "x": 9, "y": 10, "call": {"secs": 9, "quota": 10}, "parts": [9, 10]}\n'}
    less = "x < y AND call.secs < call['quota'] AND parts[0] < parts[1]"
    assert read(spark, tmp_path, files, less, sections={"metrics": {"x": {"count": less}}}, options=options)[0] == [
        True
    ]


def test_zstd_text_and_a_workbook(spark, tmp_path):
    packed = pa.compress(b"a,b,x\n1,2,n/a\n1,2,3\n", "zstd", asbytes=True)
    assert read(spark, tmp_path, {"a.csv.zst": packed})[0] == [3, None]
    pd.DataFrame({"a": [1.0, 2.0], "b": ["007", "8"], "x": [1.234, 2]}).to_excel(
        tmp_path / "b.xlsx", index=False, startrow=2
    )
    assert read(spark, tmp_path, {}, "concat(a, b, x)", path="b.xlsx")[0] == ["10071.234", "282.0"]


def test_a_path_in_sql_is_relative_to_the_job_file(spark, tmp_path):
    assert read(spark, tmp_path, {"a.parquet": 1}, path=None, sql="SELECT * FROM parquet.`in`")[0] == [1]


@pytest.mark.parametrize("kind, has_jvm", one_quick([("parquet", True), ("parquet", False), ("csv", True)]))
def test_under_a_uri_each_files_columns_are_checked(classic_spark, tmp_path, cli, monkeypatch, kind, has_jvm):
    if not has_jvm:
        monkeypatch.setattr("dyadspark.inputs.files.read.HadoopFiles", SparkFiles)
    (folder := tmp_path / "day one").mkdir()
    for index in range(40):
        rows = small()[0].rename(columns={"x": "renamed"} if index == 13 else {})
        getattr(rows, f"to_{kind}")(folder / f"{index:02}.{kind}", index=False)
    job = write_job(tmp_path, dyads={"path": f"file://{folder}"})
    code, _, err = cli("run", job)
    assert code == 2 and f"13.{kind} has rows for this job, but not the column 'x'" in err
    (folder / f"13.{kind}").write_bytes(b"")
    code, _, err = cli("check", job)
    assert (code, "13.parquet has no bytes" in err) == ((2, True) if kind == "parquet" else (0, False))


@pytest.mark.slow
def test_pairs_from_a_plan_of_many_steps_can_be_kept(spark, tmp_path, cli):
    """Folders that are only in part partitions are read one by one, and then put together."""
    for day in range(70):
        (folder := tmp_path / "dyads" / "export" / f"day={day} of 70").mkdir(parents=True)
        small()[0].to_parquet(folder / "part.parquet")
    job = write_job(tmp_path, dyads={"path": "dyads"}, metrics={"x": {"sum": "x", "cap": {"quantile": 0.99}}})
    code, out, err = cli("run", job, "--format", "json")
    assert code == 0, err
    assert means(json.loads(out)["results"][0]) == tuple(70 * mean for mean in SMALL_MEANS)


@pytest.mark.parametrize(
    "said, remedy",
    [
        ("No space left on device (os error 28)", "disk is full.*TMPDIR"),
        ("Failed to allocate additional 64 MB for HashJoinInput", "Sail ran out of the memory.*on Spark"),
    ],
)
def test_a_full_disk_or_memory_is_named_with_its_remedy(said, remedy):
    with pytest.raises(ds.DyadsparkError, match=remedy), data_faults():
        raise RuntimeError(said)


@pytest.mark.slow
@pytest.mark.on_spark
def test_the_engines_own_listing_tells_empty_files_from_the_rest(spark, tmp_path):
    save(tmp_path, {"a b/1%.parquet": 1, "a b/2%.parquet": b""})
    files = SparkFiles(spark, {}).files((tmp_path / "in").as_uri())
    assert sorted((file.path[-14:], bool(file.size)) for file in files) == [
        ("a b/1%.parquet", True),
        ("a b/2%.parquet", False),
    ]
