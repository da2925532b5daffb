"""The shape of the work: one scan, no Python, and the same numbers from every strategy."""

import re
from itertools import product
from math import exp

import pyspark
import pytest
from pyspark.sql import functions as F

import dyadspark as ds
from dyadspark.inputs.frames import to_spark
from dyadspark.pipeline import prepare
from dyadspark.spark.lookup.sieve import sieve_words, sift
from dyadspark.spark.sums.query import Query
from dyadspark.spark.units.count import Chances
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.metrics import Layout
from tests.support import (
    COMPARATORS,
    EVEN,
    OURS,
    InMemory,
    analyze,
    assert_same_rows,
    random_experiment,
    small,
)

NAMES = {"source": "a", "target": "b", "unit": "id"}
WINDOWS = {"time": "t", "window": ds.Window(10, 20), "pre_window": ds.Window(0, 10)}


@pytest.fixture
def counted(classic_spark):
    """An experiment whose dyads tell how many times they were read."""
    dyads, units = to_spark(*random_experiment(rows=200))
    reads = classic_spark.sparkContext.accumulator(0)
    seen = F.udf(lambda: reads.add(1) or True, "boolean").asNondeterministic()
    return dyads.where(seen()), units, lambda: reads.value / 200


@pytest.fixture
def plans(classic_spark, monkeypatch, capsys):
    found, cells = [], Query.cells

    def explained(*arguments):
        frame = cells(*arguments)
        frame.explain()
        found.append(capsys.readouterr().out)
        return frame

    monkeypatch.setattr(Query, "cells", explained)
    return found


@pytest.mark.slow
def test_twenty_metrics_with_cuped_and_every_kind_of_readout_take_one_scan(counted):
    dyads, units, scans = counted
    metrics = {f"m{k}": ds.Sum(f"x * {k}") for k in range(1, 20)} | {"r": ds.Ratio("m2", "m1")}
    rows = analyze(dyads, units, metrics=metrics, readouts=None, **WINDOWS).to_pandas()
    assert scans() == 1
    effects = rows[rows["primary"]]["effect"].to_numpy()
    assert effects[:19] == pytest.approx([effects[0] * k for k in range(1, 20)])


def test_a_quantile_takes_one_more_scan_and_planning_or_an_aa_test_one(counted):
    dyads, units, scans = counted
    analyze(dyads, units, metrics={"x": ds.Sum("x", cap=ds.Quantile(0.9)), "n": ds.Count(cap=ds.Quantile(0.5))})
    assert scans() == 2
    ds.power(dyads, units, **NAMES, metrics={"x": ds.Sum("x")})
    assert scans() == 3
    ds.aa(dyads, units, **NAMES, metrics={"x": ds.Sum("x")}, design=EVEN, repeats=5)
    assert scans() == 4


def test_cross_products_grow_linearly_with_the_metrics():
    sums = {f"m{k}": ds.Sum("x") for k in range(20)}
    assert len(Layout(sums).products) == 20
    assert len(Layout(sums | {"r": ds.Ratio("m0", "m1")}).products) == 21
    assert len(Layout(sums, has_covariates=True).products) == 60


@pytest.mark.parametrize("lookup, precombine", list(product(["packed", "broadcast", "shuffle"], [False, True])))
def test_every_strategy_gives_the_same_rows(spark, lookup, precombine):
    dyads, units = random_experiment()
    dyads[["a", "b"]] -= 70
    units["id"] -= 70
    readouts = OURS[:1] + COMPARATORS[1:] if precombine == (lookup == "packed") else ["hajek/degree_max"]
    found = analyze(dyads, units, readouts=readouts, strategy=ds.Strategy(lookup=lookup, precombine=precombine))
    assert_same_rows(found.rows, InMemory(readouts).rows_of_frames(dyads, units, dyads[["x"]]))
    assert sum(found.diagnostics["rows"].values()) == len(dyads)
    assert found.diagnostics["strategy"].items() >= {"lookup": lookup, "precombine": precombine}.items()


@pytest.mark.parametrize("ids", ["{}", "concat('u', {})"])
@pytest.mark.slow
def test_a_sieve_drops_unenrolled_rows_before_the_shuffle_and_loses_no_other(plans, ids, monkeypatch):
    monkeypatch.setattr("dyadspark.spark.lookup.sieve.MOST_BITS_PER_UNIT", 2)  # so that many pass by chance
    dyads, units = random_experiment(users=400, rows=3000)
    units = units[units["id"] % 3 == 0]
    enrolled = dyads["a"].isin(units["id"]) & dyads["b"].isin(units["id"])
    rows, listed = to_spark(dyads, units)
    rows = rows.unionByName(rows.selectExpr("NULL AS a", "b").limit(7), allowMissingColumns=True)
    found = analyze(
        rows.withColumns({end: F.expr(ids.format(end)) for end in "ab"}),
        listed.withColumn("id", F.expr(ids.format("id"))),
        design=ds.Design(control="old", split={"old": 1, "new": 1}, traffic=0.3),
        readouts=OURS[:1],
        strategy=ds.Strategy(lookup="shuffle"),
    )
    no_launch = [row | {"launch_effect": None, "launch_effect_se": None} for row in found.rows]
    assert_same_rows(no_launch, InMemory(OURS[:1]).rows_of_frames(dyads, units, dyads[["x"]]))
    assert (found.diagnostics["rows"]["unassigned"], found.diagnostics["rows"]["null_id"]) == ((~enrolled).sum(), 7)
    assert ("xxhash64" in plans[0]) == found.diagnostics["strategy"]["precombine"] == (pyspark.__version__ >= "4")


