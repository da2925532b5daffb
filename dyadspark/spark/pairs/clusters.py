"""Pairs of units to pairs of clusters, and their weight at low traffic."""

from __future__ import annotations

from dataclasses import replace

from pyspark.sql import functions as F

from dyadspark.spark.lookup.attach import ENDS
from dyadspark.spark.pairs.totals import PairTotals
from dyadspark.spark.sql import aliased, double


def collapse_clusters(pairs: PairTotals) -> PairTotals:
    """A pair inside one cluster becomes that cluster's self-loop."""
    attributes = [name for name in pairs.attributes if name != "node"]
    ends = {}
    for end, other in (ENDS, ENDS[::-1]):
        for name in ("node", "cell", *attributes):
            ordered = f"if(dropped > 0 OR lo_node <= hi_node, {end}_{name}, {other}_{name})"
            ends[end if name == "node" else f"{end}_{name}"] = ordered
    added = [str(field) for field in (*pairs.totals, *pairs.counters)]
    frame = pairs.frame.selectExpr(*pairs.slices, *aliased(ends), "dropped", "link", *added)
    return replace(pairs, frame=frame, attributes=attributes, has_loops=True).merged()


def scale_to_launch(pairs: PairTotals, traffic: float) -> PairTotals:
    """An enrolled node has all its self-loops, but only the share `traffic` of its pairs. This undoes that."""
    scaled = {
        name: F.expr(f"if(dropped = 0 AND lo != hi, {name} / {double(traffic)}, {name})")
        for name in map(str, pairs.totals)
    }
    return replace(pairs, frame=pairs.frame.withColumns(scaled), traffic=traffic)
