"""Bringing nodes and pairs from Spark into memory, once the caller has checked that they are few enough."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dyadspark.inputs.frames import to_pandas
from dyadspark.moments.network import Network, Nodes
from dyadspark.moments.sums import sum_by
from dyadspark.spark.pairs.totals import PairTotals
from dyadspark.spark.units.enrol import EnrolledUnits
from dyadspark.spec.layout import Layout


def collect_network(pairs: PairTotals, enrolled: EnrolledUnits, layout: Layout) -> tuple[Network, Nodes, pd.Index]:
    """Nodes are numbered in the order of their ids, so that a seed gives the same draws on any cluster."""
    listed = to_pandas(enrolled.nodes).sort_values("node")
    factors = [1 - listed["chance"], listed["chance"]] if enrolled.chances.per_node else [np.ones(len(listed))]
    stratum = listed["cell"].to_numpy(np.int64) // enrolled.chances.arms
    nodes = Nodes(
        chances=enrolled.chances.constants[:, stratum] * np.array(factors),
        stratum=stratum,
        size=listed["size"].to_numpy(float),
    )
    table = to_pandas(pairs.frame.where("dropped = 0").select("lo", "hi", "link", *map(str, pairs.totals)))
    table = table.sort_values(["lo", "hi"])
    lo, hi = (pd.Index(listed["node"]).get_indexer(table[end]) for end in ("lo", "hi"))
    totals, pair = table[[f"S{k}" for k in range(layout.width)]].to_numpy(float), lo != hi
    forward = table[[f"forward{k}" for k in pairs.directed]].to_numpy(float)
    loops = sum_by(lo[~pair], totals[~pair], nodes.count)
    network = Network(lo[pair], hi[pair], totals[pair], table["link"].to_numpy(float)[pair], loops, forward[pair])
    return network, nodes, pd.Index(listed["node"])
