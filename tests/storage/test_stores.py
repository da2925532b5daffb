import multiprocessing
import os
import shutil
import signal
import sys
import uuid
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from datetime import datetime, timedelta, timezone
from itertools import count, product

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dyadspark as ds
from dyadspark.engines.spark import get_session
from dyadspark.inputs.paths import for_spark
from dyadspark.spec.results import COLUMNS
from dyadspark.storage import record
from dyadspark.storage.history import open_store
from dyadspark.storage.local import LocalStore
from dyadspark.storage.reading import last_run, recent_results
from dyadspark.storage.spark_rows import as_frame, column_list
from dyadspark.storage.states import current_states, save_state
from tests.support import write_job


def store_run(place, effect, experiment="exp", day="2026-03-01"):
    result = ds.Result([dict.fromkeys(COLUMNS) | {"metric": m, "effect": effect} for m in "ab"], {"effect": effect})
    record.save(open_store(place.get("path"), place.get("table")), result, experiment, day)


def stored(place):
    """Each run's effect, once the results are seen to be whole and to match their diagnostics."""
    results, diagnostics = ds.read_results(**place), ds.read_diagnostics(**place)
    runs = {(row.experiment, row.run_date): row.diagnostics["effect"] for row in diagnostics.itertuples()}
    assert results.groupby(["experiment", "run_date"])["effect"].agg(list).to_dict() == {
        key: [effect, effect] for key, effect in runs.items()
    }
    return runs


@pytest.fixture(params=["local", "uri", "table"])
def place(request, tmp_path):
    if request.param != "local":
        request.getfixturevalue("classic_spark")
    places = {"local": {"path": tmp_path / "out"}, "uri": {"path": (tmp_path / "out").as_uri()}}
    return places.get(request.param, {"table": f"results_{uuid.uuid4().hex}"})


def test_a_rerun_replaces_its_own_experiment_and_date_alone(place, tmp_path):
    odd = "../../é'%41/x=1"
    for effect, experiment, day in (
        (1, "007", "2026-03-01"),
        (2, "007", "2026-03-02"),
        (3, odd, "2026-03-01"),
        (4, "007", "2026-03-01"),
    ):
        store_run(place, effect, experiment, day)
    assert stored(place) == {("007", "2026-03-01"): 4, ("007", "2026-03-02"): 2, (odd, "2026-03-01"): 3}
    assert len(open_store(place.get("path"), place.get("table")).read("results", None)) == 6
    assert list(ds.read_results(**place, experiment=odd)["effect"]) == [3, 3]
    if "path" in place:
        assert {len(path.relative_to(tmp_path / "out").parts) for path in tmp_path.rglob("*.parquet")} == {4}


@pytest.mark.parametrize("method, dataset, left", [("add", "results", 1), ("remove", "results", 2)])
@pytest.mark.slow
def test_a_run_that_stops_between_two_steps_leaves_one_whole_run(place, monkeypatch, method, dataset, left):
    store_run(place, 1)
    kind = type(open_store(place.get("path"), place.get("table")))
    original = getattr(kind, method)
    monkeypatch.setattr(
        kind, method, lambda self, name, *rest: 1 / 0 if name == dataset else original(self, name, *rest)
    )
    with pytest.raises(ZeroDivisionError):
        store_run(place, 2)
    assert stored(place) == {("exp", "2026-03-01"): left}


@pytest.mark.slow
def test_two_runs_that_overlap_do_not_remove_each_other(place, monkeypatch):
    store_run(place, 1)
    kind = type(open_store(place.get("path"), place.get("table")))
    original = kind.remove

    def after_another_run(*arguments):
        monkeypatch.setattr(kind, "remove", original)
        store_run(place, 3)
        original(*arguments)

    monkeypatch.setattr(kind, "remove", after_another_run)
    store_run(place, 2)
    assert stored(place) == {("exp", "2026-03-01"): 3}


@pytest.mark.slow
def test_a_run_that_began_first_and_ends_last_keeps_its_diagnostics(place, monkeypatch):
    kind = type(open_store(place.get("path"), place.get("table")))
    original = kind.add

    def with_another_run_before_the_results(self, dataset, *rest):
        if dataset == "results":
            monkeypatch.setattr(kind, "add", original)
            store_run(place, 3)
        original(self, dataset, *rest)

    monkeypatch.setattr(kind, "add", with_another_run_before_the_results)
    store_run(place, 2)
    assert stored(place)["exp", "2026-03-01"] in (2, 3)


@pytest.mark.slow
def test_rows_that_do_not_read_back_fail_the_run_and_cost_no_earlier_one(place, monkeypatch):
    store_run(place, 1)
    kind = type(open_store(place.get("path"), place.get("table")))
    original = kind.add
    monkeypatch.setattr(kind, "add", lambda self, name, *rest: name == "results" or original(self, name, *rest))
    with pytest.raises(ds.DyadsparkError, match="2 rows of results were written, but 0 read back"):
        store_run(place, 2)
    assert stored(place) == {("exp", "2026-03-01"): 1}


