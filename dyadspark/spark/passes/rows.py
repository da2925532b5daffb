"""One pass over a table, which keeps the rows that any of several scans needs. Each scan then reads only those.

It may keep too many rows, but never too few, so it changes no result.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.engines.keep import kept
from dyadspark.inputs.fields import any_of, quoted
from dyadspark.inputs.frames import union_all
from dyadspark.inputs.input import Given, Input
from dyadspark.inputs.standard import Inputs, JointInputs
from dyadspark.log import log
from dyadspark.moments.counts import Dropped
from dyadspark.spark.lookup.sieve import LANES, Sieve
from dyadspark.spark.plan import MOST_SURVIVING
from dyadspark.spark.table_scan import Scan
from dyadspark.spark.units.enrol import common_ids

# A word is in memory twice while its array is broadcast.
BYTES_PER_WORD = 16


@dataclass(eq=False)
class RowsQuery:
    """Its answer is the same scan, reading what was kept. Where that gains nothing, the scan stays as it is."""

    scan: Scan

    @property
    def kind(self) -> Hashable:
        # A table that is slow to read is worth keeping whole.
        can_share = _is_siftable(self.scan) or not self.scan.inputs.given.is_quick_to_count
        return self.scan.table_key if can_share else self

    @classmethod
    def answer(cls, queries: Sequence[RowsQuery], stack: ExitStack) -> None:
        scans, half = [query.scan for query in queries], len(queries) // 2
        if half and scans[0].inputs.given.is_quick_to_count and not _choose_sieve(scans):  # too many would survive
            cls.answer(queries[:half], stack)
            cls.answer(queries[half:], stack)
        elif half or (scans[0].is_worth_keeping and not scans[0].events.are_kept):
            for query, reading in zip(queries, _reading_kept_rows(scans, stack), strict=True):
                query.scan = reading


def _reading_kept_rows(scans: Sequence[Scan], stack: ExitStack) -> Sequence[Scan]:
    """The scans stay as they are where the rows cannot be kept."""
    if not scans[0].inputs.can_be_sifted:
        log.info("An expression depends on where a row is read, so the table is read each time that it is needed")
        return scans
    sieve = _choose_sieve(scans)
    scans[0].announce("the pairs' rows", len(scans))
    if (rows := stack.enter_context(kept(_needed_rows(scans, sieve), scans[0].inputs.engine))) is None:
        return scans
    log.info("The pass kept %s rows", f"{rows.count():,}")
    return [_reading(scan, _own_rows(rows, scan, scans, sieve), sieve is not None) for scan in scans]


def keep_for_later(scans: Mapping[str, Scan], given: Given, stack: ExitStack) -> tuple[dict[str, Scan], Given]:
    """Reads each table once. The scans, and any later ones of a part of their windows, then read what was kept."""
    reading = {name: _reading_kept_rows([s], stack)[0] for name, s in scans.items() if not s.inputs.analysis.members}
    needs_all = any(scan.inputs.analysis.reads_all_partners for scan in scans.values())  # which a sieve has dropped
    rows = {name: scan.events.all_rows if needs_all else scan.events.candidates for name, scan in reading.items()}
    return {**scans, **reading}, {**given, **{name: Input(frame) for name, frame in rows.items()}}


def with_members_kept(scans: Mapping[str, Scan], stack: ExitStack) -> dict[str, Scan]:
    """Several tables as one then read the pairs' rows that each has kept, and take no pass of their own for them."""
    found = dict(scans)
    for name, joint in scans.items():
        inputs = joint.inputs
        if isinstance(inputs, JointInputs) and all(
            _can_serve(scans.get(own), joint, inputs.members[own]) for own in inputs.members
        ):
            for own in (own for own in inputs.members if not found[own].events.are_kept):
                (found[own],) = _reading_kept_rows([found[own]], stack)
            if all(found[own].events.are_sifted for own in inputs.members):
                rows = inputs.rows_among({own: found[own].events.candidates for own in inputs.members})
                found[name] = replace(
                    joint, events=replace(joint.events, candidates=rows, are_kept=True, are_sifted=True)
                )
    return found


def _can_serve(scan: Scan | None, joint: Scan, reader: Inputs) -> bool:
    """A table whose rows come earlier is at another look than the joint one."""
    if not (
        scan and scan.enrolled is joint.enrolled and scan.plan.sieve and _is_siftable(scan) and _is_siftable(joint)
    ):
        return False
    return scan.inputs.analysis.spans == reader.analysis.spans and set(reader.expressions) <= set(
        scan.inputs.expressions
    )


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
    experiments, ids = list(_experiments(scans).values()), common_ids([scan.enrolled for scan in scans])
    units, budget = max(scan.enrolled.count for scan in scans), scans[0].inputs.engine.broadcast_bytes
    if not (sieve := Sieve.with_lanes(len(experiments), units, ids, budget / BYTES_PER_WORD)):
        return None
    # Where experiments have to share a lane, a row also passes with one end in each.
    power = 1 if scans[0].inputs.analysis.table.user else 2
    lanes = [experiments[lane :: sieve.lanes] for lane in range(sieve.lanes)]
    surviving = math.fsum(sum(scan.enrolled_share for scan in lane) ** power for lane in lanes)
    return sieve if surviving < MOST_SURVIVING else None


def _needed_rows(scans: Sequence[Scan], sieve: Sieve | None) -> DataFrame:
    first = scans[0].inputs
    origin, widest = first.given.origin, _widest(scans)
    used = origin.columns_for([text for scan in scans for text in scan.inputs.expressions])
    rows = origin.frame.where(any_of([scan.origin.where_also(scan.events.in_windows) for scan in widest]))
    if sieve is None:
        return rows.select(*map(quoted, used))
    exempt = any_of([scan.origin.where_also(scan.events.is_irregular) for scan in widest])
    units = [
        scan.enrolled.listed.select("id").withColumn("lane", F.lit(index % sieve.lanes))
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


def _reading(scan: Scan, rows: DataFrame, is_sifted: bool) -> Scan:
    """Rows that were sifted serve only the pairs. The others serve every later pass."""
    own = rows if scan.origin.condition is None else rows.where(scan.origin.condition)
    events = replace(scan.events, candidates=own, are_kept=True, are_sifted=is_sifted)
    if is_sifted:
        return replace(scan, events=events)
    origin = replace(scan.origin, address=f"{scan.origin.address} as kept in {id(rows)}", frame=rows)
    return replace(scan, events=replace(events, all_rows=own), origin=origin)
