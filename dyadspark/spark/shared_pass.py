"""One pass over a table, which keeps the rows that any of several scans needs. Each scan then reads only those.

It may keep too many rows, but never too few, so it changes no result.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import reduce
from operator import or_

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from dyadspark.engines.failures import data_faults, first_line
from dyadspark.engines.keep import kept
from dyadspark.inputs.column_names import AS_WRITTEN, mentioned_columns
from dyadspark.inputs.events import list_events
from dyadspark.inputs.frames import union_all
from dyadspark.inputs.ids import as_id
from dyadspark.inputs.input import Given, Input
from dyadspark.inputs.resolve import resolve_columns
from dyadspark.inputs.sql_text import (
    depends_on_reading,
)
from dyadspark.log import log, step
from dyadspark.moments.counts import Dropped
from dyadspark.spark.lookup.sieve import ID_COLUMNS, Sieve
from dyadspark.spark.plan import MOST_SURVIVING
from dyadspark.spark.table_scan import Scan

# A word is in memory twice while its array is broadcast.
BYTES_PER_WORD = 16
_LANES = "dyadspark_lanes"


@contextmanager
def shared_passes(scans: Sequence[Scan]) -> Iterator[list[Scan]]:
    """The scans in their order. Those that gain nothing, or whose pass fails, stay as they are."""
    groups: dict[object, list[int]] = {}
    for index, scan in enumerate(scans):
        inputs = scan.inputs
        # Text is worth keeping whole, as it is then parsed only once.
        if inputs.given.is_text or _is_siftable(scan):
            ends = inputs.analysis.table.source, inputs.analysis.table.target
            groups.setdefault((inputs.given.origin.address, ends, inputs.ids), []).append(index)
    shared = list(scans)
    with ExitStack() as stack:
        for indexes in (batch for group in groups.values() for batch in _worth_a_pass(scans, group)):
            reading = stack.enter_context(one_pass([scans[index] for index in indexes]))
            for index, scan in zip(indexes, reading, strict=True):
                shared[index] = scan
        yield shared


def _worth_a_pass(scans: Sequence[Scan], indexes: list[int]) -> list[list[int]]:
    """All of them or, where too many rows would survive, each half by itself."""
    if len(indexes) < 2:
        return []
    if scans[indexes[0]].inputs.given.is_text or _choose_sieve([scans[index] for index in indexes]):
        return [indexes]
    half = len(indexes) // 2
    return _worth_a_pass(scans, indexes[:half]) + _worth_a_pass(scans, indexes[half:])


@contextmanager
def one_pass(scans: Sequence[Scan]) -> Iterator[Sequence[Scan]]:
    """For scans of one table, with the same ends."""
    if any(depends_on_reading(text) for scan in scans for text in _expressions(scan)):
        yield scans
        return
    first, sieve = scans[0].inputs, _choose_sieve(scans)
    step("One pass over the %s, shared by %s", first.analysis.table_name, len(scans))
    with ExitStack() as stack:
        try:
            with data_faults():
                rows = stack.enter_context(kept(_needed_rows(scans, sieve), first.engine))
                log.info("The shared pass kept %s rows", f"{rows.count():,}")
                scans = [_reading(scan, _own_rows(rows, scan, scans, sieve), sieve is not None) for scan in scans]
        except Exception as error:  # one run's faulty expression must not fail the others
            log.info("The shared pass failed, so each run reads the table by itself: %s", first_line(error))
        yield scans


def keep_for_later(scans: Mapping[str, Scan], given: Given, stack: ExitStack) -> tuple[dict[str, Scan], Given]:
    """Reads each table once. The scans, and any later ones of a part of their windows, then read what was kept."""
    reading = {name: stack.enter_context(one_pass([scan]))[0] for name, scan in scans.items()}
    return reading, {**given, **{name: scan.inputs.given for name, scan in reading.items()}}


def _is_siftable(scan: Scan) -> bool:
    return scan.plan.subtracted is Dropped.unassigned and not scan.events.has_recipients


def _experiments(scans: Sequence[Scan]) -> dict[object, Scan]:
    """One scan for each list of units. The dates of a backfill have the same."""
    return {_units_key(scan): scan for scan in scans}


def _units_key(scan: Scan) -> object:
    origin = scan.inputs.listed.origin
    return origin.address, origin.where, scan.inputs.analysis.assignments.unit


def _choose_sieve(scans: Sequence[Scan]) -> Sieve | None:
    """None where too many rows would survive it."""
    if not all(map(_is_siftable, scans)):
        return None
    experiments, ranges = list(_experiments(scans).values()), [scan.enrolled.exact_ids for scan in scans]
    known = [ids for ids in ranges if ids]
    ids = range(min(r.start for r in known), max(r.stop for r in known)) if len(known) == len(ranges) else None
    units, budget = max(scan.enrolled.count for scan in scans), scans[0].inputs.engine.broadcast_bytes
    if not (sieve := Sieve.with_lanes(len(experiments), units, ids, budget / BYTES_PER_WORD)):
        return None
    # Where experiments have to share a lane, a row also passes with one end in each.
    power = 1 if scans[0].inputs.analysis.table.user else 2
    lanes = [experiments[lane :: sieve.lanes] for lane in range(sieve.lanes)]
    surviving = math.fsum(sum(scan.surviving ** (1 / power) for scan in lane) ** power for lane in lanes)
    return sieve if surviving < MOST_SURVIVING else None


def _needed_rows(scans: Sequence[Scan], sieve: Sieve | None) -> DataFrame:
    first = scans[0].inputs
    table, widest = first.given.origin.frame, _widest(scans)
    names = mentioned_columns([text for scan in scans for text in _expressions(scan)], table.columns)
    names |= set(map(AS_WRITTEN.format, names))
    # Under numbers, the user's columns cannot clash with the sieve's.
    numbered = [f"c{index}" for index in range(len(table.columns))]
    used = {number: name for number, name in zip(numbered, table.columns, strict=True) if name in names}
    rows = table.where(reduce(or_, (_within_filter(scan, scan.events.in_windows) for scan in widest)))
    if sieve is None:
        return rows.toDF(*numbered).select(*used).toDF(*used.values())
    ends = [as_id(first.dyads.fields[end], first.ids) for end in ID_COLUMNS]
    exempt = reduce(or_, (_within_filter(scan, scan.events.is_irregular) for scan in widest)).eqNullSafe(True)
    rows = rows.select("*", *ends, exempt).toDF(*numbered, *ID_COLUMNS, "exempt").select(*used, *ID_COLUMNS, "exempt")
    units = [_listed_ids(scan, index % sieve.lanes) for index, scan in enumerate(_experiments(scans).values())]
    rows = sieve.sift(rows, union_all(units), "exempt")
    lanes = {"if(exempt, -1L, lanes)": _LANES} if sieve.lanes > 1 else {}
    return rows.selectExpr(*used, *lanes).toDF(*used.values(), *lanes.values())


def _own_rows(rows: DataFrame, scan: Scan, scans: Sequence[Scan], sieve: Sieve | None) -> DataFrame:
    if sieve is None or sieve.lanes == 1:
        return rows
    lane = list(_experiments(scans)).index(_units_key(scan)) % sieve.lanes
    return rows.where(f"(shiftright({_LANES}, {lane}) & 1L) = 1L").drop(_LANES)


def _widest(scans: Sequence[Scan]) -> list[Scan]:
    """Without those whose rows another also takes, as a backfill's last date does."""

    def covers(wide: Scan, narrow: Scan) -> bool:
        a, b = wide.inputs, narrow.inputs
        alike = (_expressions(wide), a.clock, a.analysis.metrics) == (_expressions(narrow), b.clock, b.analysis.metrics)
        spans = [(span.start, span.end) for span in a.analysis.spans]
        return (
            alike
            and len(spans) == len(b.analysis.spans)
            and all(
                start == own.start and (end is None or (own.end is not None and own.end <= end))
                for (start, end), own in zip(spans, b.analysis.spans, strict=True)
            )
        )

    widest: list[Scan] = []
    for scan in reversed(scans):
        widest += [] if any(covers(other, scan) for other in widest) else [scan]
    return widest


