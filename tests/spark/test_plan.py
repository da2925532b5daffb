"""The shape of the work: one scan, no Python, and the same numbers from every strategy."""

import re
from collections import Counter
from itertools import product

import numpy as np
import pytest
from pyspark.sql import functions as F

import dyadspark as ds
from dyadspark.spark.lookup.sieve import Sieve
from dyadspark.spark.pairs.dropping import blank_dropped
from dyadspark.spark.sums.query import Query
from dyadspark.spec.layout import Layout
from tests.support import (
    COMPARATORS,
    EVEN,
    OURS,
    InMemory,
    analyze,
    assert_same_rows,
    one_quick,
    random_experiment,
    small,
    some_in_ci,
    to_spark,
)

NAMES = {"source": "a", "target": "b", "unit": "id"}
WINDOWS = {"time": "t", "window": ds.Window(10, 20), "pre_window": ds.Window(0, 10)}


@pytest.fixture
def counted(classic_spark, monkeypatch):
    """An experiment whose dyads tell how many times they were read, beside the sample."""
    dyads, units = to_spark(*random_experiment(rows=200))
    reads = classic_spark.sparkContext.accumulator(0)
    seen = F.udf(lambda: reads.add(1) or True, "boolean").asNondeterministic()
    monkeypatch.setattr("dyadspark.inputs.standard._first_rows", lambda *_: [])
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
def test_two_batches_of_metrics_with_cuped_and_every_kind_of_readout_take_one_scan(counted):
    dyads, units, scans = counted
    metrics = {f"m{k}": ds.Sum(f"x * {k}") for k in range(1, 32)} | {"r": ds.Ratio("m2", "m1")}
    result = analyze(dyads, units, metrics=metrics, readouts=None, **WINDOWS)
    rows = result.to_pandas()
    assert (scans(), result.diagnostics["strategy"]["batches"]) == (1, 2)
    effects = rows[rows["primary"]]["effect"].to_numpy()
    assert effects[:19] == pytest.approx([effects[0] * k for k in range(1, 20)])


@pytest.mark.slow
def test_quantiles_planning_an_aa_test_and_beyond_pair_take_one_scan_each(counted):
    dyads, units, scans = counted
    inside = dyads.where("a < 120 AND b < 120")  # partners outside would take the pass that looks for an audience
    analyze(inside, units, metrics={"x": ds.Sum("x", cap=ds.Quantile(0.9)), "n": ds.Count(cap=ds.Quantile(0.5))})
    assert scans() == 1
    ds.power(dyads, units, **NAMES, metrics={"x": ds.Sum("x")})
    assert scans() == 2
    ds.aa(dyads, units, **NAMES, metrics={"x": ds.Sum("x")}, design=EVEN, repeats=5)
    assert scans() == 3
    analyze(inside, units, explain=["beyond_pair"], **WINDOWS)
    assert scans() == 6  # with a window, one pass counts the days, and one what enrolled users sent


@pytest.mark.slow
def test_the_scans_do_not_grow_with_the_guardrails_or_the_checks(counted, monkeypatch):
    dyads, units, scans = counted
    monkeypatch.setattr("dyadspark.spark.passes.rows.MOST_SURVIVING", 2)  # or the whole table would be kept
    metrics = {f"p{k}": ds.Percentile(10 * k, f"x + {k}", guardrail="5%") for k in (1, 2, 3)}
    metrics |= {"x": ds.Sum("x", guardrail="5%"), "n": ds.Count("kind != 'wifi'", guardrail="5%")}
    analyze(dyads, units, metrics=metrics, readouts=None, strategy=ds.Strategy(filter_first=True), **WINDOWS)
    assert scans() == 6  # a frame cannot tell whether it has changed, so its rows are counted again at the end


def test_cross_products_grow_linearly_with_the_metrics():
    sums = {f"m{k}": ds.Sum("x") for k in range(20)}
    assert len(Layout(sums).products) == 20
    assert len(Layout(sums | {"r": ds.Ratio("m0", "m1")}).products) == 21
    assert len(Layout(sums, has_covariates=True).products) == 60


