"""BeyondSums from the pairs. moments/beyond_pair.py has the same in NumPy, in the same order.

What i did with people other than k is i's total less the pair's own, so one join does, and no triad is listed.
"""

from __future__ import annotations

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.moments.beyond_pair import growth
from dyadspark.moments.counts import NodeCounts
from dyadspark.moments.sums import BeyondSums, Scatter, sum_by
from dyadspark.spark.pairs.totals import PairField, PairTotals
from dyadspark.spark.sql import Collected, aggregate, aliased, pick
from dyadspark.spark.sums.scatter import with_idle
from dyadspark.spark.sums.stages import sum_to_cells, sum_to_nodes, to_ends


def collect_beyond(pairs: PairTotals, counts: NodeCounts, outcomes: int, partial_sums: bool) -> BeyondSums:
    arms, columns = len(counts.nodes), range(outcomes)
    # A treated user brings partners in sooner. Counting from the exposures would make that look like a spillover.
    whole = pairs.whole.where("lo != hi")
    if PairField("unclocked", 0) in pairs.totals:
        whole = whole.withColumns({f"S{k}": F.col(f"unclocked{k}") for k in range(2 * outcomes)})
    ends = to_ends(_residuals(whole, arms, outcomes))
    totals = sum_to_nodes(ends, [], {"all_rows": "sum(L)", **{f"a{k}": f"sum(e{k})" for k in columns}}, partial_sums)
    partners = totals.drop("cell").join(ends.where("L > 0"), "node", how="inner")
    terms = {f"size{k}": f"a{k} - e{k}" for k in columns} | {
        f"test{k}": f"L / all_rows * (a{k} - e{k})" for k in columns
    }
    far_ends = partners.selectExpr("if(is_lo, hi, lo) AS node", "far_cell AS cell", *aliased(terms))
    b = sum_to_nodes(far_ends, [], {name: f"sum({name})" for name in terms}, partial_sums)
    sums = {"nodes": "count(1)"} | {f"{how}_{name}": f"{how}({name})" for name in terms for how in ("avg", "var_pop")}
    cells = Collected.fetch(sum_to_cells(b, [], sums), ["cell", *sums])

    def by_cell(kind: str) -> Scatter:
        cell, active = cells.whole("cell"), cells["nodes"]
        mean, variance = (cells[[f"{how}_{kind}{k}" for k in columns]] for how in ("avg", "var_pop"))
        rows = Scatter(active, mean, variance * active[:, None], [(k, k) for k in columns])
        return with_idle(
            rows, cell, counts.nodes.T.ravel().astype(float) - np.bincount(cell, active, counts.nodes.size)
        )

    return BeyondSums(by_cell("size"), by_cell("test"))


def _residuals(pairs: DataFrame, arms: int, outcomes: int) -> DataFrame:
    """Each pair with `L`, and e_ij = S_ij − ρ x_ij as `e0`, `e1`, ..."""
    both = f"lo_cell % {arms}, hi_cell % {arms}"
    pairs = pairs.selectExpr("*", f"least({both}) * {arms} + greatest({both}) AS variants")
    names = [f"S{k}" for k in range(2 * outcomes)]
    totals = Collected.fetch(
        aggregate(pairs, ["variants"], [f"sum({name}) AS {name}" for name in names]), ["variants", *names]
    )
    rho = growth(sum_by(totals.whole("variants"), totals[names], arms * arms))
    e = {f"e{k}": f"S{k} - {pick(rho[:, k], 'variants')} * S{k + outcomes}" for k in range(outcomes)}
    return pairs.selectExpr("lo", "hi", "lo_cell", "hi_cell", "dropped", "pre_rows AS L", *aliased(e))
