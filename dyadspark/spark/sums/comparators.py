"""UnitSums: each unit's own total, as the unit-level read-outs see it."""

from __future__ import annotations

from collections.abc import Sequence

from dyadspark.moments.counts import NodeCounts
from dyadspark.moments.sums import UnitSums
from dyadspark.spark.sql import Collected
from dyadspark.spark.sums.query import Query
from dyadspark.spark.sums.scatter import ScatterQuery
from dyadspark.spark.sums.term import ONE, Term
from dyadspark.spark.sums.weights import Planned


def unit_queries(query: Query, weights: Planned, outcomes: int) -> dict[str, UnitQuery]:
    columns = [(query.S(k), Term.of(f"sent{k}")) for k in range(outcomes)]
    totals = {
        "unit_total": [query.over_partners(total) + query.of_loop(total) for total, _ in columns],
        "unit_down": [query.over_ends(sent) for _, sent in columns],
        "unit_up": [query.over_ends(total - sent) for total, sent in columns],
    }
    return {name: UnitQuery(query, weights, ys) for name, ys in totals.items()}


class UnitQuery:
    def __init__(self, query: Query, weights: Planned, ys: Sequence[Term]) -> None:
        self._arms = query.arms
        self._totals = [query.over_nodes(Term.of(weights.node(), weights.by_node) * y) for y in ys]
        self._spread = ScatterQuery(query, ys, ONE, [(k, k) for k in range(len(ys))])

    def read(self, cells: Collected, counts: NodeCounts) -> list[UnitSums]:
        sums = []
        for arm, count in enumerate(counts.nodes):
            own = cells.where(cells["cell"] % self._arms == arm)
            spread = self._spread.read(own, count.astype(float), count).pooled(0 * count, 1)
            sums.append(UnitSums(own[self._totals].sum(axis=0), spread.mean[0], spread.squares[0]))
        return sums
