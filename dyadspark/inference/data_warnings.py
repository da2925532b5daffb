"""What the counts say about the data itself: rows that were left out, and days that are missing."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from dyadspark.errors import examples
from dyadspark.inference.warning import warning
from dyadspark.moments.counts import AssignmentCounts, Extent, ScanCounts, causes_of_conflicts
from dyadspark.python_names import either
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.window import DAY

# With fewer rows a day than this, an empty day can be chance.
FEWEST_DAILY_ROWS = 20
# A few testers who had the variant early do CUPED no harm.
MOST_EARLY_EXPOSED = 0.01
MANY_CONFLICTS = 0.02  # as a share of the enrolled units
Json = dict[str, Any]


def assignment_warnings(counts: AssignmentCounts, units: int, rows_since_start: str | None) -> Iterator[Json]:
    if conflicted := counts.conflicted_units:
        message = f"{conflicted:,} users are in two variants. They were left out, with their rows."
        if rows_since_start:
            message += (
                f" For {counts.conflicted_before_window:,} of them the conflict lies before the window, as when "
                "an earlier experiment is in the same log. To leave those rows out, "
                f"{either('set assignments.where:', 'filter that frame by')} {rows_since_start}"
            )
        elif conflicted > MANY_CONFLICTS * units:
            message += f" {causes_of_conflicts()}"
        yield warning("conflicted_units", message)
    if counts.null_id:
        yield warning("null_unit", f"{counts.null_id:,} rows of the assignments have no user id. They were left out.")
    if (early := counts.exposed_in_pre_window or 0) > MOST_EARLY_EXPOSED * units:
        yield warning(
            "pre_period_exposed",
            f"{early:,} of {units:,} users were exposed before the pre-period ended. Their pre-period already has the "
            "effect in it, so CUPED subtracts some or all of it. Move pre_window to before the first exposures.",
        )


def row_warnings(analysis: Analysis, counts: ScanCounts) -> Iterator[Json]:
    for code, what in (("null_id", "an id missing"), ("null_time", "no time")):
        if count := counts.dropped_rows[code]:
            yield warning(code, f"{count:,} rows have {what}. They were left out.")
    if misplaced := counts.dropped_rows["other_unit"]:
        yield warning(
            "time_unit",
            f"{misplaced:,} rows have a time that is outside the windows, but would be inside in another unit than "
            "time_unit. They were left out. Give time as an expression that brings all to one unit, "
            "such as if(ts > 1e11, ts / 1000, ts).",
        )
    if differing := counts.differing_copies:
        yield warning(
            "duplicates_differ",
            f"Rows that share an event_id with an earlier row, but have other values: {differing:,}. Only the earliest "
            "counts. If these are events of their own, such as refunds, add what tells them apart to event_id.",
        )
    for name in counts.flag_counts:
        text = analysis.layout.additive[name].expression
        yield warning(
            "counts_every_row",
            f"{name!r} counts every row in which {text} is not null, also where it is 0 or no. "
            f"To count where it is set, write a condition such as {text} = 1.",
            metric=name,
        )
    if not counts.enrolled_rows:
        yield warning("no_data", "No row in the window is between enrolled users.")
    if counts.pre_window_rows == 0:
        yield warning("empty_pre_window", "No row falls in the pre-period, so CUPED changes nothing.")
    if gaps := list(_gaps(counts.extents)):
        yield warning(
            "incomplete_data",
            f"Data seems to be missing: {'; '.join(gaps)}. "
            f"The table usually has {_daily_rows(counts.extents):,.0f} rows a day. "
            "Check that it has loaded and that the window is over, or move the window.",
        )


def describe_extents(extents: Sequence[Extent]) -> Json:
    """The first and the last row's time in each window, with the window's own bounds."""
    return {
        name: {
            key: None if micros is None else extent.span.text(micros)
            for key, micros in (
                ("start", extent.span.start),
                ("end", extent.span.end),
                ("first_row", extent.first),
                ("last_row", extent.last),
            )
        }
        | {"timezone": extent.span.zone.key}
        for name, extent in zip(("window", "pre_window"), extents, strict=False)
    }


def _gaps(extents: Sequence[Extent]) -> Iterator[str]:
    if _daily_rows(extents) < FEWEST_DAILY_ROWS:
        return
    for name, extent in zip(("window", "pre-period"), extents, strict=False):
        span, first, last = extent.span, extent.first, extent.last
        if first is None or last is None:  # another warning says that it is empty
            continue
        if span.start is not None and first >= span.after(span.start, DAY):
            yield f"the {name} starts at {span.text(span.start)}, but its first row is from {span.text(first)}"
        if span.end is not None and last < span.after(span.end, -DAY):
            yield f"the {name} runs until {span.text(span.end)}, but its last row is from {span.text(last)}"
        if inside := [span.text(day) for day in extent.empty_days if first < day < last]:
            yield f"there is no row on {examples(inside)}"


def _daily_rows(extents: Sequence[Extent]) -> float:
    """Over the days that have any, in the window that has most."""
    rates = [0.0]
    for extent in extents:
        if extent.first is not None and extent.last is not None:
            empty = sum(extent.first < day < extent.last for day in extent.empty_days)
            rates.append(extent.rows / max((extent.last - extent.first) // 86_400_000_000 + 1 - empty, 1))
    return max(rates)
