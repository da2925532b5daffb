"""The sieve, against sets."""

import re
from math import exp

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as F

import dyadspark as ds
from dyadspark.engines.engine import Engine
from dyadspark.spark.lookup.sieve import Sieve
from dyadspark.spark.sums.query import Query
from tests.support import OURS, InMemory, analyze, assert_same_rows, random_experiment

FILTER_FIRST = {"readouts": OURS[:1], "strategy": ds.Strategy(filter_first=True)}


def test_a_sieve_lets_through_the_share_that_its_size_allows(spark):
    rows = spark.range(2000, 42_000).selectExpr("0L AS source", "id AS target")
    ends = [F.col("source"), F.col("target")]
    passed = Sieve.sized(2000, None, most_words=128).sift(rows, ends, F.lit(False), spark.range(2000)).count()
    assert passed / 40_000 == pytest.approx(1 - exp(-2000 / 8192), abs=0.015)
    assert Sieve.sized(2000, None, most_words=62) is None


def test_with_a_bit_for_each_id_exactly_the_enrolled_and_the_spared_pass(spark):
    enrolled = range(-1500, 1700, 7)
    sieve = Sieve.sized(len(enrolled), range(enrolled[0], enrolled[-1] + 1), most_words=128)
    assert sieve.ids is not None
    rows = spark.range(-4000, 4000).selectExpr("if(id = 5, NULL, id) AS source", "id + 14 * (id % 3) AS target")
    ends, exempt = [F.col("source"), F.col("target")], F.expr("source IS NULL OR target = 3000")
    passed = sieve.sift(rows, ends, exempt, spark.range(-1500, 1700, 7)).collect()
    expected = [(a, b) for a, b in rows.collect() if a is None or b == 3000 or (a in enrolled and b in enrolled)]
    assert sorted(map(tuple, passed), key=str) == sorted(expected, key=str)


@pytest.mark.slow
@pytest.mark.parametrize("text", [pa.string(), pa.large_string()], ids=str)
def test_an_id_hashes_alike_however_its_text_is_stored(spark, tmp_path, text):
    dyads, units = random_experiment()
    expected = InMemory(OURS[:1]).rows_of_frames(dyads, units, dyads[["x"]])
    label = lambda unit: f"ü{unit}" * (1 + unit % 9)  # noqa: E731
    columns = {end: pa.array(dyads[end].map(label), pa.string()).cast(text) for end in "ab"}
    pq.write_table(pa.table(columns | {"x": dyads["x"]}), tmp_path / "dyads.parquet")
    units = units.assign(id=units["id"].map(label))
    units.to_csv(tmp_path / "units.csv", index=False)
    for listed in (units, spark.read.csv(str(tmp_path / "units.csv"), header=True)):
        found = analyze(spark.read.parquet(str(tmp_path / "dyads.parquet")), listed, **FILTER_FIRST)
        assert found.diagnostics["strategy"]["sieve_words"] > 0
        assert_same_rows(found.rows, expected)


def test_sail_neither_holds_nor_shuffles_the_dyads_to_sift_them(spark, tmp_path, monkeypatch, capsys):
    if Engine.of(spark).name != "sail":
        pytest.skip("needs Sail")
    dyads, units = random_experiment(users=300_000, rows=1000)
    dyads.to_parquet(tmp_path / "dyads.parquet")  # so small that Sail, left to choose, would hold them
    units.to_parquet(tmp_path / "units.parquet")
    cells = Query.cells
    monkeypatch.setattr(Query, "cells", lambda *arguments: (frame := cells(*arguments), frame.explain())[0])
    analyze(*(spark.read.parquet(str(tmp_path / f"{name}.parquet")) for name in ("dyads", "units")), **FILTER_FIRST)
    lines = capsys.readouterr().out.splitlines()
    depths = [len(line) - len(line.lstrip()) for line in lines]
    joins = [index for index, line in enumerate(lines) if "HashJoinExec" in line]
    for join in joins:
        right = depths.index(depths[join + 1], join + 2)
        assert "dyads.parquet" not in "".join(lines[join:right])
    sifts = [lines[join] for join in joins if re.search("join_type=Inner.*filter=", lines[join])]
    assert sifts
    assert all("mode=CollectLeft" in line for line in sifts)