def _within_filter(scan: Scan, column: Column) -> Column:
    condition = scan.inputs.given.origin.condition
    return column if condition is None else condition & column


def _listed_ids(scan: Scan, lane: int) -> DataFrame:
    """Everyone who is listed, which is quicker to tell than who is enrolled."""
    listed = scan.inputs.assignments
    ids = listed.frame.select(as_id(listed.fields["unit"], scan.inputs.ids).alias("id"), F.lit(lane).alias("lane"))
    return ids.where("id IS NOT NULL")


def _expressions(scan: Scan) -> list[str]:
    analysis = scan.inputs.analysis
    table, metrics = analysis.table, [tally.expression for tally in analysis.layout.tallies.values()]
    texts = [table.source, table.target, table.time, table.event_id, *table.segments, scan.inputs.given.origin.where]
    return [text for text in (*texts, *metrics) if text]


def _reading(scan: Scan, rows: DataFrame, is_sifted: bool) -> Scan:
    inputs, condition = scan.inputs, scan.inputs.given.origin.condition
    rows = rows if condition is None else rows.where(condition)
    dyads, _ = resolve_columns(rows, inputs.assignments.frame, inputs.analysis)
    return replace(
        scan,
        inputs=replace(inputs, given=Input(rows)),  # a message about an empty table still looks at all its rows
        events=list_events(dyads, inputs.analysis, inputs.ids, inputs.clock),
        all_events=scan.events if is_sifted else None,
    )
