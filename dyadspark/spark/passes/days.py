"""A narrow pass over a table, which only counts its rows by day."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from pyspark.sql import Row

from dyadspark.errors import InputChanged
from dyadspark.inputs.events import Events
from dyadspark.inputs.times import MICROS_PER_DAY, day_start
from dyadspark.moments.counts import MOST_DAYS, Dropped, Extent, ScanCounts
from dyadspark.spark.sql import aggregate, aliased, project
from dyadspark.spec.window import Span


def complete_counts(scanned: ScanCounts, events: Events, subtracted: Dropped | None) -> ScanCounts:
    """Adds the days, the rows that the scan left out, and those that came from lists. It reads only the time."""
    if not (subtracted or events.has_recipients or events.spans):
        return scanned
    sums = {"total": "count(1)", "extra": "count_if(extra_recipient)" if events.has_recipients else "0"}
    rows, keys = events.only(()).of_rows(events.all_rows), {}
    if events.spans:
        sums |= {"first": "min(time)", "last": "max(time)"}
        place = "if(pre, 1, 0)" if events.has_pre else "0"
        keys = {"span": f"if(undated OR other_unit, -1, {place})"}
        days = [day_of(span) for span in events.spans]
        keys["day"] = f"if(pre, {days[1]}, {days[0]})" if events.has_pre else days[0]
    found = aggregate(project(rows, ["*"], keys), list(keys), aliased(sums)).collect()
    total = sum(row["total"] for row in found)
    left_out = total - scanned.rows
    if left_out < 0 or (left_out and not subtracted):
        raise InputChanged(
            f"a table changed during the run: one pass found {scanned.rows:,} rows and the next {total:,}. "
            "Name a snapshot or a closed window, and use no unseeded rand() or limit."
        )
    dropped = dict(scanned.dropped_rows)
    if subtracted:
        dropped[subtracted.name] += left_out
    return replace(
        scanned,
        dropped_rows=dropped,
        extents=[_extent(span, [row for row in found if row["span"] == k]) for k, span in enumerate(events.spans)],
        extra_recipients=sum(row["extra"] for row in found) if events.has_recipients else None,
        enrolled_rows=scanned.enrolled_rows + left_out * (subtracted is Dropped.mixed),
    )


def day_of(span: Span) -> str:
    first = span.start if span.start is not None else (span.end or 0) - MOST_DAYS * MICROS_PER_DAY
    is_near = f"time >= {first}L AND time < {first + MOST_DAYS * MICROS_PER_DAY}L"
    return f"if({is_near}, {day_start('time', span.zone.key)}, NULL)"


def _extent(span: Span, groups: Sequence[Row]) -> Extent:
    first, last = (pick((row[name] for row in groups), default=None) for pick, name in ((min, "first"), (max, "last")))
    days = {row["day"]: row["total"] for row in groups if row["day"] is not None}
    return Extent(span, first, last, dict(sorted(days.items())))
