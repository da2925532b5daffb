"""UnitSums: each unit's own total, as the unit-level read-outs see it."""

from __future__ import annotations

from collections.abc import Sequence

from dyadspark.moments.counts import NodeCounts
from dyadspark.moments.sums import UnitSums
from dyadspark.spark.sql import Collected
from dyadspark.spark.sums.query import Query
from dyadspark.spark.sums.scatter import ScatterQuery
from dyadspark.spark.sums.weights import Planned


def unit_queries(query: Query, weights: Planned, outcomes: int) -> dict[str, UnitQuery]:
    columns = range(outcomes)
    totals = {
        "unit_total": [f"({query.over_partners(f'S{k}')} + {query.of_loop(f'S{k}')})" for k in columns],
        "unit_down": [query.over_ends(f"sent{k}") for k in columns],
        "unit_up": [query.over_ends(f"S{k} - sent{k}") for k in columns],
    }
    return {name: UnitQuery(query, weights, ys) for name, ys in totals.items()}


class UnitQuery:
    def __init__(self, query: Query, weights: Planned, ys: Sequence[str]) -> None:
        self._arms = query.arms
        self._totals = [query.over_nodes(f"{weights.node()} * {y}") for y in ys]
        self._spread = ScatterQuery(query, ys, "1D", False, [(k, k) for k in range(len(ys))])

    def read(self, cells: Collected, counts: NodeCounts) -> list[UnitSums]:
        sums = []
        for arm, count in enumerate(counts.nodes):
            own = cells.where(cells["cell"] % self._arms == arm)
            spread = self._spread.read(own, count.astype(float), count).pooled(0 * count, 1)
            sums.append(UnitSums(own[self._totals].sum(axis=0), spread.mean[0], spread.squares[0]))
        return sums
