"""What dyadspark is timed against: python -m benchmarks.yardsticks NAME DYADS ASSIGNMENTS...

Each but the bare scan prints read-outs for a 1:1 split, or counts of rows, to be checked equal to dyadspark's.
"""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from benchmarks import morning
from benchmarks.scorecard import in_duckdb, scorecard

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

METRICS = {"calls": "count(1)", "seconds": "sum(duration)", "shares": "sum(shares)"}
PAIR_SUMS = [f"CAST({sql} AS DOUBLE) AS {name}" for name, sql in METRICS.items()]
UNIT_SUMS = ["count(1) AS degree"]
UNIT_SUMS += [sql for m in METRICS for sql in (f"sum({m}) AS {m}_sum", f"sum({m} * {m}) AS {m}_squares")]
ARM_SUMS = ["sum(degree) AS degree_sum", "max(degree) AS degree_max"]
ARM_SUMS += [
    sql
    for m in METRICS
    for sql in (
        f"sum({m}_sum) / 2 AS {m}_total",
        f"sum({m}_squares) / 2 AS {m}_pairs",
        f"sum({m}_sum * {m}_sum - {m}_squares) AS {m}_triads",
    )
]

Sums = Mapping[str, Mapping[str, float]]  # by variant, then by name


def bare_scan(dyads: str, assignments: str) -> Any:
    columns = ("caller", "callee", "duration", "shares")
    return list(_spark().read.parquet(dyads).selectExpr(*(f"bit_xor({name})" for name in columns)).collect()[0])


def plain_pyspark(dyads: str, assignments: str) -> Any:
    """Two joins, a groupBy, a cache and a union, as a careful engineer would write it."""
    both_ends, counts = _pair_ends(dyads, assignments)
    return _readouts(_by_variant(_grouped(both_ends, ["variant", "unit"], UNIT_SUMS), ARM_SUMS), counts)


def triad_join(dyads: str, assignments: str) -> Any:
    """The paper's triple sum as it is written: every two pairs that share a unit."""
    both_ends, counts = _pair_ends(dyads, assignments)
    sums = _by_variant(_grouped(both_ends, ["variant", "unit"], UNIT_SUMS), ARM_SUMS)
    others = both_ends.selectExpr("unit", "partner AS third", *(f"{m} AS other_{m}" for m in METRICS))
    triads = both_ends.join(others, "unit", how="inner").where("partner != third")
    enumerated = _by_variant(triads, [f"sum({m} * other_{m}) AS {m}_triads" for m in METRICS])
    return _readouts({variant: {**sums[variant], **enumerated[variant]} for variant in sums}, counts)


def duckdb_scorecard(dyads: str, assignments: str) -> Any:
    return {"results": in_duckdb(_duckdb(dyads, assignments), scorecard(100))}


def duckdb_morning(dyads: str, *assignments: str) -> Any:
    return [morning.in_duckdb(_duckdb(dyads, each)) for each in assignments]


def _duckdb(dyads: str, assignments: str) -> Any:
    import duckdb

    spill = {"temp_directory": f"{dyads}.duckdb-spill", "max_temp_directory_size": "10GB"}
    connection = duckdb.connect(config={"memory_limit": "6GB", **spill})
    # Left to itself, the optimizer joins the assignments to each other on the variant.
    connection.execute("SET disabled_optimizers = 'join_order,build_side_probe_side'")
    connection.execute("SET enable_progress_bar = false")
    connection.read_parquet(f"{dyads}/**/*.parquet", hive_partitioning=True).create_view("dyads")
    connection.read_parquet(assignments).create_view("assignments")
    return connection


