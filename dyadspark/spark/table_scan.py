"""One table, from its plan to its sums."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace

from dyadspark.engines.keep import kept
from dyadspark.inputs.events import Events
from dyadspark.inputs.standard import FEWEST_SAMPLED_ROWS, Inputs
from dyadspark.log import log, step
from dyadspark.moments.counts import ScanCounts
from dyadspark.moments.sums import Moments
from dyadspark.spark.no_rows import why_no_rows
from dyadspark.spark.pairs.caps import cap_pairs
from dyadspark.spark.pairs.clusters import collapse_clusters, scale_to_launch
from dyadspark.spark.pairs.totals import PairTotals
from dyadspark.spark.plan import DyadsProfile, Plan, choose_plan
from dyadspark.spark.row_total import complete_counts
from dyadspark.spark.sample import examine_sample
from dyadspark.spark.scan import scan_to_pairs
from dyadspark.spark.segments import MAX_VALUES, TooManyValues, commonest, most_values, pool_events
from dyadspark.spark.sums.collect import collect_moments, collect_periods
from dyadspark.spark.units.enrol import EnrolledUnits
from dyadspark.spec.request import Request
from dyadspark.spec.warnings import Notice


@dataclass(frozen=True)
class Sums:
    segments: Mapping[str | None, Moments]  # the whole is under None
    periods: Sequence[Moments]
    counts: ScanCounts


@dataclass(frozen=True)
class Scan:
    """One table's scan, planned and not yet run."""

    inputs: Inputs
    events: Events
    enrolled: EnrolledUnits
    request: Request
    plan: Plan
    surviving: float  # the share of sampled rows with two enrolled ends
    id_warnings: list[Notice]
    has_many_values: bool  # in a segment column, by the sample

    @classmethod
    def of(cls, inputs: Inputs, enrolled: EnrolledUnits, request: Request) -> Scan:
        step("Sampling the %s", inputs.analysis.table_name)
        events = inputs.events()
        sample, engine = inputs.sample(events), inputs.engine
        values = most_values(key for row in sample for key in row[2:] if key)
        is_small, by_row = len(sample) < FEWEST_SAMPLED_ROWS, events.has_event_id or bool(enrolled.row_attributes)
        found = examine_sample(sample, enrolled.units, inputs.ids.as_long, is_small)
        profile = DyadsProfile(found.surviving, is_small, inputs.given.is_quick_to_count, inputs.can_be_sifted, by_row)
        plan = choose_plan(profile, enrolled, request, engine, inputs.analysis.strategy)
        log.debug("Plan: %s", ", ".join(f"{name}={value}" for name, value in plan.describe().items()))
        return cls(inputs, events, enrolled, request, plan, found.surviving, found.warnings, values > 10 * MAX_VALUES)

    @contextmanager
    def pairs(self, reused: bool = False) -> Iterator[PairTotals]:
        """Capped totals between nodes, which every later sum starts from. The dyads are scanned once, however used."""
        step("Summing the %s", self.inputs.analysis.table_name)
        pairs, layout = self._scanned(), self.request.layout
        with (
            kept(pairs.frame, self.inputs.engine)
            if reused or layout.has_quantiles
            else nullcontext(pairs.frame) as frame
        ):
            pairs = cap_pairs(replace(pairs, frame=frame), layout)
            pairs, analysis = collapse_clusters(pairs) if "node" in pairs.attributes else pairs, self.inputs.analysis
            traffic = analysis.design.traffic
            yield scale_to_launch(pairs, traffic) if traffic and analysis.mixes_scales else pairs

    def sums(self, by_period: Request | None = None) -> Sums:
        request, analysis, enrolled = self.request, self.inputs.analysis, self.enrolled
        if self.has_many_values:
            return self._with_commonest_segments().sums(by_period)
        try:
            with self.pairs(reused=bool(request.roles or request.beyond_pair or by_period)) as pairs:
                segments, counts = collect_moments(pairs, enrolled, request, self.plan, analysis.segment_names)
                count = len(analysis.periods) - 1
                periods = collect_periods(pairs, enrolled, by_period, self.plan, count) if by_period else []
        except TooManyValues:
            return self._with_commonest_segments().sums(by_period)
        return Sums(segments, periods, self.completed(counts))

    def _scanned(self) -> PairTotals:
        return scan_to_pairs(self.events, self.enrolled, self.request, self.plan)

    def _with_commonest_segments(self) -> Scan:
        """One more scan finds the values that have the most rows between enrolled units in the window."""
        step("Finding the commonest values of the segments")
        pairs = self._scanned()
        kept_keys = commonest(pairs.frame.where("dropped = 0").selectExpr("segment", f"{pairs.window_rows} AS weight"))
        events = pool_events(self.events, kept_keys)
        return replace(self, events=events, has_many_values=False)

    def completed(self, counts: ScanCounts) -> ScanCounts:
        """With the rows that the plan left out."""
        return complete_counts(counts, self.events, self.plan.subtracted)

    def why_empty(self, counts: ScanCounts) -> str:
        return why_no_rows(counts, self.inputs, self.enrolled.units, [each["message"] for each in self.id_warnings])