@pytest.mark.skipif(pyspark.__version__ < "4", reason="needs scalar subqueries")
def test_a_sieve_lets_through_the_share_that_its_size_allows(classic_spark):
    units = classic_spark.range(2000)
    rows = classic_spark.range(2000, 42_000).selectExpr("0L AS source", "id AS target")
    words = sieve_words(2000, most_words=125)
    assert sift(rows, units, words).where("passes").count() / 40_000 == pytest.approx(1 - exp(-2000 / 8000), abs=0.015)
    assert sieve_words(2000, most_words=62) == 0


def test_many_nodes_are_shuffled_before_they_are_summed_and_give_the_same_rows(plans, monkeypatch):
    monkeypatch.setattr("dyadspark.spark.plan.FEWEST_SCATTERED_NODES", 10)
    dyads, units = random_experiment()
    found = analyze(dyads, units, readouts=OURS[:1], segments=["kind"]).rows
    for row, part in zip(found, (dyads, dyads[dyads["kind"] == "cell"], dyads[dyads["kind"] == "wifi"]), strict=True):
        assert_same_rows([row | {"segment": None}], InMemory(OURS[:1]).rows_of_frames(part, units, part[["x"]]))
    assert re.search(r"hashpartitioning\(node#\d+L, segment#\d+, \d+\), REPARTITION", plans[0])


def test_packed_words_in_a_flat_array_give_the_same_rows(plans, monkeypatch):
    monkeypatch.setattr("dyadspark.spark.plan.FEWEST_FLAT_WORDS", 1)
    dyads, units = random_experiment()
    dyads[["a", "b"]], units["id"] = dyads[["a", "b"]] * 7 - 300, units["id"] * 7 - 300
    units = units[~units["id"].between(0, 100)]  # some words are empty
    dyads.loc[0, "a"], dyads.loc[1, "b"] = -(2**63), 2**63 - 1
    found = analyze(dyads, units, readouts=OURS[:1])
    assert_same_rows(found.rows, InMemory(OURS[:1]).rows_of_frames(dyads, units, dyads[["x"]]))
    assert ("Subquery" in plans[0]) == (pyspark.__version__ >= "4")


def test_units_too_many_to_broadcast_are_joined_without_one_and_no_python_runs(plans, monkeypatch, classic_spark):
    monkeypatch.setattr("dyadspark.engines.engine.MOST_BROADCAST_BYTES", 10)
    before = classic_spark.sql("SET").collect()
    assert analyze(*small()).diagnostics["strategy"]["lookup"] == "shuffle"
    assert "SortMergeJoin" in plans[0]
    assert not any(word in plans[0] for word in ("Broadcast", "EvalPython", "InMemory"))
    assert classic_spark.sql("SET").collect() == before


@pytest.mark.parametrize(
    "ids, traffic, expected",
    [
        ("id", None, ("packed", False)),
        ("id", 0.1, ("packed", True)),
        ("id * 10", None, ("packed", True)),
        ("id * 1000003", None, ("broadcast", False)),
        ("concat('u', id)", None, ("broadcast", False)),
    ],
)
def test_the_strategy_follows_the_ids(classic_spark, ids, traffic, expected):
    design = ds.Design(control="old", split={"old": 1, "new": 1}, traffic=traffic)
    frame = classic_spark.range(500).selectExpr(f"{ids} AS id", f"{ids} AS a", f"{ids} AS b")
    *_, plan = prepare(frame, frame, Analysis(design=design, metrics={"n": ds.Count()}, **NAMES), Chances.of(design))
    assert (plan.lookup, plan.precombine) == expected


def test_a_window_skips_partitions(classic_spark, tmp_path):
    dyads, units = to_spark(*small())
    dyads.write.parquet(str(tmp_path / "day=2026-03-01"))
    (tmp_path / "day=2026-03-02").mkdir()
    (tmp_path / "day=2026-03-02" / "part.parquet").write_text("reading this would fail")
    dyads = classic_spark.read.schema(dyads.schema).parquet(str(tmp_path))
    assert analyze(dyads, units, time="day", window=ds.Window("2026-03-01", "2026-03-02")).rows[0]["effect"] == 4.5
    with pytest.raises(Exception, match="part.parquet"):
        analyze(dyads, units, time="day", window=ds.Window("2026-03-01", "2026-03-03"))
