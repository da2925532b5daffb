"""A table's sums, a few metrics at a time.

One pass keeps the rows that are needed, with the table's own columns. Each batch then sums those as a job with only
its metrics would, so neither a query nor its memory grows with the number of metrics.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

from dyadspark.engines.threads import in_two_threads
from dyadspark.log import step
from dyadspark.moments.counts import ScanCounts
from dyadspark.moments.joining import Joining
from dyadspark.moments.sums import Moments
from dyadspark.spark.pairs.totals import PairTotals
from dyadspark.spark.plan import MOST_UNITS_SIDE_BY_SIDE, in_batches
from dyadspark.spark.segments import TooManyValues, segment_name
from dyadspark.spark.shared_pass import reading_kept_rows
from dyadspark.spark.sums.collect import collect_moments, collect_periods
from dyadspark.spark.table_scan import Scan
from dyadspark.spec.request import Request

Done = TypeVar("Done")
KeptPairs = Sequence[tuple[Scan, PairTotals]]


@dataclass(frozen=True)
class Batches:
    whole: Scan
    scans: Sequence[Scan]

    @cached_property
    def joining(self) -> Joining:
        return Joining([scan.request.layout for scan in self.scans], self.whole.request.layout)

    def each(self, work: Callable[[Scan], Done]) -> list[Done]:
        """Small ones run two at a time, so that the engine plans one while it sums the other."""
        if len(self.scans) == 1 or self.whole.enrolled.count > MOST_UNITS_SIDE_BY_SIDE:
            return list(map(work, self.scans))
        return in_two_threads(self.whole.enrolled.units.sparkSession, work, self.scans)

    def kept_pairs(self, stack: ExitStack) -> KeptPairs:
        """Each batch with its pairs, for work that reads them many times."""
        return [(scan, stack.enter_context(scan.pairs(reused=True))) for scan in self.scans]

    def counts(self, parts: Sequence[ScanCounts]) -> ScanCounts:
        return self.whole.completed(self.joining.counts(parts))


@contextmanager
def batches_of(scan: Scan) -> Iterator[Batches]:
    table, layouts = scan.inputs.analysis.table_name, in_batches(scan.request.layout)
    if len(layouts) == 1 and not scan.is_worth_keeping:
        step("Summing the %s", table)
        yield Batches(scan, [scan])
        return
    with nullcontext([scan]) if scan.events.are_kept else reading_kept_rows([scan]) as (whole,):
        step("Summing the %s%s", table, f", in {len(layouts)} batches of metrics" * (len(layouts) > 1))
        first, *others = map(whole.narrowed, layouts)
        # The first batch counts the rows. Whether two copies of an event differ goes by all their values.
        yield Batches(whole, [replace(first, events=whole.events) if whole.events.has_event_id else first, *others])


class _BatchSums(NamedTuple):
    segments: Mapping[str, Moments]  # by their keys
    periods: Sequence[Moments]
    counts: ScanCounts


@dataclass(frozen=True)
class Sums:
    segments: Mapping[str | None, Moments]  # the whole is under None
    periods: Sequence[Moments]
    counts: ScanCounts


def sum_table(scan: Scan, by_period: Request | None = None) -> Sums:
    if scan.has_many_values:
        return sum_table(scan.with_commonest_segments(), by_period)
    names = scan.inputs.analysis.segment_names
    try:
        with batches_of(scan) as batches:
            parts, joining = batches.each(lambda batch: _sum_batch(batch, by_period)), batches.joining
            return Sums(
                {
                    segment_name(key, names): joining.moments([part.segments[key] for part in parts])
                    for key in parts[0].segments
                },
                list(map(joining.core.moments, zip(*(part.periods for part in parts), strict=True))),
                batches.counts([part.counts for part in parts]),
            )
    except TooManyValues:
        return sum_table(scan.with_commonest_segments(), by_period)


def _sum_batch(scan: Scan, by_period: Request | None) -> _BatchSums:
    request, analysis = scan.request, scan.inputs.analysis
    with scan.pairs(reused=bool(request.roles or request.beyond_pair or by_period)) as pairs:
        segments, counts = collect_moments(pairs, scan.enrolled, request, scan.plan)
        if by_period is None:
            return _BatchSums(segments, [], counts)
        own = replace(by_period, layout=request.layout.core)
        return _BatchSums(
            segments, collect_periods(pairs, scan.enrolled, own, scan.plan, len(analysis.periods) - 1), counts
        )
