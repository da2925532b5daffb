"""The scan of the dyads: events in, pairs of units out."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from pyspark.sql import DataFrame

from dyadspark.inputs.events import Events
from dyadspark.moments.counts import Dropped, Uncounted
from dyadspark.spark.lookup.attach import ENDS, look_up
from dyadspark.spark.pairs import dropping
from dyadspark.spark.pairs.clocks import Clocks
from dyadspark.spark.pairs.totals import PairSums, PairTotals, sum_to_pairs
from dyadspark.spark.plan import Plan
from dyadspark.spark.segments import user_segment_keys
from dyadspark.spark.sql import aliased, project
from dyadspark.spark.units.enrol import EnrolledUnits
from dyadspark.spec.request import Request


def scan_to_pairs(events: Events, enrolled: EnrolledUnits, request: Request, plan: Plan) -> PairTotals:
    possible = {
        Uncounted.before_enrolment: "since" in enrolled.times,
        Uncounted.before_exposure: "exposed_at" in enrolled.times,
        Uncounted.after_within: request.within,
    }
    uncounted = [reason for reason, can_occur in possible.items() if can_occur]
    sums = PairSums(request, events, uncounted, has_counters=not request.percentiles)
    has_null, of_ends = dropping.has_null_value(events), ["cell", *enrolled.attributes]
    sieve = None if events.are_sifted else plan.sieve
    if sieve:
        sift = partial(sieve.sift, ends=events.ends, exempt=events.is_irregular, units=enrolled.units)
        rows = events.of_rows(events.candidates, sift)
    else:
        rows = events.of_rows(events.candidates)
    spread_by = None if plan.partial_sums else "task"
    rows = rows.selectExpr("*", "spark_partition_id() AS task") if spread_by else rows
    rows = dropping.order_ends(rows)

    def aged(rows: DataFrame) -> DataFrame:
        return project(rows, ["*"], Clocks(events, enrolled.times).ages) if request.layout.horizons else rows

    if plan.sums_before_lookup:
        rows = dropping.blank_dropped(aged(rows), spread_by, events=events)
        pairs = sum_to_pairs(rows, events, sums, plan.partial_sums)
        pairs = _look_up(pairs, events, enrolled, request, plan, sums.has_null_value)
        pairs = dropping.blank_dropped(pairs, "spark_partition_id()", of_ends)
    else:
        if sieve and spread_by:  # ends the stage, so that the loop over all rows stays small
            rows = rows.repartition("lo", "hi", spread_by)
        rows = _look_up(rows, events, enrolled, request, plan, has_null)
        if by_user := user_segment_keys(enrolled.segments, request.segments_by, request.replies_by_user):
            rows, events = rows.selectExpr("*", *aliased(by_user)), replace(events, slices=[*events.slices, *by_user])
        rows = dropping.blank_dropped(aged(rows), spread_by, of_ends, events)
        pairs = sum_to_pairs(rows, events, sums, plan.partial_sums, of_ends)
    return PairTotals(
        pairs,
        slices=(["segment"] if events.slices else []) + (["value"] if sums.by_value else []),
        attributes=enrolled.attributes,
        totals=list(sums.totals),
        counters=list(sums.counters),
        reasons=[*(reason for reason in Dropped if events.has_event_id or reason is not Dropped.duplicate), *uncounted],
        has_mixed=request.mixed_pairs,
        has_loops=request.self_loops,
    )


def _look_up(
    frame: DataFrame, events: Events, enrolled: EnrolledUnits, request: Request, plan: Plan, has_null_value: str
) -> DataFrame:
    """Adds what each end's unit has, and completes `dropped`. The frame may have rows or pairs."""

    def mark(frame: DataFrame, reason: Dropped, condition: str) -> DataFrame:
        frame = dropping.mark(frame, reason, condition)
        return frame.where(f"dropped != {reason.value} OR {has_null_value}") if plan.subtracted is reason else frame

    for end in ENDS:
        frame = mark(look_up(frame, end, enrolled, plan.lookup), Dropped.unassigned, f"{end}_cell < 0")
    if events.has_event_id:
        frame = dropping.mark_repeats(frame, events)
    if not request.self_loops:
        frame = mark(frame, Dropped.self_loop, "lo = hi")
    if enrolled.times:
        why = dropping.why_uncounted(Clocks(events, enrolled.times), request.within)
        frame = frame.selectExpr("*", f"if(dropped > 0, 0, {why}) AS uncounted")
    if not request.mixed_pairs:
        frame = mark(frame, Dropped.mixed, f"lo_cell % {enrolled.chances.arms} != hi_cell % {enrolled.chances.arms}")
    return frame