@pytest.mark.parametrize("lookup, filter_first", one_quick(product(["broadcast", "shuffle"], [True, False])))
def test_every_strategy_gives_the_same_rows(spark, lookup, filter_first):
    dyads, units = random_experiment()
    dyads[["a", "b"]] -= 70
    units["id"] -= 70
    readouts = OURS[:1] + COMPARATORS[1:] if filter_first == (lookup == "broadcast") else ["hajek/degree_max"]
    found = analyze(dyads, units, readouts=readouts, strategy=ds.Strategy(lookup=lookup, filter_first=filter_first))
    assert_same_rows(found.rows, InMemory(readouts).rows_of_frames(dyads, units, dyads[["x"]]))
    assert sum(found.diagnostics["rows"].values()) == len(dyads)
    plan = found.diagnostics["strategy"]
    assert (plan["lookup"], plan["subtracted"]) == (lookup, "unassigned" if filter_first else None)


def sparse_experiment(ids="{}"):
    """A third of the users are enrolled, and some rows have no id, no time or no value."""
    dyads, units = random_experiment(users=400, rows=3000)
    dyads, units = dyads.astype({"a": "Int64", "t": "Int64"}), units[units["id"] % 3 == 0]
    dyads.loc[:6, "a"], dyads.loc[10:20, "t"], dyads.loc[30:99, "x"] = None, None, np.nan
    dyads.loc[7, "a"], dyads.loc[8, "b"] = -(2**40), 2**40
    rows, listed = to_spark(dyads, units)
    renamed = (
        rows.withColumns({end: F.expr(ids.format(end)) for end in "ab"}),
        listed.withColumn("id", F.expr(ids.format("id"))),
    )
    return dyads, units, renamed


@pytest.mark.parametrize(
    "lookup, ids",
    one_quick([("broadcast", "{}"), ("broadcast", "concat('u', {})"), ("shuffle", "{} * 100003"), ("shuffle", "{}")]),
)
def test_filtering_first_is_chosen_from_the_sample_and_every_count_stays_exact(spark, lookup, ids, monkeypatch):
    monkeypatch.setattr("dyadspark.spark.plan.FEWEST_SIFTED_UNITS", 1)
    monkeypatch.setattr("dyadspark.spark.lookup.sieve.WANTED_BITS_PER_UNIT", 2)  # so that many pass by chance
    dyads, units, frames = sparse_experiment(ids)
    options = {"readouts": OURS[:1], "time": "t", "window": ds.Window(0, 20)}
    found = analyze(*frames, **options, strategy=ds.Strategy(lookup=lookup))
    whole = dyads.dropna(subset=["a", "t"])
    assert_same_rows(found.rows, InMemory(OURS[:1]).rows_of_frames(whole, units, whole[["x"]].fillna(0)))
    unassigned = (~(whole["a"].isin(units["id"]) & whole["b"].isin(units["id"]))).sum()
    assert found.diagnostics["rows"].items() >= {"unassigned": unassigned, "null_id": 7, "null_time": 11}.items()
    assert (sum(found.diagnostics["rows"].values()), found.diagnostics["null_values"]) == (3000, {"x": 70})
    plan = found.diagnostics["strategy"]
    assert (plan["subtracted"], plan["sieve_words"] > 0) == ("unassigned", True)


@pytest.mark.slow
def test_mixed_rows_that_no_readout_needs_are_counted_by_subtraction(spark):
    dyads, units = random_experiment(rows=2000)
    dyads.loc[:49, "x"] = np.nan
    found, carried = (analyze(dyads, units, strategy=ds.Strategy(filter_first=flag)) for flag in (None, False))
    assert [run.diagnostics.pop("strategy")["subtracted"] for run in (found, carried)] == ["mixed", None]
    arm_a, arm_b = (dyads[end].map(units.set_index("id")["arm"]) for end in "ab")
    assert found.diagnostics["rows"]["mixed"] == ((arm_a != arm_b) & arm_a.notna() & arm_b.notna()).sum()
    assert_same_rows(found.rows, carried.rows)
    assert all(found.diagnostics[key] == carried.diagnostics[key] for key in ("rows", "null_values", "warnings"))


