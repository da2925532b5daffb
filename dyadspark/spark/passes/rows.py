"""One pass over a table, which keeps the rows that any of several scans needs. Each scan then reads only those.

It may keep too many rows, but never too few, so it changes no result.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from dyadspark.engines.failures import data_faults, first_line
from dyadspark.engines.keep import kept
from dyadspark.inputs.fields import any_of, quoted
from dyadspark.inputs.frames import union_all
from dyadspark.inputs.input import Given, Input
from dyadspark.log import log, step
from dyadspark.moments.counts import Dropped
from dyadspark.spark.lookup.sieve import LANES, Sieve
from dyadspark.spark.plan import MOST_SURVIVING
from dyadspark.spark.table_scan import Scan

# A word is in memory twice while its array is broadcast.
BYTES_PER_WORD = 16


@contextmanager
def shared_passes(scans: Sequence[Scan]) -> Iterator[list[Scan]]:
    """The scans in their order. Those that gain nothing, or whose pass fails, stay as they are."""
    groups: dict[object, list[int]] = {}
    for index, scan in enumerate(scans):
        inputs = scan.inputs
        # A table that is slow to read is worth keeping whole.
        if inputs.can_be_sifted and (_is_siftable(scan) or not inputs.given.is_quick_to_count):
            ends = inputs.analysis.table.source, inputs.analysis.table.target
            groups.setdefault((inputs.given.origin.address, ends, inputs.ids), []).append(index)
    shared = list(scans)
    with ExitStack() as stack:
        for indexes in (batch for group in groups.values() for batch in _worth_a_pass(scans, group)):
            reading = stack.enter_context(_one_pass([scans[index] for index in indexes]))
            for index, scan in zip(indexes, reading, strict=True):
                shared[index] = scan
        yield shared


def _worth_a_pass(scans: Sequence[Scan], indexes: list[int]) -> list[list[int]]:
    """All of them or, where too many rows would survive, each half by itself."""
    if len(indexes) < 2:
        return []
    if not scans[indexes[0]].inputs.given.is_quick_to_count or _choose_sieve([scans[index] for index in indexes]):
        return [indexes]
    half = len(indexes) // 2
    return _worth_a_pass(scans, indexes[:half]) + _worth_a_pass(scans, indexes[half:])


@contextmanager
def _one_pass(scans: Sequence[Scan]) -> Iterator[Sequence[Scan]]:
    """For scans of one table, with the same ends."""
    with ExitStack() as stack:
        try:
            with data_faults():
                scans = stack.enter_context(reading_kept_rows(scans))
        except Exception as error:  # one run's faulty expression must not fail the others
            log.warning("The shared pass failed, so each run reads the table by itself: %s", first_line(error))
        yield scans


@contextmanager
def reading_kept_rows(scans: Sequence[Scan]) -> Iterator[Sequence[Scan]]:
    """The scans stay as they are where the rows cannot be kept."""
    if not all(scan.inputs.can_be_sifted for scan in scans):
        log.info("An expression depends on where a row is read, so the table is read each time that it is needed")
        yield scans
        return
    first, sieve = scans[0].inputs, _choose_sieve(scans)
    step("One pass over the %s%s", first.analysis.table_name, f", shared by {len(scans)}" if len(scans) > 1 else "")
    with kept(_needed_rows(scans, sieve), first.engine) as rows:
        if rows is None:
            yield scans
            return
        log.info("The pass kept %s rows", f"{rows.count():,}")
        yield [_reading(scan, _own_rows(rows, scan, scans, sieve), sieve is not None) for scan in scans]


def keep_for_later(scans: Mapping[str, Scan], given: Given, stack: ExitStack) -> tuple[dict[str, Scan], Given]:
    """Reads each table once. The scans, and any later ones of a part of their windows, then read what was kept."""
    reading = {name: stack.enter_context(reading_kept_rows([scan]))[0] for name, scan in scans.items()}
    # The rollout read-out also needs the rows with one enrolled end, which a sieve has dropped.
    rows = {
        name: s.events.all_rows if s.inputs.analysis.rollout_metrics else s.events.candidates
        for name, s in reading.items()
    }
    return reading, {**given, **{name: Input(frame) for name, frame in rows.items()}}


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
    surviving = math.fsum(sum(scan.sampled.surviving ** (1 / power) for scan in lane) ** power for lane in lanes)
    return sieve if surviving < MOST_SURVIVING else None


def _needed_rows(scans: Sequence[Scan], sieve: Sieve | None) -> DataFrame:
    first = scans[0].inputs
    origin, widest = first.given.origin, _widest(scans)
    used = origin.columns_for([text for scan in scans for text in scan.inputs.expressions])
    rows = origin.frame.where(any_of([_within_filter(scan, scan.events.in_windows) for scan in widest]))
    if sieve is None:
        return rows.select(*map(quoted, used))
    exempt = any_of([_within_filter(scan, scan.events.is_irregular) for scan in widest])
    units = [
        scan.inputs.listed_ids().withColumn("lane", F.lit(index % sieve.lanes))
        for index, scan in enumerate(_experiments(scans).values())
    ]
    rows = sieve.sift(rows, scans[0].events.ends, exempt, union_all(units))
    return rows.select(*map(quoted, used), *([LANES] if sieve.lanes > 1 else []))


def _own_rows(rows: DataFrame, scan: Scan, scans: Sequence[Scan], sieve: Sieve | None) -> DataFrame:
    if sieve is None or sieve.lanes == 1:
        return rows
    lane = list(_experiments(scans)).index(_units_key(scan)) % sieve.lanes
    return rows.where(f"(shiftright({LANES}, {lane}) & 1L) = 1L").drop(LANES)


def _widest(scans: Sequence[Scan]) -> list[Scan]:
    """Without those whose rows another also takes, as a backfill's last date does."""

    def covers(wide: Scan, narrow: Scan) -> bool:
        a, b = wide.inputs, narrow.inputs
        alike = (a.expressions, a.clock, a.analysis.metrics) == (b.expressions, b.clock, b.analysis.metrics)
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


def _reading(scan: Scan, rows: DataFrame, is_sifted: bool) -> Scan:
    """Rows that were sifted need no second sieve, but cannot tell how many the table has."""
    condition = scan.inputs.given.origin.condition
    rows = rows if condition is None else rows.where(condition)
    events = replace(scan.events, candidates=rows, are_kept=True)
    if is_sifted:
        return replace(scan, events=events, plan=replace(scan.plan, sieve=None))
    return replace(scan, events=replace(events, all_rows=rows))
