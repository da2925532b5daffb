"""Moments: the columns that they ask for, and how they are read back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from dyadspark.inputs.events import WHOLE
from dyadspark.moments.counts import NodeCounts
from dyadspark.moments.periods import with_covariates
from dyadspark.moments.sums import Moments
from dyadspark.spark.pairs.totals import PairTotals
from dyadspark.spark.plan import Plan
from dyadspark.spark.sql import MAX_COLLECTED_NUMBERS, Collected, Slice
from dyadspark.spark.sums.arms import ArmQuery
from dyadspark.spark.sums.comparators import unit_queries
from dyadspark.spark.sums.query import Query
from dyadspark.spark.sums.scatter import Cancels
from dyadspark.spark.sums.stages import from_whole
from dyadspark.spark.sums.weights import Counted, Planned
from dyadspark.spark.units.count import Chances
from dyadspark.spec.request import Request


class MomentsQuery:
    def __init__(self, query: Query, request: Request, chances: Chances, counts_by_draw: Sequence[NodeCounts]) -> None:
        layout, planned, counted = request.layout, Planned(chances), Counted([c.nodes for c in counts_by_draw])
        self._planned = ArmQuery(query, planned, request) if request.planned else None
        self._counted = ArmQuery(query, counted, request) if request.counted else None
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


def collect_cells(
    query: Query, counts: NodeCounts, plan: Plan, check: Callable[[Collected], None] = lambda _: None
) -> Collected:
    return query.collect(int(counts.nodes.sum()), plan.partial_node_sums, MAX_COLLECTED_NUMBERS // plan.batches, check)


def moments_by_slice(
    pairs: PairTotals,
    counts_by_draw: Sequence[NodeCounts],
    chances: Chances,
    request: Request,
    plan: Plan,
    shares_covariates: bool = False,
) -> Callable[[Slice], Moments]:
    """One query serves every slice. With `shares_covariates`, each has the whole's covariates in place of its own.

    Only the pairs and nodes that have rows in a slice are summed for it. Those without would add the same
    covariates to every slice, so their part is taken from the whole.
    """
    covariates = request.layout.numbers("pre", *request.layout.tallies) if shares_covariates else []
    pairs = replace(pairs, frame=from_whole(pairs.frame, [f"S{k}" for k in covariates], ["lo", "hi"]))

    @cache
    def summed(tries_plain_squares: bool) -> tuple[MomentsQuery, Collected]:
        query = Query(pairs, chances.arms, covariates, tries_plain_squares)
        return MomentsQuery(query, request, chances, counts_by_draw), collect_cells(query, counts_by_draw[0], plan)

    def attempt(key: Slice, tries_plain_squares: bool) -> Moments:
        moments, cells = summed(tries_plain_squares)
        return moments.read(cells.in_slice(key), counts_by_draw[key if isinstance(key, int) else 0])

    def read(key: Slice) -> Moments:
        try:
            return attempt(key, pairs.is_kept)
        except Cancels:
            return attempt(key, False)

    summed(pairs.is_kept)  # while the pairs are still kept
    whole = read(WHOLE) if covariates else None
    return lambda key: with_covariates(read(key), whole, request.layout) if whole else read(key)