def duckdb(dyads: str, assignments: str) -> Any:
    connection = _duckdb(dyads, assignments)
    cursor = connection.execute(f"""
        WITH pairs AS (
            SELECT a.variant, least(caller, callee) AS lo, greatest(caller, callee) AS hi, {", ".join(PAIR_SUMS)}
            FROM dyads JOIN assignments a ON caller = a.user_id JOIN assignments b ON callee = b.user_id
            WHERE a.variant = b.variant AND caller != callee GROUP BY ALL
        ), units AS (
            SELECT variant, unit, {", ".join(UNIT_SUMS)}
            FROM (SELECT *, unnest([lo, hi]) AS unit FROM pairs) GROUP BY ALL
        )
        SELECT variant, {", ".join(ARM_SUMS)} FROM units GROUP BY ALL
    """)
    names = [column[0] for column in cursor.description]
    sums = {row[0]: dict(zip(names, row, strict=True)) for row in cursor.fetchall()}
    return _readouts(sums, dict(connection.sql("SELECT variant, count(1) FROM assignments GROUP BY ALL").fetchall()))


def _pair_ends(dyads: str, assignments: str) -> tuple[DataFrame, dict[str, int]]:
    spark = _spark()
    units = spark.read.parquet(assignments)
    rows = (
        spark.read.parquet(dyads)
        .join(units.selectExpr("user_id AS caller", "variant"), "caller", how="inner")
        .join(units.selectExpr("user_id AS callee", "variant AS callee_variant"), "callee", how="inner")
        .where("variant = callee_variant AND caller != callee")
        .selectExpr("*", "least(caller, callee) AS lo", "greatest(caller, callee) AS hi")
    )
    pairs = _grouped(rows, ["variant", "lo", "hi"], PAIR_SUMS).cache()
    from_lo = pairs.selectExpr("variant", "lo AS unit", "hi AS partner", *METRICS)
    from_hi = pairs.selectExpr("variant", "hi AS unit", "lo AS partner", *METRICS)
    return from_lo.union(from_hi), {row[0]: row[1] for row in units.groupBy("variant").count().collect()}


def _spark() -> SparkSession:
    """dyadspark's JVM, I/O and shuffle settings, so that only the plans differ."""
    from dyadspark.engines.spark import get_session
    from dyadspark.inputs.files.file_systems import LocalFiles

    return get_session(input_bytes=sum(file.size for path in sys.argv[2:] for file in LocalFiles().files(path)))


def _grouped(frame: DataFrame, keys: Sequence[str], sums: Sequence[str]) -> DataFrame:
    from pyspark.sql import functions as F

    return frame.groupBy(*keys).agg(*map(F.expr, sums))


def _by_variant(frame: DataFrame, sums: Sequence[str]) -> Sums:
    return {row["variant"]: row.asDict() for row in _grouped(frame, ["variant"], sums).collect()}


def _readouts(sums: Sums, counts: Mapping[str, int]) -> Any:
    """At p = 1/2 a unit weighs 2, a pair 4, and two pairs together 16."""
    n, arms = sum(counts.values()), list(sums.values())
    deltas = {
        "degree_mean": 4 * max(float(arm["degree_sum"]) for arm in arms) / n,
        "degree_max": 4 * max(arm["degree_max"] for arm in arms),
    }
    rows = []
    for metric in METRICS:
        means = {variant: 4 * sums[variant][f"{metric}_total"] / (2 * counts[variant]) for variant in sums}
        pairs, triads = (sum(arm[f"{metric}_{part}"] for arm in arms) for part in ("pairs", "triads"))
        totals = {"plugin": 16 * pairs + 16 * triads}
        totals |= {name: 16 * pairs + 8 * delta * pairs + 8 * triads for name, delta in deltas.items()}
        effect = means["treatment"] - means["control"]
        rows += [
            {"metric": metric, "variance": name, "effect": effect, "effect_se": math.sqrt(total) / n}
            for name, total in totals.items()
        ]
    return {"results": rows}


YARDSTICKS: dict[str, Callable[..., Any]] = {
    function.__name__: function
    for function in (bare_scan, plain_pyspark, triad_join, duckdb, duckdb_scorecard, duckdb_morning)
}

if __name__ == "__main__":
    print(json.dumps(YARDSTICKS[sys.argv[1]](*sys.argv[2:])))
