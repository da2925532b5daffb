"""A narrow pass over a table, which only counts its rows by day. It reads the time, and what a filter needs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

from pyspark.sql import Column, Row
from pyspark.sql import functions as F

from dyadspark.errors import InputChanged
from dyadspark.inputs.fields import any_of
from dyadspark.inputs.resolve import for_each_recipient
from dyadspark.inputs.times import MICROS_PER_DAY, day_start
from dyadspark.moments.counts import MOST_DAYS, Dropped, Extent, ScanCounts
from dyadspark.spark.snapshot import changed_during_run
from dyadspark.spark.sql import aggregate, aliased
from dyadspark.spark.table_scan import Scan
from dyadspark.spec.window import Span

# Where a row lies, as one run sees it. Each run has two bits of a long for that.
ELSEWHERE, WINDOW, PRE_PERIOD, NO_TIME = range(4)
MOST_RUNS = 31


@dataclass(eq=False)
class DaysQuery:
    scan: Scan
    groups: list[tuple[int, Row]] = field(init=False)  # the answer: each with where its rows lie

    @property
    def kind(self) -> Hashable:
        events = self.scan.events
        return self.scan.table_key, bool(events.spans) and events.meanings["time"]

    @classmethod
    def answer(cls, queries: Sequence[DaysQuery], stack: ExitStack) -> None:
        distinct = {query._meaning: query for query in queries}
        if len(distinct) > MOST_RUNS:
            cls.answer(queries[: len(queries) // 2], stack)
            cls.answer(queries[len(queries) // 2 :], stack)
            return
        scan, events = queries[0].scan, queries[0].scan.events
        scan.announce("its days", len(queries))
        rows = for_each_recipient(scan.origin.frame, events.recipients)
        rows = rows.where(any_of([query._is_needed for query in distinct.values()]))
        places = sum(query._place(len(distinct) == 1) * 4**k for k, query in enumerate(distinct.values()))
        columns = {name: events.columns[name] for name in ("time", "extra_recipient") if name in events.columns}
        rows = rows.select(F.lit(places).alias("places"), *(column.alias(name) for name, column in columns.items()))
        sums = {"total": "count(1)", "extra": "count_if(extra_recipient)" if events.has_recipients else "0"}
        if firsts := [first_day(span) for query in queries for span in query.scan.events.spans]:
            sums |= {"first": "min(time)", "last": "max(time)"}
            rows = rows.selectExpr("*", f"{day_of(events.zone, f'{min(firsts)}L', f'{max(firsts)}L')} AS day")
        found = aggregate(rows, ["places", "day"] if firsts else ["places"], aliased(sums)).collect()
        for query in queries:
            shift = 2 * list(distinct).index(query._meaning)
            query.groups = [(place, row) for row in found if (place := row["places"] >> shift & 3)]

    @property
    def _meaning(self) -> Hashable:
        return self.scan.events.meanings["in_windows"], self.scan.origin.where

    @property
    def _is_needed(self) -> Column:
        return self.scan.origin.where_also(self.scan.events.in_windows)

    def _place(self, is_filtered: bool) -> Column:
        columns = self.scan.events.columns
        place = F.when(columns["undated"] | columns["other_unit"], NO_TIME)
        place = (place.when(columns["pre"], PRE_PERIOD) if "pre" in columns else place).otherwise(WINDOW)
        return (place if is_filtered else F.when(self._is_needed, place).otherwise(ELSEWHERE)).cast("long")

    @property
    def total(self) -> int:
        return sum(row["total"] for _, row in self.groups)

    def completed(self, scanned: ScanCounts) -> ScanCounts:
        """Adds the days, the rows that the scan left out, and those that came from lists."""
        events, subtracted = self.scan.events, self.scan.plan.subtracted
        left_out, dropped = self.total - scanned.rows, dict(scanned.dropped_rows)
        if left_out < 0 or (left_out and not subtracted):
            raise rows_changed(self.scan, scanned.rows, self.total)
        if subtracted:
            dropped[subtracted.name] += left_out
        return replace(
            scanned,
            dropped_rows=dropped,
            extents=[self._extent(span, place) for place, span in enumerate(events.spans, WINDOW)],
            extra_recipients=sum(row["extra"] for _, row in self.groups) if events.has_recipients else None,
            enrolled_rows=scanned.enrolled_rows + (left_out if subtracted is Dropped.mixed else 0),
        )

    def _extent(self, span: Span, place: int) -> Extent:
        own, days = [row for where, row in self.groups if where == place], Counter[int]()
        for row in own:
            if first_day(span) <= row["first"] < first_day(span) + MOST_DAYS * MICROS_PER_DAY:
                days[row["day"]] += row["total"]
        first, last = (pick((row[name] for row in own), default=None) for pick, name in ((min, "first"), (max, "last")))
        return Extent(span, first, last, dict(sorted(days.items())))


def rows_changed(scan: Scan, before: int, now: int) -> InputChanged:
    return changed_during_run(scan.inputs.analysis.table_name, f"one pass found {before:,} rows and another {now:,}")


def first_day(span: Span) -> int:
    """Only so many days are counted apart."""
    return span.start if span.start is not None else (span.end or 0) - MOST_DAYS * MICROS_PER_DAY


def day_of(zone: str, least_first: str, most_first: str) -> str:
    """SQL for the start of a row's day, which is null unless it is near the spans that have those first days."""
    is_near = f"time >= {least_first} AND time < {most_first} + {MOST_DAYS * MICROS_PER_DAY}L"
    return f"if({is_near}, {day_start('time', zone)}, NULL)"
