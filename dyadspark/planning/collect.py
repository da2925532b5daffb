"""Bringing nodes and pairs from Spark into memory, once the caller has checked that they are few enough."""

from __future__ import annotations

from itertools import chain

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.inputs.frames import to_pandas
from dyadspark.moments.audience import PartnerTotals
from dyadspark.moments.network import Network, Nodes
from dyadspark.moments.percentiles import ValueCounts
from dyadspark.moments.rollout import EndTotals
from dyadspark.moments.sums import sum_by
from dyadspark.spark.pairs.totals import PairTotals
from dyadspark.spark.sums.audience import PARTS
from dyadspark.spark.units.enrol import EnrolledUnits
from dyadspark.spec.layout import Layout
from dyadspark.spec.request import Request


def collect_nodes(enrolled: EnrolledUnits) -> tuple[pd.Index, Nodes]:
    """They are numbered in the order of their ids, so that a seed gives the same draws on any cluster."""
    listed = to_pandas(enrolled.nodes).sort_values("node")
    factors = [1 - listed["chance"], listed["chance"]] if enrolled.chances.per_node else [np.ones(len(listed))]
    stratum = listed["cell"].to_numpy(np.int64) // enrolled.chances.arms
    nodes = Nodes(
        chances=enrolled.chances.constants[:, stratum] * np.array(factors),
        stratum=stratum,
        size=listed["size"].to_numpy(float),
    )
    return pd.Index(listed["node"]), nodes


def collect_network(pairs: PairTotals, ids: pd.Index, layout: Layout) -> Network:
    table = to_pandas(pairs.frame.where("dropped = 0").select("lo", "hi", "link", *map(str, pairs.totals)))
    table = table.sort_values(["lo", "hi"])
    lo, hi = (ids.get_indexer(table[end]) for end in ("lo", "hi"))
    totals, pair = table[[f"S{k}" for k in range(layout.width)]].to_numpy(float), lo != hi
    forward = table[[f"forward{k}" for k in pairs.directed]].to_numpy(float)
    loops = sum_by(lo[~pair], totals[~pair], len(ids))
    return Network(lo[pair], hi[pair], totals[pair], table["link"].to_numpy(float)[pair], loops, forward[pair])


def collect_values(pairs: PairTotals, ids: pd.Index) -> ValueCounts:
    table = to_pandas(pairs.frame.where("dropped = 0").select("lo", "hi", "value", "S0"))
    table = table.sort_values(["lo", "hi", "value"])
    lo, hi = (ids.get_indexer(table[end]) for end in ("lo", "hi"))
    return ValueCounts(lo, hi, table["value"].to_numpy(np.int64), table["S0"].to_numpy(float))


def collect_ends(ends: DataFrame, ids: pd.Index, request: Request) -> EndTotals:
    columns = [f"S{k}" for k in range(request.layout.width)]
    value = ["value"] if request.percentiles else []
    # With no null among them, integer ids stay exact.
    table = to_pandas(ends.select("lo", F.expr("coalesce(hi, lo) AS hi"), *value, "rows", *columns))
    table = table.sort_values(["lo", "hi", *value])
    node, partner = (ids.get_indexer(table[end]) for end in ("lo", "hi"))
    partner[partner == node] = -1
    codes = table["value"].to_numpy(np.int64) if value else None
    return EndTotals(node, partner, table[columns].to_numpy(float), table["rows"].to_numpy(float), codes)


def collect_partners(ends: DataFrame, ids: pd.Index, layout: Layout) -> PartnerTotals:
    parts = [[f"{part}{k}" for k in range(layout.width)] for part in PARTS]
    table = to_pandas(ends.select("lo", "hi", *chain(*parts))).sort_values(["lo", "hi"])
    node, partner = (ids.get_indexer(table[end]) for end in ("lo", "hi"))
    return PartnerTotals(node, partner, *(table[names].to_numpy(float) for names in parts))
