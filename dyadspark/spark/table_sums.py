"""All that one run sums over one table, pass by pass. Start here to follow the data."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, replace

from dyadspark.log import log
from dyadspark.moments.counts import ScanCounts
from dyadspark.moments.readouts import ReadoutSums
from dyadspark.spark.ambiguities import refuse_ambiguities
from dyadspark.spark.audience import AudienceQuery
from dyadspark.spark.audit.activity import ActivityQuery
from dyadspark.spark.audit.outside import foresees_audience, is_evident_sample
from dyadspark.spark.audit.shares import SharesQuery
from dyadspark.spark.batches import Batches, LaunchSums, sum_pairs
from dyadspark.spark.passes.days import DaysQuery, rows_changed
from dyadspark.spark.passes.ends import by_user
from dyadspark.spark.passes.rows import RowsQuery
from dyadspark.spark.passes.together import Work, answer
from dyadspark.spark.rollout import RolloutQuery
from dyadspark.spark.segments import TooManyValues
from dyadspark.spark.table_scan import Scan
from dyadspark.spec.request import Needs


@dataclass(frozen=True, kw_only=True)
class TableSums(ReadoutSums):
    counts: ScanCounts


def sum_table(scan: Scan, needs: Needs | None = None, audits: bool = False) -> Work[TableSums]:
    """It has five passes, however many metrics and read-outs there are, and skips those that nothing needs.

    Several tables as one are neither counted nor checked, as each is by itself. They say in `needs` whether their
    users are an audience.
    """
    analysis, rows, needs = scan.inputs.analysis, RowsQuery(scan), needs or Needs(scan.request)
    audits = audits and not analysis.members
    yield [rows]
    scan = rows.scan
    launch = sum_pairs(scan, needs.by_period)
    counts = yield from completed(scan, launch.counts)

    is_checked = audits and (scan.events.spans or analysis.deciding_tallies)
    by_day = ActivityQuery(scan, counts, analysis.deciding_tallies) if is_checked else None
    rollout = RolloutQuery(scan, needs.in_rollout, counts.bounds) if needs.in_rollout else None
    yield [*([by_day.query] if by_day else []), *(rollout.histograms if rollout else [])]
    activity = by_day.read() if by_day else None

    totals = rollout.totals() if rollout else []
    query, is_sure = totals[0] if totals else by_user(scan), analysis.names_audience or bool(analysis.members)
    is_open = counts.dropped_rows["unassigned"] and not is_evident_sample(scan, counts)
    is_likely = is_sure or (is_open and foresees_audience(scan, activity))
    audience = AudienceQuery(query, launch.events, counts.bounds) if needs.audience and is_likely else None
    shares = SharesQuery(query, counts) if audits else None
    totals += [*(audience.queries if audience else []), *([shares.query] if shares and shares.query else [])]
    yield list(dict.fromkeys(totals))

    audit = replace(shares.read() if shares else counts.audit, activity=activity)
    if needs.audience and (is_sure or (audit.outside and audit.outside.why_audience(analysis))):
        launch = yield from _with_audience(scan, launch, audience)
    in_rollout = rollout.read() if rollout else None
    if (rollout or audience or analysis.layout.percentiles) and not (scan.inputs.given.changed or analysis.members):
        yield [recount := DaysQuery(scan)]  # only its rows can show a change
        if recount.total != counts.rows:
            raise rows_changed(scan, counts.rows, recount.total)
    return TableSums(launch.segments, launch.periods, in_rollout, counts=replace(counts, audit=audit))


def _with_audience(scan: Scan, launch: LaunchSums, answered: AudienceQuery | None) -> Work[LaunchSums]:
    if not (audience := answered):
        log.info("The users turned out to be an audience, so the table is read once more for their outside partners")
        audience = AudienceQuery(by_user(scan), launch.events, launch.counts.bounds)
        yield audience.queries
    scan = replace(scan, events=launch.events)
    try:  # the outside partners' rows may have more segments
        parts = audience.read(len(launch.periods))
        if not (pooled := scan.without_rare(parts[0])):
            return audience.added_to(launch, parts)
    except TooManyValues:
        pooled = scan.with_commonest_segments()
    audience = AudienceQuery(by_user(scan), pooled.events, launch.counts.bounds)
    yield audience.queries
    return (yield from _with_audience(scan, replace(launch, events=pooled.events), audience))


def completed(scan: Scan, counts: ScanCounts) -> Work[ScanCounts]:
    """With the days, and the rows that the plan left out."""
    if scan.inputs.analysis.members:
        return counts
    days = DaysQuery(scan) if scan.plan.subtracted or scan.events.has_recipients or scan.events.spans else None
    yield [days] if days else []
    counts = days.completed(counts) if days else counts
    refuse_ambiguities(scan.inputs.analysis, counts, scan.events, scan.enrolled, scan.plan.lookup)
    return counts


def batches_of(scan: Scan, stack: ExitStack) -> Batches:
    """For work of its own on the pairs. Any rows that it keeps last until the `stack` closes."""
    answer([rows := RowsQuery(scan)], stack)
    return Batches.of(rows.scan)
