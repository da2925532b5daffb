"""A second, narrow pass over the dyads, which only counts. It reads no column but the time."""

from __future__ import annotations

from dataclasses import replace

from dyadspark.errors import InputError
from dyadspark.inputs.events import Events
from dyadspark.moments.counts import Dropped, ScanCounts
from dyadspark.spark.extent import ExtentSums
from dyadspark.spark.sql import aliased


def complete_counts(scanned: ScanCounts, events: Events, subtracted: Dropped | None) -> ScanCounts:
    """Adds the rows that the scan left out, and those that came from lists of recipients."""
    has_lists = events.has_recipients
    if not (subtracted or has_lists):
        return scanned
    extent = ExtentSums(events)
    sums = {"total": "count(1)", "extra": "count_if(extra_recipient)" if has_lists else "0"}
    sums |= {name: f"{function}({term})" for name, (function, term) in extent.aggregates.items() if subtracted}
    found = events.only(()).of_rows(events.all_rows).selectExpr(*aliased(sums)).collect()[0].asDict()
    total, extra = found["total"], found["extra"]
    left_out = total - scanned.rows
    if left_out < 0 or (left_out and not subtracted):
        raise InputError(
            f"the dyads changed during the run: one pass found {scanned.rows:,} rows and the next {total:,}. "
            "Name a snapshot or a closed window, and use no unseeded rand() or limit."
        )
    dropped = dict(scanned.dropped_rows)
    if subtracted:
        dropped[subtracted.name] += left_out
    return replace(
        scanned,
        dropped_rows=dropped,
        extents=extent.read(found) if subtracted else scanned.extents,
        extra_recipients=extra if has_lists else None,
        enrolled_rows=scanned.enrolled_rows + left_out * (subtracted is Dropped.mixed),
    )
