"""One table, from its plan to its pairs."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

from dyadspark.inputs.events import Events
from dyadspark.inputs.input import Origin
from dyadspark.inputs.standard import FEWEST_SAMPLED_ROWS, Inputs
from dyadspark.log import log, step
from dyadspark.moments.counts import ScanCounts
from dyadspark.spark.no_rows import why_no_rows
from dyadspark.spark.pairs.caps import cap_pairs
from dyadspark.spark.pairs.clusters import collapse_clusters, scale_to_launch
from dyadspark.spark.pairs.maturity import count_mature
from dyadspark.spark.pairs.members import with_members
from dyadspark.spark.pairs.totals import PairTotals
from dyadspark.spark.plan import MOST_UNKEPT_PRODUCTS, MOST_VALUES_BESIDE_SIEVE, DyadsProfile, Plan, choose_plan
from dyadspark.spark.rare_segments import are_common, has_value_of_row, pool_rare, rare_among
from dyadspark.spark.sample import SampleFindings, examine_sample
from dyadspark.spark.scan import scan_to_pairs
from dyadspark.spark.segments import FEWEST_USERS, MAX_VALUES, commonest, most_values, pool_events
from dyadspark.spark.units.enrol import EnrolledUnits
from dyadspark.spec.diagnostics import Maturity
from dyadspark.spec.layout import Layout
from dyadspark.spec.request import Request


@dataclass(frozen=True)
class Scan:
    """One table's scan, planned and not yet run."""

    inputs: Inputs
    events: Events
    enrolled: EnrolledUnits
    request: Request
    plan: Plan
    sampled: SampleFindings
    has_many_values: bool  # in a segment column, by the sample
    common_keys: set[object]  # of segments that are known to have enough users
    origin: Origin  # the table before its filter, or all the rows in the windows once those are kept

    @classmethod
    def of(cls, inputs: Inputs, enrolled: EnrolledUnits, request: Request) -> Scan:
        step("Sampling the %s", inputs.analysis.table_name)
        events = inputs.events()
        sample, engine = inputs.sample(events), inputs.engine
        values = most_values(key for row in sample for key in row[2:] if key)
        is_small, by_row = len(sample) < FEWEST_SAMPLED_ROWS, events.has_event_id or bool(enrolled.row_attributes)
        found = examine_sample(sample, enrolled.units, inputs.ids.as_long, is_small, inputs.analysis.table_name)
        profile = DyadsProfile(found.surviving, is_small, inputs.given.is_quick_to_count, inputs.can_be_sifted, by_row)
        plan = choose_plan(profile, enrolled, request, engine, inputs.analysis.strategy)
        log.debug("Plan: %s", ", ".join(f"{name}={value}" for name, value in plan.describe().items()))
        return cls(
            inputs,
            events,
            enrolled,
            request,
            plan,
            found,
            values > 10 * MAX_VALUES,
            are_common(sample),
            inputs.given.origin,
        )

    @property
    def table_key(self) -> Hashable:
        """The same for two scans that can share a pass."""
        table = self.inputs.analysis.table
        ends = table.source, table.target, table.target_separator, self.inputs.ids
        return (self.origin.address, ends) if self.inputs.can_be_sifted else id(self)

    @property
    def enrolled_share(self) -> float:
        """Of the rows' ends, roughly."""
        return self.sampled.surviving ** (1 if self.inputs.analysis.table.user else 0.5)

    def announce(self, purpose: str, runs: int) -> None:
        shared = f", shared by {runs}" if runs > 1 else ""
        step("One pass over the %s for %s%s", self.inputs.analysis.table_name, purpose, shared)

    @contextmanager
    def pairs(self, reused: bool = False) -> Iterator[PairTotals]:
        """Capped totals between nodes, which every later sum starts from. The dyads are scanned once, however used."""
        pairs, layout, analysis = self._scanned(), self.request.layout, self.inputs.analysis
        with ExitStack() as stack:
            is_read_first = layout.has_quantiles or (layout.counts_mature and self.events.slices)
            pairs = cap_pairs(pairs.kept_in(stack) if is_read_first else pairs, layout)
            if layout.has_members or layout.counts_mature:
                pairs = with_members(pairs, self.enrolled, self.events, layout)
            pairs = collapse_clusters(pairs) if "node" in pairs.attributes else pairs
            if (traffic := analysis.traffic) and analysis.mixes_scales:
                pairs = scale_to_launch(pairs, traffic)
            is_wanted = reused or len(layout.products) > MOST_UNKEPT_PRODUCTS
            yield pairs.kept_in(stack) if is_wanted and not pairs.is_kept else pairs

    def _scanned(self) -> PairTotals:
        return scan_to_pairs(self.events, self.enrolled, self.request, self.plan)

    def narrowed(self, layout: Layout) -> Scan:
        """For some of the metrics."""
        tests_beyond = self.request.beyond_pair and not layout.tallies.keys().isdisjoint(
            self.inputs.analysis.tested_beyond
        )
        request = replace(self.request, layout=layout, beyond_pair=tests_beyond, keeps_mixed=self.request.mixed_pairs)
        return replace(self, events=self.events.only(layout.tallies), request=request)

    def by_value(self) -> list[Scan]:
        """One for each expression that has percentiles."""
        requests = self.request.by_value()
        return [replace(self, events=self.events.only(each.layout.tallies), request=each) for each in requests]

    def with_commonest_segments(self) -> Scan:
        """One more scan finds the values that have the most rows between enrolled units in the window."""
        step("Finding the commonest values of the segments")
        pairs = self.narrowed(replace(self.request.layout, metrics={}, has_members=False))._scanned()
        kept_keys = commonest(pairs.frame.where("dropped = 0").selectExpr("segment", f"{pairs.window_rows} AS weight"))
        events = pool_events(self.events, kept_keys)
        return replace(self, events=events, has_many_values=False)

    def without_rare(self, keys: Iterable[str]) -> Scan | None:
        """With those of these segments pooled that very few users have, or None where all may stay.

        The sample, and then the kept rows, show that most are common. Only for the rest is the table read.
        """
        events, rare = self.events, {key for key in keys if has_value_of_row(key)} - self.common_keys
        doubted = set(rare)
        for rows in [events.candidates, events.all_rows] if events.are_sifted else [events.candidates]:
            rare = rare and rare_among(rare, events, rows)
        self.common_keys.update(doubted - rare)
        if rare:
            log.info("%s segments have under %s users, so they are pooled", len(rare), FEWEST_USERS)
        return replace(self, events=pool_rare(events, rare)) if rare else None

    def maturity(self) -> dict[str, Maturity]:
        found = count_mature(self.enrolled, self.events, self.request.layout)
        return {name: users for name, users in found.items() if name in self.inputs.analysis.metrics}

    @property
    def is_worth_keeping(self) -> bool:
        """Whether to keep the rows that are needed, and work from those, even for one run."""
        if self.plan.batches > 1 or (self.events.spans and not self.inputs.given.is_quick_to_count):
            return True
        # Beside many values, the loop over all rows would be too long for Java to compile.
        has_many_values = len(self.events.value_columns) > MOST_VALUES_BESIDE_SIEVE
        return self.plan.sieve is not None and (has_many_values or bool(self.request.layout.percentiles))

    def why_empty(self, counts: ScanCounts) -> str:
        return why_no_rows(
            counts, self.inputs, self.enrolled.units, [each["message"] for each in self.sampled.warnings]
        )
