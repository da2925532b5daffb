"""The Spark producer of Moments: one query over the pairs, and a few more for the explanations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from dyadspark.inputs.events import PERIOD, WHOLE
from dyadspark.log import log
from dyadspark.moments.counts import NodeCounts, ScanCounts
from dyadspark.moments.periods import with_covariates
from dyadspark.moments.rollout import RolloutSums
from dyadspark.moments.sums import Moments, sum_by
from dyadspark.spark.pairs.totals import PairTotals
from dyadspark.spark.plan import Plan
from dyadspark.spark.segments import MAX_VALUES, TooManyValues, most_values, segment_name
from dyadspark.spark.sql import MAX_COLLECTED_NUMBERS, Collected
from dyadspark.spark.sums.beyond_pair import collect_beyond
from dyadspark.spark.sums.moments import MomentsQuery
from dyadspark.spark.sums.query import Query
from dyadspark.spark.sums.roles import collect_roles
from dyadspark.spark.sums.rows import ScanCountsQuery
from dyadspark.spark.sums.scatter import Cancels
from dyadspark.spark.sums.stages import from_whole
from dyadspark.spark.sums.term import ONE, Term
from dyadspark.spark.units.count import Chances
from dyadspark.spark.units.enrol import EnrolledUnits
from dyadspark.spec.layout import Layout
from dyadspark.spec.request import Request


def collect_moments(
    pairs: PairTotals, enrolled: EnrolledUnits, request: Request, plan: Plan, segments: Mapping[int, str]
) -> tuple[dict[str | None, Moments], ScanCounts]:
    """Moments for the whole (under None) and for each segment, and where the rows went."""
    counts, chances, pairs = enrolled.node_counts, enrolled.chances, pairs.without_periods()

    def summed(query: Query) -> tuple[dict[str | None, Moments], ScanCounts]:
        moments, rows = MomentsQuery(query, request, chances, [counts]), ScanCountsQuery(query, request.layout)
        cells = _collect(query, counts, plan, bool(segments))
        by_segment = {
            segment_name(key, segments): moments.read(cells.in_segment(key), counts)
            for key in sorted({WHOLE, *cells.segments})
            if key == WHOLE or rows.window_rows(cells.where((cells.segments == key) & (cells["cell"] >= 0)))
        }
        return by_segment, rows.read(cells.in_segment(WHOLE), counts)

    try:  # a second try is cheap only from kept pairs
        by_segment, scan_counts = summed(Query(pairs, chances.arms, tries_plain_squares=pairs.is_kept))
    except Cancels:
        log.info("A metric varies little beside its size, so its spread is summed again, in a slower way")
        by_segment, scan_counts = summed(Query(pairs, chances.arms))
    if request.roles:
        roles = collect_roles(pairs, counts, request.layout.core, plan.partial_node_sums)
        by_segment[None] = replace(by_segment[None], roles=roles)
    if request.beyond_pair:
        beyond = collect_beyond(pairs, counts, len(request.layout.tallies), plan.partial_node_sums)
        by_segment[None] = replace(by_segment[None], beyond=beyond)
    return by_segment, scan_counts


def collect_periods(
    pairs: PairTotals, enrolled: EnrolledUnits, request: Request, plan: Plan, count: int
) -> list[Moments]:
    """Moments for each period of the timeline, with the whole pre-period as its covariates.

    Only the pairs and nodes that have rows in a period are summed for it. Those without would add the same
    covariates to every period, so their part is taken from the whole.
    """
    layout, counts = request.layout, enrolled.node_counts
    covariates = range(len(layout.tallies), layout.width)
    frame = pairs.frame.where(
        f"dropped = 0 AND (startswith(segment, '{PERIOD}') OR (segment = '' AND {bool(covariates)}))"
    )
    frame = from_whole(frame, [f"S{k}" for k in covariates], "lo, hi")
    query = Query(replace(pairs, frame=frame), enrolled.chances.arms, covariates)
    moments = MomentsQuery(query, request, enrolled.chances, [counts])
    cells = _collect(query, counts, plan)
    periods = [moments.read(cells.in_segment(f"{PERIOD}{index}"), counts) for index in range(count)]
    whole = moments.read(cells.in_segment(WHOLE), counts)
    return [with_covariates(period, whole, layout) for period in periods] if covariates else periods


def collect_draws(
    pairs: PairTotals, counts_by_draw: Sequence[NodeCounts], chances: Chances, request: Request, plan: Plan
) -> list[Moments]:
    """Moments for each `draw` of the assignment, all in one pass."""
    query = Query(pairs, chances.arms)
    moments = MomentsQuery(query, request, chances, counts_by_draw)
    cells = _collect(query, counts_by_draw[0], plan)
    return [moments.read(cells.where(cells["draw"] == draw), counts) for draw, counts in enumerate(counts_by_draw)]


def collect_rollout(
    loops: PairTotals, counts_by_draw: Sequence[NodeCounts], chances: Chances, request: Request, plan: Plan
) -> list[RolloutSums]:
    """For each `draw` of an A/A test, or else for the one real assignment."""
    query = Query(loops, chances.arms)
    moments = MomentsQuery(query, request, chances, counts_by_draw)
    counters = [query.over_pairs(Term.of(name)) for name in ("rows", "with_control")]
    cells, sums = _collect(query, counts_by_draw[0], plan), []
    for draw, counts in enumerate(counts_by_draw):
        own = cells.where(cells["draw"] == draw) if loops.slices else cells
        rows = sum_by(own.whole("cell") % chances.arms, own[counters], chances.arms)
        sums.append(RolloutSums(moments.read(own, counts), *rows.T))
    return sums


def count_pairs(pairs: PairTotals, counts: NodeCounts, layout: Layout, plan: Plan) -> tuple[int, ScanCounts]:
    """How many pairs and self-loops were kept, and where the rows went."""
    query = Query(pairs, len(counts.nodes))
    rows, kept = ScanCountsQuery(query, layout), query.over_pairs(ONE, "dropped = 0")
    cells = _collect(query, counts, plan)
    return round(cells[kept].sum()), rows.read(cells, counts)


def _collect(query: Query, counts: NodeCounts, plan: Plan, has_segments: bool = False) -> Collected:
    def check(cells: Collected) -> None:
        if has_segments and most_values(cells.segments) > MAX_VALUES:
            raise TooManyValues

    return query.collect(int(counts.nodes.sum()), plan.partial_node_sums, MAX_COLLECTED_NUMBERS // plan.batches, check)
