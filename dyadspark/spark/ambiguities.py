"""Refusing a job whose meaning the scan has shown to be unclear."""

from __future__ import annotations

from collections.abc import Iterator

from pyspark.sql import functions as F

from dyadspark.errors import InputError, fault
from dyadspark.inputs.events import Events
from dyadspark.moments.counts import LONGEST_RETRY, ScanCounts
from dyadspark.python_names import set_to
from dyadspark.redact import only_in_terminal
from dyadspark.spark.lookup.attach import ENDS, look_up
from dyadspark.spark.pairs.dropping import order_ends
from dyadspark.spark.sql import aggregate
from dyadspark.spark.units.enrol import EnrolledUnits
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.options import table_key

# An id stands for many events if so many of its rows would be dropped, at this many times the rate of the other ids.
FEWEST_SHARING, TIMES_THE_RATE = 20, 3
MOST_DISTANT = 0.5  # of all rows


def refuse_ambiguities(
    analysis: Analysis, counts: ScanCounts, events: Events, enrolled: EnrolledUnits, lookup: str
) -> None:
    problems = list(_flag_counts(analysis, counts))
    if events.has_event_id:
        why = _shared_id(counts, events, enrolled, lookup) or _differing_copies(analysis, counts)
        problems += [fault(f"{table_key(analysis.table_name)}.event_id", f": {why}")] if why else []
    if problems:
        raise InputError(*problems)


def _flag_counts(analysis: Analysis, counts: ScanCounts) -> Iterator[str]:
    for name in (name for name in counts.flag_counts if name in analysis.layout.metrics):
        column = analysis.layout.tallies[name].expression
        yield fault(
            f"metrics.{name}",
            f": {column} holds only flags, such as 0 and 1, so it is unclear which rows to count. Write a condition: "
            f"{column} = 1 (or its word for yes) for the rows where it is set, "
            f"or {column} is not null for all that have it.",
        )


def _differing_copies(analysis: Analysis, counts: ScanCounts) -> str | None:
    if analysis.table.keep:
        return None
    fix = (
        f"If a later row corrects an earlier one, set {set_to('keep', 'last')}; "
        f"to count the earliest, {set_to('keep', 'first')}. "
        "If they are events of their own, such as refunds, add what tells them apart to the id."
    )
    if counts.differing_copies:
        return f"{counts.differing_copies:,} rows share their id with another, but have other values. {fix}"
    if counts.distant_copies > MOST_DISTANT * _rows_with_copies(counts):
        return f"most rows ({counts.distant_copies:,}) share their id with one from over an hour before. {fix}"
    return None


def _shared_id(counts: ScanCounts, events: Events, enrolled: EnrolledUnits, lookup: str) -> str | None:
    """Ids may well be numbered anew for each pair. Then no one of them has far more copies than the rest."""
    all_copies = counts.distant_copies if events.has_time else counts.dropped_rows["duplicate"]
    if all_copies < FEWEST_SHARING:
        return None
    rows = order_ends(events.only(()).of_rows(events.candidates)).where("dropped = 0 AND event_id IS NOT NULL")
    for end in ENDS:
        rows = look_up(rows, end, enrolled, lookup).where(f"{end}_cell >= 0")
    is_distant = f"max(time) - min(time) > {LONGEST_RETRY}L" if events.has_time else "true"
    by_ends = aggregate(rows, ["event_id", "source", "target"], ["count(1) AS total", f"{is_distant} AS is_distant"])
    sums = [
        "sum(total) AS total",
        "sum(if(is_distant, total - 1, 0L)) AS copies",
        "min(source) != max(source) AS is_shared",
    ]
    by_id = aggregate(by_ends, ["event_id"], sums).where(f"is_shared AND copies >= {FEWEST_SHARING}")
    for event, total, copies, _ in by_id.orderBy(F.desc("copies"), "event_id").take(1):
        if copies / total > TIMES_THE_RATE * (all_copies - copies) / max(_rows_with_copies(counts) - total, 1):
            shown = only_in_terminal(repr(str(event)))
            return (
                f"{total:,} rows of several users share the id {shown}, so it names no event, and {copies:,} of them "
                f"would be dropped as copies. A row with no id always counts, so write it as nullif(column, {shown})."
            )
    return None


def _rows_with_copies(counts: ScanCounts) -> int:
    """Between enrolled users."""
    return sum(counts.arm_rows) + sum(
        count
        for reason, count in counts.dropped_rows.items()
        if reason not in ("unassigned", "null_id", "null_time", "other_unit")
    )