OVERLAPPING = [(1, "a"), (2, "b"), (3, "c"), (4, "c")]


def assert_every_experiment_stands(place):
    found = {experiment: effect for (experiment, _), effect in stored(place).items()}
    assert found in ({"a": 1, "b": 2, "c": 3}, {"a": 1, "b": 2, "c": 4})


@pytest.mark.slow
def test_runs_in_threads_lose_nothing(place):
    for _ in range(2):
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda run: store_run(place, *run), OVERLAPPING))
        assert_every_experiment_stands(place)


def store_from_a_process(place, run, barrier, tables):
    if "table" in place or isinstance(place["path"], str):
        for name in ("PYSPARK_GATEWAY_PORT", "PYSPARK_SUBMIT_ARGS"):
            os.environ.pop(name, None)
        get_session({"spark.master": "local[1]", "spark.driver.memory": "1g"}, input_bytes=0)
    share_tables(place, tables)
    for _ in range(3):
        barrier.wait(300)
        store_run(place, *run)


def share_tables(place, folder):
    """Derby serves one process, so each has a catalog of its own over the same files."""
    for dataset, suffix in (("results", ""), ("diagnostics", "_diagnostics")) if "table" in place else ():
        (folder / dataset).mkdir(exist_ok=True)
        table, columns = place["table"] + suffix, column_list(record.SCHEMAS[dataset])
        location = f"LOCATION '{folder / dataset}'"
        get_session().sql(f"CREATE TABLE {table} ({columns}) USING parquet PARTITIONED BY (run_id) {location}")
        get_session().catalog.recoverPartitions(table)


@pytest.mark.deployment
def test_runs_in_separate_processes_lose_nothing(place, tmp_path):
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, ProcessPoolExecutor(3, context) as pool:
        barrier = manager.Barrier(3)
        for job in [pool.submit(store_from_a_process, place, run, barrier, tmp_path) for run in OVERLAPPING[1:]]:
            job.result()
    share_tables(place, tmp_path)
    store_run(place, *OVERLAPPING[0])
    assert_every_experiment_stands(place)


@pytest.mark.parametrize("place", ["local", "uri"], indirect=True)
def test_damage_and_strays_cost_only_their_own_day_and_a_rerun_mends_it(place, tmp_path, caplog):
    days = {("exp", f"2026-03-0{day}"): day for day in (1, 2, 3)}
    for (_, day), effect in days.items():
        store_run(place, effect, day=day)
    first, _, last = sorted(tmp_path.glob("out/results/*/*/*.parquet"))
    shutil.copy(first, first.with_name("results copy.parquet"))
    shutil.copytree(first.parent, first.parent.with_name("run_date=backup"))
    assert stored(place) == days and not caplog.text
    last.write_bytes(last.read_bytes()[:100])
    store = open_store(place["path"], None)
    assert last_run(store, "exp").run_date == "2026-03-02" and f"run_date=2026-03-03/{last.name}" in caplog.text
    for path in tmp_path.glob("out/*/*/*03-03/*.parquet"):
        path.chmod(0o600)
    (draft := last.with_name(".left.tmp")).touch()
    os.utime(draft, (0, 0))
    store_run(place, 3, day="2026-03-03")
    assert stored(place) == days and not draft.exists()
    assert {path.stat().st_mode & 0o777 for path in tmp_path.glob("out/*/*/*03-03/*.parquet")} == {0o600}


def test_what_is_read_does_not_grow_with_the_history(tmp_path, monkeypatch):
    reads, content, counts = [], LocalStore.content, []
    monkeypatch.setattr(LocalStore, "content", lambda self, path: reads.append(path) or content(self, path))
    monkeypatch.setattr("dyadspark.storage.reading.CHARTED_RUNS", 3)
    for months in (["01"], ["02", "03"]):
        for month, day, name in product(months, range(1, 5), "ab"):
            store_run({"path": tmp_path}, 1, name, f"2026-{month}-0{day}")
            save_state(store := LocalStore(tmp_path), name, f"2026-{month}-0{day}", [{"state": "running"}])
        reads.clear()
        assert len(current_states(store, None)) == 2 and len(recent_results(store, last_run(store, "a"))) == 6
        counts.append(len(reads))
    assert counts[0] == counts[1]


def test_a_job_that_no_longer_runs_is_stale(tmp_path, monkeypatch):
    store = LocalStore(tmp_path)
    for name, days in {"daily": (8, 9, 10), "removed": (7, 8), "weekly": (1, 8), "done": (2,)}.items():
        for day in days:
            save_state(store, name, f"2026-03-{day:02}", [{"state": "ended" if name == "done" else "running"}])
    assert [row["state"] for row in current_states(store, None)] == ["running", "ended", "stale", "running"]
    monkeypatch.setattr("dyadspark.storage.states.read_clock", lambda: datetime.now(timezone.utc) + timedelta(days=3))
    assert [row["state"] for row in current_states(store, None)] == ["stale", "ended", "stale", "running"]


