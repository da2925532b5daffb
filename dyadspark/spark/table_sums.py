"""All that one run sums over one table, pass by pass. Start here to follow the data."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, replace

from dyadspark.moments.counts import ScanCounts
from dyadspark.moments.readouts import ReadoutSums
from dyadspark.spark.ambiguities import refuse_ambiguities
from dyadspark.spark.audit.activity import ActivityQuery
from dyadspark.spark.audit.shares import SharesQuery
from dyadspark.spark.batches import Batches, sum_pairs
from dyadspark.spark.passes.days import DaysQuery, rows_changed
from dyadspark.spark.passes.ends import by_user
from dyadspark.spark.passes.rows import RowsQuery
from dyadspark.spark.passes.together import Work, answer
from dyadspark.spark.rollout import RolloutQuery
from dyadspark.spark.table_scan import Scan
from dyadspark.spec.request import Request


@dataclass(frozen=True, kw_only=True)
class TableSums(ReadoutSums):
    counts: ScanCounts


def sum_table(
    scan: Scan, by_period: Request | None = None, in_rollout: Request | None = None, audits: bool = False
) -> Work[TableSums]:
    """It has at most five passes, however many metrics and read-outs there are."""
    analysis, rows = scan.inputs.analysis, RowsQuery(scan)
    yield [rows]
    scan = rows.scan
    launch = sum_pairs(scan, by_period)
    counts = yield from completed(scan, launch.counts)

    is_checked = audits and (scan.events.spans or analysis.deciding_tallies)
    activity = ActivityQuery(scan, counts, analysis.deciding_tallies) if is_checked else None
    rollout = RolloutQuery(scan, in_rollout, counts.bounds) if in_rollout else None
    yield [*([activity.query] if activity else []), *(rollout.histograms if rollout else [])]

    totals = rollout.totals() if rollout else []
    shares = SharesQuery(totals[0] if totals else by_user(scan), counts) if audits else None
    yield list(dict.fromkeys([*totals, *([shares.query] if shares and shares.query else [])]))

    audit = replace(shares.read() if shares else counts.audit, activity=activity.read() if activity else None)
    sums = TableSums(
        launch.segments, launch.periods, rollout.read() if rollout else None, counts=replace(counts, audit=audit)
    )
    if (rollout or analysis.layout.percentiles) and not scan.inputs.given.changed:  # only its rows can show a change
        yield [recount := DaysQuery(scan)]
        if recount.total != counts.rows:
            raise rows_changed(scan, counts.rows, recount.total)
    return sums


def completed(scan: Scan, counts: ScanCounts) -> Work[ScanCounts]:
    """With the days, and the rows that the plan left out."""
    days = DaysQuery(scan) if scan.plan.subtracted or scan.events.has_recipients or scan.events.spans else None
    yield [days] if days else []
    counts = days.completed(counts) if days else counts
    refuse_ambiguities(scan.inputs.analysis, counts, scan.events, scan.enrolled, scan.plan.lookup)
    return counts


def batches_of(scan: Scan, stack: ExitStack) -> Batches:
    """For work of its own on the pairs. Any rows that it keeps last until the `stack` closes."""
    answer([rows := RowsQuery(scan)], stack)
    return Batches.of(rows.scan)
