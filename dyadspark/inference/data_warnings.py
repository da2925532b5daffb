"""What the counts say about the data itself, such as rows that were left out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from dyadspark.inference.days import missing_data
from dyadspark.moments.counts import AssignmentCounts, Extent, ScanCounts, causes_of_conflicts
from dyadspark.python_names import either
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.diagnostics import Times
from dyadspark.spec.warnings import Notice, warning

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


def row_warnings(analysis: Analysis, counts: ScanCounts) -> Iterator[Notice]:
    faulty_rows = {
        "null_id": counts.dropped_rows["null_id"],
        "null_time": counts.dropped_rows["null_time"],
        "time_unit": counts.dropped_rows["other_unit"],
        "duplicates_differ": counts.differing_copies,
    }
    yield from (warning(code, count=count) for code, count in faulty_rows.items() if count)
    if (share := (counts.extra_recipients or 0) / max(counts.rows, 1)) > MOST_FANNED_OUT:
        yield warning("fanned_out", share=share, how="go to the further recipients of a list")
    elif counts.sent_at_once > MOST_FANNED_OUT:
        yield warning("fanned_out", share=counts.sent_at_once, how="repeat the source and time of another")
    if not counts.enrolled_rows:
        yield warning("no_data")
    if counts.pre_window_rows == 0:
        yield warning("empty_pre_window")
    yield from missing_data(counts.extents)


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
