"""The scan of the dyads: events in, pairs of units out."""

from __future__ import annotations

from pyspark.sql import DataFrame

from dyadspark.moments.counts import Dropped
from dyadspark.spark.lookup.attach import ENDS, WordPacking, join_packed, join_units
from dyadspark.spark.pairs import dropping
from dyadspark.spark.pairs.key import PairKey
from dyadspark.spark.pairs.totals import PairSums, PairTotals, sum_to_pairs
from dyadspark.spark.plan import Plan
from dyadspark.spark.segments import add_source_segments
from dyadspark.spark.units.enrol import EnrolledUnits
from dyadspark.spec.request import Request

# The reasons that can occur only where the events have this column.
_NEEDS = {Dropped.duplicate: "event_id", Dropped.before_exposure: "time"}


def scan_to_pairs(events: DataFrame, enrolled: EnrolledUnits, request: Request, plan: Plan) -> PairTotals:
    sums = PairSums.of(request, events.columns)
    # Being nondeterministic, `task` also stops Spark from working each row's columns out anew inside the sieve.
    rows, spread_by = (
        (events, None) if plan.precombine else (events.selectExpr("*", "spark_partition_id() AS task"), "task")
    )
    if plan.sieve:
        exempt = " OR ".join([*dropping.faults(rows.columns).values(), dropping.has_null_value(rows.columns)])
        sift = plan.sieve.sift_by_array if plan.sifts_by_array else plan.sieve.sift_by_joins
        rows = sift(rows, enrolled.units, exempt)
    rows = dropping.order_ends(rows)
    if plan.sums_before_lookup:
        pairs = sum_to_pairs(dropping.blank_dropped(rows, spread_by), sums, None, plan.precombine)
        pairs = dropping.blank_dropped(_look_up(pairs, enrolled, request, plan), "spark_partition_id()")
    else:
        if plan.sieve and spread_by:  # ends the stage, so that the loop over all rows stays small
            rows = rows.repartition("lo", "hi", spread_by)
        rows = dropping.blank_dropped(_look_up(rows, enrolled, request, plan), spread_by)
        key = PairKey(enrolled.cells, enrolled.exact_ids if plan.packed_pair_key else None)
        pairs = sum_to_pairs(rows, sums, key, plan.precombine)
    return PairTotals(
        pairs,
        slices=["segment"] if "segments" in events.columns else [],
        attributes=enrolled.attributes,
        totals=list(sums.totals),
        counters=sums.counter_columns(request.layout.capped),
        reasons=[reason for reason in Dropped if _NEEDS.get(reason, "source") in events.columns],
        has_mixed=request.mixed_pairs,
        has_loops=request.self_loops,
    )


def _look_up(frame: DataFrame, enrolled: EnrolledUnits, request: Request, plan: Plan) -> DataFrame:
    """Adds what each end's unit has, and completes `dropped`."""
    for end in ENDS:
        if plan.lookup == "packed":
            frame = join_packed(frame, end, enrolled.units, WordPacking(enrolled.cells), plan.block_words)
        else:
            frame = join_units(frame, end, enrolled.units, broadcast=plan.lookup == "broadcast")
        frame = dropping.mark(frame, {Dropped.unassigned: f"{end}_cell < 0"})
        if plan.subtracted is Dropped.unassigned:
            frame = dropping.leave_out(frame, plan.subtracted)
    if "event_id" in frame.columns:
        frame = dropping.mark_repeats(frame)
    frame = dropping.mark_outside_arms(
        add_source_segments(frame), enrolled.chances.arms, request.self_loops, request.mixed_pairs
    )
    return dropping.leave_out(frame, Dropped.mixed) if plan.subtracted is Dropped.mixed else frame
