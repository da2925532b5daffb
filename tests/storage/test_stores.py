import multiprocessing
import os
import signal
import sys
import uuid
from itertools import count

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dyadspark as ds
from dyadspark.spec.results import COLUMNS
from dyadspark.storage import record
from dyadspark.storage.history import open_store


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


def killed_at_line(place, line):
    lines = count()

    def trace(frame, event, _):
        if event == "line" and next(lines) == line:
            os.kill(os.getpid(), signal.SIGKILL)
        return trace if f"dyadspark{os.sep}storage" in frame.f_code.co_filename else None

    sys.settrace(trace)
    store_run(place, 2)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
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
