"""A table's sums, a few metrics at a time.

One pass keeps the rows that are needed, with the table's own columns. Each batch then sums those as a job with only
its metrics would, so neither a query nor its memory grows with the number of metrics.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

from dyadspark.engines.threads import in_two_threads
from dyadspark.errors import examples
from dyadspark.inputs.events import PERIOD, Events
from dyadspark.log import step
from dyadspark.moments.counts import ScanCounts
from dyadspark.moments.joining import Joining
from dyadspark.moments.sums import Moments
from dyadspark.spark.pairs.totals import PairTotals
from dyadspark.spark.plan import MOST_UNITS_SIDE_BY_SIDE, in_batches
from dyadspark.spark.segments import TooManyValues, segment_name
from dyadspark.spark.sums.collect import collect_moments, collect_periods
from dyadspark.spark.sums.percentiles import percentiles_by_slice
from dyadspark.spark.table_scan import Scan
from dyadspark.spark.units.enrol import EnrolledUnits
from dyadspark.spec.request import Request

Item = TypeVar("Item")
Done = TypeVar("Done")
KeptPairs = Sequence[tuple[Scan, PairTotals]]


def side_by_side(enrolled: EnrolledUnits, work: Callable[[Item], Done], items: Sequence[Item]) -> list[Done]:
    """With few units, two at a time, so that the engine plans one while it sums the other."""
    if len(items) == 1 or enrolled.count > MOST_UNITS_SIDE_BY_SIDE:
        return list(map(work, items))
    return in_two_threads(enrolled.units.sparkSession, work, items)


@dataclass(frozen=True)
class Batches:
    whole: Scan
    scans: Sequence[Scan]

    @cached_property
    def joining(self) -> Joining:
        return Joining([scan.request.layout for scan in self.scans], self.whole.request.layout)

    def each(self, work: Callable[[Scan], Done]) -> list[Done]:
        return side_by_side(self.whole.enrolled, work, self.scans)

    def kept_pairs(self, stack: ExitStack) -> KeptPairs:
        """Each batch with its pairs, for work that reads them many times."""
        return [(scan, stack.enter_context(scan.pairs(reused=True))) for scan in self.scans]

    @classmethod
    def of(cls, whole: Scan) -> Batches:
        table, layouts = whole.inputs.analysis.table_name, in_batches(whole.request.layout)
        step("Summing the %s%s", table, f", in {len(layouts)} batches of metrics" if len(layouts) > 1 else "")
        first, *others = map(whole.narrowed, layouts)
        # The first batch counts the rows. Whether two copies of an event differ goes by all their values.
        return cls(whole, [replace(first, events=whole.events) if whole.events.has_event_id else first, *others])


@dataclass(frozen=True)
class LaunchSums:
    segments: Mapping[str | None, Moments]  # the whole is under None
    periods: Sequence[Moments]
    counts: ScanCounts  # without the days, and the rows that the plan left out
    events: Events  # with the segments' keys as they were pooled


def sum_pairs(scan: Scan, by_period: Request | None = None) -> LaunchSums:
    if scan.has_many_values:
        return sum_pairs(scan.with_commonest_segments(), by_period)
    names, batches = scan.inputs.analysis.segment_names, Batches.of(scan)
    try:
        parts, counts = zip(*batches.each(lambda batch: _sum_batch(batch, by_period)), strict=True)
    except TooManyValues:
        return sum_pairs(scan.with_commonest_segments(), by_period)
    if pooled := scan.without_rare(parts[0]):
        return sum_pairs(pooled, by_period)
    parts += tuple(_percentiles(each, list(parts[0])) for each in scan.by_value())
    joining, by_key = batches.joining, {key: [part[key] for part in parts] for key in parts[0]}
    periods = [joining.in_form("core").moments(by_key.pop(key)) for key in parts[0] if key.startswith(PERIOD)]
    segments = {segment_name(key, names): joining.moments(own) for key, own in by_key.items()}
    return LaunchSums(segments, periods, joining.counts(counts), scan.events)


def _sum_batch(scan: Scan, by_period: Request | None) -> tuple[dict[str, Moments], ScanCounts]:
    """By the key of the whole, and of each segment and period."""
    request, periods = scan.request, len(scan.inputs.analysis.periods) - 1
    with scan.pairs(reused=bool(request.roles or request.beyond_pair or request.segments or by_period)) as pairs:
        found, counts = collect_moments(pairs, scan.enrolled, request, scan.plan)
        if by_period:
            own = replace(by_period, layout=request.layout.core)
            found |= collect_periods(pairs, scan.enrolled, own, scan.plan, periods)
        return found, counts


def _percentiles(scan: Scan, keys: Sequence[str]) -> dict[str, Moments]:
    step("Finding the percentiles %s", examples(scan.request.percentiles))
    with scan.pairs(reused=True) as pairs:
        found = percentiles_by_slice(pairs, [scan.enrolled.node_counts], scan.enrolled.chances, scan.request, scan.plan)
        return {key: found(key) for key in keys}
