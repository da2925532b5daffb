"""Many metrics are summed a few at a time. That changes no result, and no query grows with their number."""

import logging

import numpy as np
import pandas as pd
import pytest

import dyadspark as ds
from dyadspark.spark.sums.query import Query
from tests.job.test_batch import assert_same_run
from tests.support import EVEN, analyze, assert_same_rows, in_small_batches, random_experiment, to_spark

METRICS = {
    "n": ds.Count(),
    "x": ds.Sum("x", cap=ds.Quantile(0.9)),
    "size": ds.Ratio("x", "n"),
    "talks": ds.Pairs(both_ways=True),
}
JOB = {"source": "a", "target": "b", "unit": "id", "metrics": METRICS, "design": EVEN}
JOB |= {"time": "t", "window": ds.Window(10, 20), "pre_window": ds.Window(0, 10)}
WORK = {
    "run": lambda *frames: ds.analyze(*frames, **JOB, variant="arm", explain=["roles"], timeline="5s"),
    "copies": lambda *frames: ds.analyze(*frames, **JOB, variant="arm", event_id="kind", keep="last"),
    "many segments": lambda *frames: ds.analyze(*frames, **JOB, variant="arm", segments=["label"]),
    "aa": lambda *frames: ds.aa(*frames, **JOB, repeats=3),
    "power": lambda *frames: ds.power(*frames, **JOB),
}


@pytest.mark.slow
@pytest.mark.parametrize("work", WORK)
def test_batches_give_what_one_query_gives(spark, monkeypatch, caplog, work):
    dyads, units = random_experiment()
    dyads["label"] = dyads.index % 60
    whole = WORK[work](dyads, units)
    in_small_batches(monkeypatch)
    with caplog.at_level(logging.INFO, "dyadspark"):
        batched = WORK[work](dyads, units)
    assert "in 4 batches" in caplog.text
    runs = [{"results": each.rows, "diagnostics": each.diagnostics | {"strategy": None}} for each in (batched, whole)]
    assert_same_run(*runs)


@pytest.mark.slow
def test_batches_choose_the_same_clusters(spark, monkeypatch, capsys):
    frames = random_experiment()
    whole, said = ds.cluster(*frames, **JOB, traffic=0.01), capsys.readouterr().out
    in_small_batches(monkeypatch)
    batched = ds.cluster(*frames, **JOB, traffic=0.01)
    assert sorted(batched.to_numpy().tolist()) == sorted(whole.to_numpy().tolist()) and capsys.readouterr().out == said


@pytest.mark.slow
def test_no_query_grows_with_the_metrics(spark, monkeypatch):
    widths, cells = [], Query.cells
    monkeypatch.setattr("dyadspark.spark.plan.BATCH_PRODUCTS", 4)
    monkeypatch.setattr(Query, "cells", lambda *given: widths.append(len(cells(*given).columns)) or cells(*given))
    for count in (4, 12):
        rows = analyze(*random_experiment(), metrics={f"m{k}": ds.Sum(f"x * {k + 1}") for k in range(count)}).rows
        assert [row["effect"] for row in rows] == pytest.approx([rows[0]["effect"] * (k + 1) for k in range(count)])
    assert widths == widths[:1] * 4


@pytest.mark.slow
def test_a_platform_that_keeps_no_frames_says_so_and_gives_the_same(classic_spark, monkeypatch, caplog):
    frames = to_spark(*random_experiment())
    options = {"metrics": {"n": ds.Count(), "x": ds.Sum("x")}}
    whole = analyze(*frames, **options)
    in_small_batches(monkeypatch)
    monkeypatch.setattr(type(frames[0]), "persist", lambda *_: 1 / 0)
    with caplog.at_level(logging.INFO, "dyadspark"):
        assert_same_rows(analyze(*frames, **options).rows, whole.rows)
    assert "keeps no frames" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("level", [0, 1e9])
def test_a_large_value_with_a_small_spread_is_summed_again_and_keeps_its_error(spark, caplog, level):
    x = np.random.default_rng(0).normal(0, 1, 100)
    units = pd.DataFrame({"id": range(100), "arm": ["old", "new"] * 50})
    options = {"metrics": {"x": ds.Sum("x", cap=ds.Quantile(0.9999))}, "readouts": ["conditional/linearized"]}
    with caplog.at_level(logging.INFO, "dyadspark"):
        (row,) = analyze(
            units.assign(a=units["id"], b=units["id"], x=level + x), units, self_loops="include", **options
        ).rows
    assert row["effect_se"] == pytest.approx(((x[::2].var(ddof=1) + x[1::2].var(ddof=1)) / 50) ** 0.5, rel=1e-6)
    assert ("summed again" in caplog.text) == bool(level)
