"""RoleSums from the pairs. moments/roles.py has the same in NumPy, in the same order.

The parts are stacked as rows. As columns beside the other sums, they make a query too wide for Java to compile.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np
from pyspark.sql import DataFrame

from dyadspark.moments.counts import NodeCounts
from dyadspark.moments.sums import Floats, RoleSums, Scatter, counted_weights
from dyadspark.spark.pairs.totals import PairTotals
from dyadspark.spark.sql import Collected, aggregate, aliased, pick
from dyadspark.spark.sums.scatter import with_idle
from dyadspark.spark.sums.stages import sum_to_cells, sum_to_nodes, to_ends
from dyadspark.spark.sums.weights import Counted
from dyadspark.spec.comparison import Comparison, against_control
from dyadspark.spec.explain import ROLES
from dyadspark.spec.layout import Layout


def collect_roles(
    pairs: PairTotals, counts: NodeCounts, layout: Layout, partial_sums: bool
) -> dict[tuple[Comparison, str], RoleSums]:
    (arms, strata), weights = counts.nodes.shape, Counted([counts.nodes])
    parts = list(product(against_control(arms), ROLES))
    c = np.zeros((len(parts), arms, arms))
    for index, (comparison, part) in enumerate(parts):
        c[index][np.ix_(comparison, comparison)] = ROLES[part]
    ends = to_ends(pairs.whole, directed=pairs.directed).select("node", "cell", "far_cell", *_both_ways(layout))
    by_node = _node_sums(ends, c, weights, layout, partial_sums)
    by_pair = _pair_sums(ends, c, weights, layout)

    def scatter(index: int, arm: int | None = None) -> Scatter:
        own = by_node.where((by_node["vector"] == index) & (arm is None or by_node["cell"] % arms == arm))
        active, stratum = own["nodes"], own.whole("cell") // arms
        squares = own[[f"spread{k}_{m}" for k, m in layout.products]] * active[:, None]
        rows = Scatter(active, own[[f"mean{k}" for k in range(layout.width)]], squares, layout.products)
        everyone = counts.nodes.sum(axis=0) if arm is None else counts.nodes[arm]
        return with_idle(rows, stratum, everyone - np.bincount(stratum, active, strata))

    down, up = (counted_weights(counts.nodes)[0] @ scatter(len(parts) + way).squares for way in (0, 1))
    sums = {}
    for index, (comparison, part) in enumerate(parts):
        nodes, own = [scatter(index, arm) for arm in comparison], by_pair.where(by_pair["part"] == index)
        # No part has both an r_a and a k_a, so (r_a D + k_a U)² has no cross term.
        null_nodes = c[index].sum(axis=1) ** 2 @ down + c[index].sum(axis=0) ** 2 @ up
        sums[comparison, part] = RoleSums(
            total=np.sum([each.weight @ each.mean for each in nodes], axis=0) / 2,
            nodes=nodes,
            pair_squares=own[[f"square{k}_{m}" for k, m in layout.products]].sum(axis=0) / 2,
            null=null_nodes + own[[f"null{k}_{m}" for k, m in layout.products]].sum(axis=0),
        )
    return sums


def _node_sums(ends: DataFrame, c: Floats, weights: Counted, layout: Layout, partial_sums: bool) -> Collected:
    """By cell, the spread of each `vector`: R_i = Σ_j φ_ij for each part, and then D_i and U_i."""
    columns, terms = range(layout.width), {}
    for index in range(len(c)):
        terms[f"out{index}"], terms[f"in{index}"] = _phi_factors(c[[index]], weights, "0")
    vectors = [[_directed(k, f"out{index}", f"in{index}") for k in columns] for index in range(len(c))]
    vectors += [[f"sent{k}" for k in columns], [f"S{k} - sent{k}" for k in columns]]
    sums = {f"x{index}_{k}": f"sum({term})" for index, vector in enumerate(vectors) for k, term in enumerate(vector)}
    rows = (
        f"struct({index} AS vector, {', '.join(f'x{index}_{k} AS x{k}' for k in columns)})"
        for index in range(len(vectors))
    )
    stacked = sum_to_nodes(ends, [], sums, partial_sums, terms).selectExpr("cell", f"inline(array({', '.join(rows)}))")
    spreads = {"nodes": "count(1)"} | {f"mean{k}": f"avg(x{k})" for k in columns}
    spreads |= {f"spread{k}_{m}": f"covar_pop(x{k}, x{m})" for k, m in layout.products}
    return Collected.fetch(sum_to_cells(stacked, ["vector"], spreads), ["cell", "vector", *spreads])


def _pair_sums(ends: DataFrame, c: Floats, weights: Counted, layout: Layout) -> Collected:
    """By `part`, over all ends: φ_ij², and the null variance's pair term."""
    arms, r, k = range(c.shape[1]), c.sum(axis=2), c.sum(axis=1)
    own, far = ([f"(1D / {weights.chance(arm, end)})" for arm in arms] for end in ("", "far_"))
    # Each is a factor, and the shares of what the node sent and received. A pair's two ends halve the first sum.
    squared = [(f"{own[a]} * {far[b]} / 2", c[:, a, b], c[:, b, a]) for a, b in product(arms, arms)]
    squared += [(f"-{own[a]}", r[:, a], k[:, a]) for a in arms]

    def gathered(first: int, second: int) -> str:
        shares = ((factor, by[first] * by[second]) for factor, *by in squared)
        return " + ".join(f"{factor} * {pick(share, 'part')}" for factor, share in shares if share.any())

    factors = dict(zip(("c_out", "c_in"), _phi_factors(c, weights, "part"), strict=True))
    factors |= {"out_out": gathered(0, 0), "out_in": gathered(0, 1), "in_in": gathered(1, 1)}
    stacked = ends.selectExpr("*", f"explode(sequence(0, {len(c) - 1})) AS part").selectExpr("*", *aliased(factors))
    sums = {}
    for x, y in layout.products:
        sums[f"square{x}_{y}"] = f"sum({_directed(x, 'c_out', 'c_in')} * {_directed(y, 'c_out', 'c_in')})"
        of_sent, of_received = _directed(y, "out_out", "out_in"), _directed(y, "out_in", "in_in")
        sums[f"null{x}_{y}"] = f"sum{_directed(x, of_sent, of_received)}"
    return Collected.fetch(aggregate(stacked, ["part"], aliased(sums)), ["part", *sums])


def _phi_factors(c: Floats, weights: Counted, part: str) -> Sequence[str]:
    """w_ij c_ab and w_ij c_ba"""
    arms = c.shape[1]
    place = f"({part} * {arms} + cell % {arms}) * {arms} + far_cell % {arms}"
    return [f"{weights.any_pair()} * {pick(table, place)}" for table in (c, c.transpose(0, 2, 1))]


def _both_ways(layout: Layout) -> list[str]:
    return [f"{name}{k}" for k in range(layout.width) for name in ("S", "sent")]


def _directed(k: int, out: str, into: str) -> str:
    """out × Y_ij + into × Y_ji, as end i sees them."""
    return f"({out} * sent{k} + {into} * (S{k} - sent{k}))"
