"""What the counts say about the data itself: rows that were left out, and days that are missing."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from dyadspark.errors import examples
from dyadspark.moments.counts import AssignmentCounts, Extent, ScanCounts, causes_of_conflicts
from dyadspark.python_names import either
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.diagnostics import (
    Times,
)
from dyadspark.spec.warnings import Notice, warning
from dyadspark.spec.window import DAY

# With fewer rows a day than this, an empty day can be chance.
FEWEST_DAILY_ROWS = 20
# A few testers who had the variant early do CUPED no harm.
MOST_EARLY_EXPOSED = 0.01
MOST_FANNED_OUT = 0.1
MANY_CONFLICTS = 0.02  # as a share of the enrolled units


def assignment_warnings(counts: AssignmentCounts, units: int, rows_since_start: str | None) -> Iterator[Notice]:
    if conflicted := counts.conflicted_units:
        hint = f" {causes_of_conflicts()}" if conflicted > MANY_CONFLICTS * units else ""
        if counts.closed_variant and hint:
            hint = (
                f" Nearly all of them were in {counts.closed_variant!r}, which seems to have been closed, with its "
                'users moved. The recipe "A variant that was closed" reads the others without bias.'
            )
        elif rows_since_start:
            hint = (
                f" For {counts.conflicted_before_window:,} of them the conflict lies before the window, as when "
                "an earlier experiment is in the same log. To leave those rows out, "
                f"{either('set assignments.where:', 'filter that frame by')} {rows_since_start}"
            )
        yield warning("conflicted_units", count=conflicted, hint=hint)
    if counts.null_id:
        yield warning("null_unit", count=counts.null_id)
    if (early := counts.exposed_in_pre_window or 0) > MOST_EARLY_EXPOSED * units:
        yield warning("pre_period_exposed", count=early, units=units)


def row_warnings(analysis: Analysis, counts: ScanCounts) -> Iterator[Notice]:
    faulty_rows = {
        "null_id": counts.dropped_rows["null_id"],
        "null_time": counts.dropped_rows["null_time"],
        "time_unit": counts.dropped_rows["other_unit"],
        "duplicates_differ": counts.differing_copies,
    }
    yield from (warning(code, count=count) for code, count in faulty_rows.items() if count)
    for name in counts.flag_counts:
        yield warning("counts_every_row", metric=name, column=analysis.layout.tallies[name].expression)
    if (share := (counts.extra_recipients or 0) / max(counts.rows, 1)) > MOST_FANNED_OUT:
        yield warning("fanned_out", share=share, how="go to the further recipients of a list")
    elif counts.sent_at_once > MOST_FANNED_OUT:
        yield warning("fanned_out", share=counts.sent_at_once, how="repeat the source and time of another")
    if not counts.enrolled_rows:
        yield warning("no_data")
    if counts.pre_window_rows == 0:
        yield warning("empty_pre_window")
    if gaps := list(_gaps(counts.extents)):
        yield warning("incomplete_data", gaps="; ".join(gaps), daily_rows=_daily_rows(counts.extents))


def describe_extents(extents: Sequence[Extent]) -> dict[str, Times]:
    """The first and the last row's time in each window, with the window's own bounds."""

    def times(extent: Extent) -> Times:
        span = extent.span
        start, end, first, last = (
            None if micros is None else span.text(micros)
            for micros in (span.start, span.end, extent.first, extent.last)
        )
        return {"start": start, "end": end, "first_row": first, "last_row": last, "timezone": span.zone.key}

    return dict(zip(("window", "pre_window"), map(times, extents), strict=False))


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
