"""Moments: the columns that they ask for, and how they are read back."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dyadspark.moments.counts import NodeCounts
from dyadspark.moments.sums import Moments
from dyadspark.spark.sql import Collected
from dyadspark.spark.sums.arms import ArmQuery
from dyadspark.spark.sums.comparators import unit_queries
from dyadspark.spark.sums.query import Query
from dyadspark.spark.sums.weights import Counted, Planned
from dyadspark.spark.units.count import Chances
from dyadspark.spec.request import Request


class MomentsQuery:
    def __init__(self, query: Query, request: Request, chances: Chances, counts_by_draw: Sequence[NodeCounts]) -> None:
        layout, planned, counted = request.layout, Planned(chances), Counted([c.nodes for c in counts_by_draw])
        self._planned = ArmQuery(query, planned, layout, request.null) if request.planned else None
        self._counted = ArmQuery(query, counted, layout, request.null) if request.counted else None
        self._grand = [query.over_pairs(query.S(k)) for k in range(layout.width)] if request.null else []
        self._comparators = unit_queries(query, planned, len(layout.tallies)) if request.comparators else {}

    def read(self, cells: Collected, counts: NodeCounts) -> Moments:
        cells = cells.where(cells["cell"] >= 0)
        with np.errstate(over="ignore", invalid="ignore"):
            return Moments(
                units=int(counts.units.sum()),
                nodes=counts.nodes,
                planned=self._planned.read(cells, counts) if self._planned else (),
                counted=self._counted.read(cells, counts) if self._counted else (),
                grand_total=cells[self._grand].sum(axis=0) if self._grand else None,
                comparators={name: units.read(cells, counts) for name, units in self._comparators.items()},
            )