def test_check_really_writes_to_a_uri(classic_spark, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ds.InputError, match="cannot write under .*right to write"):
        open_store((tmp_path / "file" / "out").as_uri(), None).check()
    open_store((tmp_path / "out").as_uri(), None).check()
    assert list((tmp_path / "out").iterdir()) == []


def test_storing_starts_no_python_on_the_executors(classic_spark, capsys):
    frame = as_frame(classic_spark, pa.table({"x": [0.1 + 0.2], "text": ["é\n'${x}"]}))
    frame.explain()
    assert "RDD" not in capsys.readouterr().out
    assert frame.collect() == [(0.1 + 0.2, "é\n'${x}")]


def killed_at_line(place, line):
    lines = count()

    def trace(frame, event, _):
        if event == "line" and next(lines) == line:
            os.kill(os.getpid(), signal.SIGKILL)
        return trace if f"dyadspark{os.sep}storage" in frame.f_code.co_filename else None

    sys.settrace(trace)
    store_run(place, 2)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.slow
def test_a_run_killed_at_any_line_costs_no_result(tmp_path):
    seen = []
    for line in count():
        place = {"path": tmp_path / str(line)}
        store_run(place, 1)
        child = multiprocessing.get_context("fork").Process(target=killed_at_line, args=(place, line))
        child.start()
        child.join(60)
        seen += stored(place).values()
        if child.exitcode != -signal.SIGKILL:
            break
    assert child.exitcode == 0
    assert len(seen) == line + 1 > 30
    assert seen == sorted(seen) and set(seen) == {1, 2}


def test_spark_reads_a_local_store_as_a_partitioned_table(classic_spark, tmp_path):
    store_run({"path": tmp_path}, 1, experiment="a/b é")
    rows = classic_spark.read.parquet(str(tmp_path / "results")).collect()
    assert [(row.experiment, str(row.run_date), row.effect) for row in rows] == [("a/b é", "2026-03-01", 1)] * 2


def test_results_of_a_newer_format_are_refused(tmp_path):
    store_run({"path": tmp_path}, 1)
    (path,) = tmp_path.rglob("results.parquet")
    table = pq.ParquetFile(path).read().drop_columns("schema_version")
    pq.write_table(table.append_column("schema_version", pa.array([99, 99], pa.int32())), path)
    with pytest.raises(ds.InputError, match="newer dyadspark"):
        ds.read_results(tmp_path)


def test_a_platform_that_refuses_to_refresh_and_hides_its_settings_still_stores(classic_spark, monkeypatch):
    def refused(*_):
        raise RuntimeError("not supported on serverless compute")

    monkeypatch.setattr(type(classic_spark.catalog), "refreshTable", refused)
    monkeypatch.setattr(type(classic_spark.conf), "get", refused)
    if classic_spark.version < "4":  # where such a platform's default is not Hive either
        classic_spark.conf.set("spark.sql.legacy.createHiveTableByDefault", "false")
    place = {"table": f"results_{uuid.uuid4().hex}"}
    for effect in (1, 2):
        store_run(place, effect)
        assert stored(place) == {("exp", "2026-03-01"): effect}


@pytest.mark.parametrize(
    "keys, package",
    [
        ({"path": "s3a://bucket/calls"}, "org.apache.hadoop:hadoop-aws:3."),
        ({"path": ".", "format": "delta"}, "io.delta:delta-spark"),
        (
            {"path": None, "format": "jdbc", "table": "t", "options": {"url": "jdbc:postgresql://127.0.0.1:1/db"}},
            "org.postgresql",
        ),
    ],
)
def test_a_missing_jar_is_named(classic_spark, tmp_path, cli, keys, package):
    code, _, err = cli("check", write_job(tmp_path, dyads=keys))
    assert code == 2 and f"--packages {package}" in err


@pytest.mark.parametrize(
    "key, value", [("spark.submit.deployMode", "cluster"), ("spark.kubernetes.submitInDriver", "true")]
)
def test_a_driver_in_a_container_refuses_a_bare_output_path(spark, tmp_path, cli, monkeypatch, key, value):
    monkeypatch.setattr("dyadspark.job.run.setting", lambda _, name, default: value if name == key else default)
    code, _, err = cli("check", write_job(tmp_path, output={"path": "out"}))
    assert code == 2 and "inside the driver's container" in err


def test_on_databricks_spark_gets_its_own_name_for_a_mounted_folder(monkeypatch):
    paths = ["/Volumes/main/raw/calls", "/dbfs/mnt/calls", "/Workspace/calls"]
    assert list(map(for_spark, paths)) == [f"file://{path}" for path in paths]
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "16.4")
    assert list(map(for_spark, paths)) == ["dbfs:/Volumes/main/raw/calls", "dbfs:/mnt/calls", "file:///Workspace/calls"]
