"""The main job in three steps, which planning combines in other ways: enrol the units, sum a table, judge the rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

from dyadspark.engines.failures import data_faults
from dyadspark.engines.keep import kept
from dyadspark.errors import InputError
from dyadspark.inference.data_warnings import assignment_warnings
from dyadspark.inference.decisions import decide
from dyadspark.inference.design_checks import check_counts
from dyadspark.inference.diagnostics import describe_assignments, diagnose_table, diagnose_units
from dyadspark.inference.gates import failed_gates
from dyadspark.inference.rows import Inference
from dyadspark.inputs.assignments import list_assignments, rows_since_start
from dyadspark.inputs.events import Events, list_events
from dyadspark.inputs.input import Input
from dyadspark.inputs.standard import FEWEST_SAMPLED_ROWS, Inputs
from dyadspark.log import log, step
from dyadspark.moments.counts import ScanCounts
from dyadspark.moments.sums import Moments
from dyadspark.result import Result
from dyadspark.spark.no_rows import why_no_rows
from dyadspark.spark.pairs.caps import cap_pairs
from dyadspark.spark.pairs.clusters import collapse_clusters
from dyadspark.spark.pairs.totals import PairTotals
from dyadspark.spark.plan import DyadsProfile, Plan, choose_plan
from dyadspark.spark.row_total import complete_counts
from dyadspark.spark.sample import examine_sample
from dyadspark.spark.scan import scan_to_pairs
from dyadspark.spark.segments import MAX_VALUES, TooManyValues, commonest, most_values, pool_events
from dyadspark.spark.sums.collect import collect_moments, collect_periods
from dyadspark.spark.units.by_segment import count_by_segment, limit_segments
from dyadspark.spark.units.count import Chances
from dyadspark.spark.units.enrol import EnrolledUnits, enrol
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.definition import definition
from dyadspark.spec.request import Request
from dyadspark.spec.results import Row


@data_faults()
def run_analysis(dyads: Input, assignments: Input, analysis: Analysis) -> Result:
    if analysis.assignments.variant is None:
        raise InputError("assignments.variant is missing: name the column that holds each unit's variant.")
    inputs = Inputs.of(dyads, assignments, analysis)
    enrolled = enrol_units(inputs)
    inference = Inference.of(analysis, enrolled.variants, enrolled.chances_vary)
    check_counts(inference, enrolled.node_counts, enrolled.strata, enrolled.assignment_counts.left_out)
    by_segment = count_by_segment(enrolled, analysis.segment_names)
    of_units = diagnose_units(analysis, enrolled.variants, enrolled.node_counts, by_segment)
    scan = Scan.of(inputs, enrolled, inference.request)
    sums = scan.sums(inference.for_periods().request if analysis.periods else None)
    of_table = diagnose_table(inference, sums.segments[None], sums.counts) | {"strategy": scan.plan.describe()}
    of_table["warnings"] = of_units["warnings"] + of_table["warnings"]
    return judge(inference.all_rows(sums.segments, sums.periods), scan.with_notes(of_units | of_table), analysis)


def enrol_units(inputs: Inputs, in_one_arm: bool = False) -> EnrolledUnits:
    step("Counting the assignments")
    design = inputs.analysis.design
    rows = list_assignments(inputs.assignments, inputs.analysis, inputs.ids, inputs.clock)
    chances = Chances.certain() if in_one_arm else Chances.of(design, rows.strata)
    enrolled = enrol(rows, design, chances, inputs.analysis.spans)
    return limit_segments(enrolled, first=len(inputs.analysis.table.segments))


def judge(rows: list[Row], diagnostics: dict[str, Any], analysis: Analysis) -> Result:
    failures = [{"gate": gate, "message": why} for gate, why in failed_gates(analysis.gates, diagnostics)]
    diagnostics = diagnostics | {"failed_gates": failures}
    diagnostics["decisions"] = decide(rows, analysis.metrics, diagnostics)
    mark = {"failed_gates": ",".join(failure["gate"] for failure in failures) or None}
    job = analysis.describe()
    definitions = {name: definition(job, name) for name in analysis.metrics}
    return Result([row | mark | {"definition": definitions[row["metric"]]} for row in rows], diagnostics, job)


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
    id_warnings: list[dict[str, str]]
    has_many_values: bool  # in a segment column, by the sample

    @classmethod
    def of(cls, inputs: Inputs, enrolled: EnrolledUnits, request: Request) -> Scan:
        step("Sampling the dyads")
        events = list_events(inputs.dyads, inputs.analysis, inputs.ids, inputs.clock)
        sample, engine = inputs.sample(events), inputs.engine
        values = most_values(key for row in sample for key in row[2:] if key)
        is_small, by_row = len(sample) < FEWEST_SAMPLED_ROWS, events.has_event_id or bool(enrolled.row_attributes)
        found = examine_sample(sample, enrolled.units, inputs.ids.as_long, is_small)
        profile = DyadsProfile(found.surviving, is_small, inputs.tables["dyads"].is_text, by_row)
        plan = choose_plan(profile, enrolled, request, engine, inputs.analysis.strategy)
        log.info("Plan: %s", ", ".join(f"{name}={value}" for name, value in plan.describe().items()))
        return cls(inputs, events, enrolled, request, plan, found.warnings, values > 10 * MAX_VALUES)

    @contextmanager
    def pairs(self, reused: bool = False) -> Iterator[PairTotals]:
        """Capped totals between nodes, which every later sum starts from. The dyads are scanned once, however used."""
        step("Summing the dyads")
        pairs, layout = scan_to_pairs(self.events, self.enrolled, self.request, self.plan), self.request.layout
        with (
            kept(pairs.frame, self.inputs.engine)
            if reused or layout.has_quantiles
            else nullcontext(pairs.frame) as frame
        ):
            pairs = cap_pairs(replace(pairs, frame=frame), layout)
            yield collapse_clusters(pairs) if "node" in pairs.attributes else pairs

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

    def _with_commonest_segments(self) -> Scan:
        """One more scan finds the values that have the most rows between enrolled units in the window."""
        step("Finding the commonest values of the segments")
        pairs = scan_to_pairs(self.events, self.enrolled, self.request, self.plan)
        kept_keys = commonest(pairs.frame.where("dropped = 0").selectExpr("segment", f"{pairs.window_rows} AS weight"))
        events = pool_events(self.events, kept_keys)
        return replace(self, events=events, has_many_values=False)

    def completed(self, counts: ScanCounts) -> ScanCounts:
        """With the rows that the plan left out. A scan that found nothing is refused, unless a gate will fail it."""
        counts = complete_counts(counts, self.events, self.plan.subtracted)
        if not (counts.enrolled_rows or self.inputs.analysis.gates.no_data):
            raise InputError(why_no_rows(counts, self.inputs, [warning["message"] for warning in self.id_warnings]))
        return counts

    def with_notes(self, diagnostics: dict[str, Any]) -> dict[str, Any]:
        """Adds the engine, and what reading and sampling the inputs found."""
        tables, engine = self.inputs.tables, self.inputs.engine
        counts, where = self.enrolled.assignment_counts, None
        if 2 * (counts.conflicted_before_window or 0) > counts.conflicted_units:
            where = rows_since_start(self.inputs.assignments, self.inputs.analysis, self.inputs.clock)
        of_assignments = assignment_warnings(counts, self.enrolled.count, where)
        return (
            {"units": self.enrolled.count}
            | diagnostics
            | {
                "assignments": describe_assignments(counts),
                "warnings": [*self.id_warnings, *diagnostics["warnings"], *of_assignments, *self.inputs.warnings],
                "engine": {"name": engine.name, "version": engine.version},
                "files": {name: table.files for name, table in tables.items() if table.files},
            }
        )
