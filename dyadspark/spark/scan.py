"""The scan of the dyads: events in, pairs of units out."""

from __future__ import annotations

from pyspark.sql import DataFrame

from dyadspark.spark.lookup.attach import WordPacking, join_packed, join_units
from dyadspark.spark.lookup.sieve import sift
from dyadspark.spark.pairs.dropping import blank_dropped, mark_dropped, order_ends
from dyadspark.spark.pairs.key import PairKey
from dyadspark.spark.pairs.totals import Pairs, PairSums, sum_to_pairs
from dyadspark.spark.plan import Plan
from dyadspark.spark.units.enrol import EnrolledUnits
from dyadspark.spec.analysis import Request


def scan_to_pairs(events: DataFrame, enrolled: EnrolledUnits, request: Request, plan: Plan) -> Pairs:
    sums = PairSums.of(request, events.columns)
    rows = order_ends(sift(events, enrolled.units, plan.sieve_words) if plan.sieve_words else events)
    if plan.lookup == "shuffle":
        # Pairs are fewer than rows, and a hub has at most one with each partner.
        pairs = sum_to_pairs(blank_dropped(rows, spread=not plan.precombine), sums, None, plan.precombine)
        pairs = blank_dropped(_look_up(pairs, enrolled, request, plan), spread=True)
    else:
        rows = blank_dropped(_look_up(rows, enrolled, request, plan), spread=not plan.precombine)
        key = PairKey(enrolled.cells, enrolled.exact_ids if plan.packed_pair_key else None)
        pairs = sum_to_pairs(rows, sums, key, plan.precombine)
    return Pairs(
        pairs,
        slices=["segment"] if "segments" in events.columns else [],
        attributes=enrolled.attributes,
        totals=list(sums.totals),
        counters=sums.counter_columns(request.layout.capped),
        has_mixed=request.mixed_pairs,
        has_loops=request.self_loops,
    )


def _look_up(frame: DataFrame, enrolled: EnrolledUnits, request: Request, plan: Plan) -> DataFrame:
    if plan.lookup == "packed":
        flat_ids = enrolled.exact_ids if plan.flat_array else None
        frame = join_packed(frame, enrolled.units, WordPacking(enrolled.cells), flat_ids)
    else:
        frame = join_units(frame, enrolled.units, broadcast=plan.lookup == "broadcast")
    return mark_dropped(frame, enrolled.chances.arms, request.self_loops, request.mixed_pairs)