@pytest.mark.slow
@pytest.mark.parametrize("feature", some_in_ci(["quantile, segments and CUPED", "rollout", "event ids", "draws"], 2))
def test_the_sieve_is_in_no_task(classic_spark, monkeypatch, feature):
    """Its array takes 8 MB here. Copied into a task even once, it would pass the limit."""
    monkeypatch.setattr("dyadspark.planning.aa.MAX_NUMBERS_IN_MEMORY", 0)
    monkeypatch.setattr(Sieve, "sized", lambda *_: Sieve(2**20, None))
    sizes, collect = [], type(classic_spark.range(1)).collect

    def measured(frame):
        rows, jvm = collect(frame), classic_spark._jvm
        pending = [frame._jdf.queryExecution().toRdd()]
        while pending:
            rdd, written = pending.pop(), jvm.java.io.ByteArrayOutputStream()
            jvm.java.io.ObjectOutputStream(written).writeObject(rdd)
            sizes.append(written.size())
            dependencies = [rdd.dependencies().apply(index) for index in range(rdd.dependencies().size())]
            pending += [dependency.rdd() for dependency in dependencies]
        return rows

    frames = sparse_experiment()[2]
    monkeypatch.setattr(type(frames[0]), "collect", measured)
    options = {"strategy": ds.Strategy(filter_first=True), "metrics": {"x": ds.Sum("x", cap=ds.Quantile(0.9))}}
    if feature == "rollout":
        analyze(*frames, **options | {"metrics": {"x": ds.Sum("x", guardrail="5%")}})
    elif feature == "draws":
        ds.aa(*frames, **NAMES, design=EVEN, repeats=2, **options)
    else:
        analyze(
            *frames,
            **options,
            **(
                {"event_id": "t", "time": "t", "keep": "first"}
                if feature == "event ids"
                else {"segments": ["kind"], **WINDOWS}
            ),
        )
    assert 10**4 < max(sizes) < 2 * 10**6


@pytest.mark.slow
def test_at_2000_partitions_no_task_gets_the_dropped_rows_of_many(classic_spark):
    rows = classic_spark.range(0, 2000, 1, 2000).selectExpr(
        "1L AS lo", "1L AS hi", "1 AS dropped", "spark_partition_id() AS task"
    )
    reducers = blank_dropped(rows, "task").selectExpr("pmod(hash(lo), 2000)").collect()
    assert max(Counter(reducers).values()) < 10


def test_many_nodes_are_shuffled_before_they_are_summed_and_give_the_same_rows(plans, monkeypatch):
    monkeypatch.setattr("dyadspark.spark.plan.FEWEST_SCATTERED_NODES", 10)
    dyads, units = random_experiment()
    found = analyze(dyads, units, readouts=OURS[:1], segments=["kind"]).rows
    for row, part in zip(found, (dyads, dyads[dyads["kind"] == "cell"], dyads[dyads["kind"] == "wifi"]), strict=True):
        assert_same_rows([row | {"segment": None}], InMemory(OURS[:1]).rows_of_frames(part, units, part[["x"]]))
    assert re.search(r"hashpartitioning\(node#\d+L, segment#\d+, \d+\), REPARTITION", plans[0])


def test_units_too_many_to_broadcast_are_joined_without_one_and_no_python_runs(plans, monkeypatch, classic_spark):
    monkeypatch.setattr("dyadspark.engines.engine.MOST_BROADCAST_BYTES", 10)
    before = classic_spark.sql("SET").collect()
    assert analyze(*small()).diagnostics["strategy"]["lookup"] == "shuffle"
    assert "SortMergeJoin" in plans[0]
    assert "Broadcast" not in plans[0] and "EvalPython" not in plans[0]
    assert all("listed_rows" in line for line in plans[0].splitlines() if "InMemoryRelation" in line)  # only the users
    assert classic_spark.sql("SET").collect() == before


def test_a_window_skips_partitions(classic_spark, tmp_path):
    dyads, units = to_spark(*small())
    dyads.write.parquet(str(tmp_path / "day=2026-03-01"))
    (tmp_path / "day=2026-03-02").mkdir()
    (tmp_path / "day=2026-03-02" / "part.parquet").write_text("reading this would fail")
    dyads = classic_spark.read.schema(dyads.schema).parquet(str(tmp_path))
    assert analyze(dyads, units, time="day", window=ds.Window("2026-03-01", "2026-03-02")).rows[0]["effect"] == 4.5
    with pytest.raises(ds.InputError, match="part.parquet"):
        analyze(dyads, units, time="day", window=ds.Window("2026-03-01", "2026-03-03"))
