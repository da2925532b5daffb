"""Merging close partners into small clusters, in rounds. docs/method.md has the rule. Ours."""

from __future__ import annotations

import math

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.engines.engine import Engine
from dyadspark.engines.keep import checkpointed
from dyadspark.log import step
from dyadspark.spark.lookup.attach import ENDS
from dyadspark.spark.plan import BYTES_PER_ENTRY
from dyadspark.spark.sql import aggregate, double
from dyadspark.spec.matching import MOST_UNITS, ROUNDS

# Totals are rounded to so many bits of their grand total. Then no sum of them depends on the order of its terms.
EXACT_BITS = 46


def match(pairs: DataFrame, share: float) -> DataFrame:
    """From `lo`, `hi` and their total `s`, each `unit` that joins another's `cluster`. `share` is the smallest arm's.

    A tie is two clusters with their total, and with each one's total over all its pairs (`a`) and its units (`n`).
    """
    pairs = pairs.where("s > 0").selectExpr("least(lo, hi) AS lo", "greatest(lo, hi) AS hi", "s")
    ((total,),) = pairs.selectExpr("sum(s)").collect()
    quantum = double(2.0 ** (math.frexp(total or 1)[1] - EXACT_BITS))
    pairs = pairs.withColumn("s", F.expr(f"floor(s / {quantum} + 0.5D) * {quantum}"))
    ends = pairs.selectExpr("explode(if(lo = hi, array(lo), array(lo, hi))) AS old", "s")
    units = checkpointed(aggregate(ends, ["old"], ["sum(s) AS a"]).selectExpr("old", "old AS new", "a", "1 AS n"))
    ties = pairs.where("lo != hi").selectExpr("*", *(f"0D AS {e}_a" for e in ENDS), *(f"1 AS {e}_n" for e in ENDS))
    ties, joined = checkpointed(_renamed(ties, units)), units.selectExpr("old AS unit", "new AS cluster").limit(0)
    for number in range(1, ROUNDS + 1):
        step("Matching partners, round %s of %s", number, ROUNDS)
        merges = checkpointed(_merges(ties, share))
        if not merges.take(1):
            break
        moved = merges.where("old != new").select("old", "new")
        earlier = moved.join(joined, F.expr("old = cluster"), how="right").selectExpr("unit", "coalesce(new, cluster)")
        joined = checkpointed(moved.toDF("unit", "cluster").union(earlier))
        if number < ROUNDS:
            ties = checkpointed(_merged(_renamed(ties, merges)))
    return joined


def _merges(ties: DataFrame, share: float) -> DataFrame:
    """For each cluster that merges: its `old` id, and the `new` id, `a` and `n` of the merged one."""
    allowed = ties.where(f"lo_n + hi_n <= {MOST_UNITS} AND s * s > {double(2 * share)} * (lo_a - s) * (hi_a - s)")
    # Equal ties draw lots. By their ids, a run of them would all pick downwards, and only its first two would merge.
    md5 = "md5(concat(CAST(lo AS STRING), ' ', CAST(hi AS STRING)))"
    offers = allowed.withColumn("lot", F.expr(f"CAST(conv(substr({md5}, 1, 15), 16, 10) AS BIGINT)")).selectExpr(
        "explode(array(lo, hi)) AS picker",
        "struct(-s AS rank, lot, lo, hi, lo_a + hi_a - s AS a, lo_n + hi_n AS n) AS tie",
    )
    picks = aggregate(offers, ["picker"], ["min(tie) AS tie"]).select("tie.*")
    mutual = aggregate(picks, ["lo", "hi"], ["count(1) AS pickers", "max(a) AS a", "max(n) AS n"]).where("pickers = 2")
    return mutual.selectExpr("explode(array(lo, hi)) AS old", "lo AS new", "a", "n")


def _renamed(ties: DataFrame, changes: DataFrame) -> DataFrame:
    fits = changes.count() * 2 * BYTES_PER_ENTRY <= Engine.of(ties.sparkSession).broadcast_bytes
    for end in ENDS:
        joined = (F.broadcast(changes) if fits else changes.hint("merge")).join(
            ties, F.expr(f"old = {end}"), how="right"
        )
        changed = {end: "new", f"{end}_a": "a", f"{end}_n": "n"}
        ties = joined.selectExpr(*(f"coalesce({changed[c]}, {c}) AS {c}" if c in changed else c for c in ties.columns))
    return ties


def _merged(ties: DataFrame) -> DataFrame:
    """One tie for each two clusters, less the inner ones. `a` already has them."""
    ordered = [
        f"if(lo < hi, {end}{suffix}, {other}{suffix}) AS {end}{suffix}"
        for end, other in (ENDS, ENDS[::-1])
        for suffix in ("", "_a", "_n")
    ]
    ties = ties.where("lo != hi").selectExpr("s", *ordered).repartition("lo", "hi")
    return aggregate(ties, ["lo", "hi"], ["sum(s) AS s", *(f"max({e}_{k}) AS {e}_{k}" for e in ENDS for k in "an")])
