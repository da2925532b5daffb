"""The Spark producer of Moments: one query over the pairs, and a few more for the explanations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dyadspark.inputs.events import PERIOD, WHOLE
from dyadspark.log import log
from dyadspark.moments.counts import NodeCounts, ScanCounts
from dyadspark.moments.rollout import RolloutSums
from dyadspark.moments.sums import Moments, sum_by
from dyadspark.spark.pairs.totals import PairField, PairTotals
from dyadspark.spark.plan import Plan
from dyadspark.spark.segments import limit_values
from dyadspark.spark.sql import Slice, project
from dyadspark.spark.sums.beyond_pair import collect_beyond
from dyadspark.spark.sums.moments import MomentsQuery, collect_cells, moments_by_slice
from dyadspark.spark.sums.percentiles import percentiles_by_slice
from dyadspark.spark.sums.query import Query
from dyadspark.spark.sums.roles import collect_roles
from dyadspark.spark.sums.rows import ScanCountsQuery
from dyadspark.spark.sums.scatter import Cancels
from dyadspark.spark.sums.term import ONE, Term
from dyadspark.spark.units.count import Chances
from dyadspark.spark.units.enrol import EnrolledUnits
from dyadspark.spec.layout import MEMBERS, Layout
from dyadspark.spec.request import Request


def collect_moments(
    pairs: PairTotals, enrolled: EnrolledUnits, request: Request, plan: Plan
) -> tuple[dict[str, Moments], ScanCounts]:
    """Moments for the whole and for each segment, by their keys, and where the rows went."""
    counts, chances, pairs = enrolled.node_counts, enrolled.chances, pairs.without_periods()

    def summed(query: Query) -> tuple[dict[str, Moments], ScanCounts]:
        moments, rows = MomentsQuery(query, request, chances, [counts]), ScanCountsQuery(query, request.layout)
        cells = collect_cells(query, counts, plan, lambda cells: limit_values(cells.segments))
        by_segment = {
            key: moments.read(cells.in_slice(key), counts)
            for key in sorted({WHOLE, *cells.segments})
            if key == WHOLE or rows.window_rows(cells.where((cells.segments == key) & (cells["cell"] >= 0)))
        }
        return by_segment, rows.read(cells.in_slice(WHOLE), counts)

    try:  # a second try is cheap only from kept pairs
        by_segment, scan_counts = summed(Query(pairs, chances.arms, tries_plain_squares=pairs.is_kept))
    except Cancels:
        log.info("A metric varies little beside its size, so its spread is summed again, in a slower way")
        by_segment, scan_counts = summed(Query(pairs, chances.arms))
    if request.roles:
        roles = collect_roles(pairs, counts, request.layout.core, plan.partial_node_sums)
        by_segment[WHOLE] = replace(by_segment[WHOLE], roles=roles)
    if request.beyond_pair:
        beyond = collect_beyond(pairs, counts, len(request.layout.tallies), plan.partial_node_sums)
        by_segment[WHOLE] = replace(by_segment[WHOLE], beyond=beyond)
    if segments := by_segment.keys() - {WHOLE}:
        found = _beside_whole(pairs, enrolled, request, plan)
        by_segment |= {key: replace(by_segment[key], beside_whole=found(key)) for key in segments}
    return by_segment, scan_counts


def _beside_whole(
    pairs: PairTotals, enrolled: EnrolledUnits, request: Request, plan: Plan
) -> Callable[[Slice], Moments]:
    layout, totals = request.layout, {}
    for (_, tally), k in layout.beside_whole.columns.items():
        totals[PairField("S", k)] = f"S{layout.uncapped(tally) if tally else layout.columns[MEMBERS]}"
    frame = project(pairs.frame.where("dropped = 0"), [*pairs.keys, "link"], {str(k): sql for k, sql in totals.items()})
    pairs, request = (
        replace(pairs, frame=frame, totals=list(totals), counters=[]),
        request.for_lead(layout.beside_whole),
    )
    return moments_by_slice(pairs, [enrolled.node_counts], enrolled.chances, request, plan, shares_covariates=True)


def collect_periods(
    pairs: PairTotals, enrolled: EnrolledUnits, request: Request, plan: Plan, count: int
) -> dict[str, Moments]:
    """Moments for each period of the timeline, with the whole pre-period as its covariates."""
    is_needed = f"startswith(segment, '{PERIOD}') OR (segment = '' AND {request.layout.has_covariates})"
    pairs = replace(pairs, frame=pairs.frame.where(f"dropped = 0 AND ({is_needed})"))
    found = moments_by_slice(pairs, [enrolled.node_counts], enrolled.chances, request, plan, shares_covariates=True)
    return {key: found(key) for key in (f"{PERIOD}{index}" for index in range(count))}


def collect_draws(
    pairs: PairTotals, counts_by_draw: Sequence[NodeCounts], chances: Chances, request: Request, plan: Plan
) -> list[Moments]:
    """Moments for each `draw` of the assignment, all in one pass."""
    by_slice = percentiles_by_slice if request.percentiles else moments_by_slice
    return list(map(by_slice(pairs, counts_by_draw, chances, request, plan), range(len(counts_by_draw))))


def collect_rollout(
    loops: PairTotals, counts_by_draw: Sequence[NodeCounts], chances: Chances, request: Request, plan: Plan
) -> list[RolloutSums]:
    """For each `draw` of an A/A test, or else for the one real assignment."""
    if request.percentiles:  # the rows are counted beside the totals
        no_rows = np.zeros(chances.arms)
        return [
            RolloutSums(each, no_rows, no_rows) for each in collect_draws(loops, counts_by_draw, chances, request, plan)
        ]
    query = Query(loops, chances.arms)
    moments = MomentsQuery(query, request, chances, counts_by_draw)
    counters = [query.over_pairs(Term.of(name)) for name in ("rows", "with_control")]
    cells, sums = collect_cells(query, counts_by_draw[0], plan), []
    for draw, counts in enumerate(counts_by_draw):
        own = cells.in_slice(draw)
        rows = sum_by(own.whole("cell") % chances.arms, own[counters], chances.arms)
        sums.append(RolloutSums(moments.read(own, counts), *rows.T))
    return sums


def count_pairs(pairs: PairTotals, counts: NodeCounts, layout: Layout, plan: Plan) -> tuple[int, ScanCounts]:
    """How many pairs and self-loops were kept, and where the rows went."""
    query = Query(pairs, len(counts.nodes))
    rows, kept = ScanCountsQuery(query, layout), query.over_pairs(ONE, "dropped = 0")
    cells = collect_cells(query, counts, plan)
    return round(cells[kept].sum()), rows.read(cells, counts)
