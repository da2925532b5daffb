"""The main job, from two Spark DataFrames to a Result."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

from dyadspark.engines.engine import Engine
from dyadspark.engines.failures import data_faults
from dyadspark.engines.keep import kept
from dyadspark.errors import InputError
from dyadspark.inference.decisions import decide
from dyadspark.inference.design_checks import check_counts
from dyadspark.inference.diagnostics import diagnose
from dyadspark.inference.rows import Inference
from dyadspark.inputs.standard import Inputs, standardize
from dyadspark.inputs.table import Table
from dyadspark.log import log, step
from dyadspark.moments.counts import ScanCounts
from dyadspark.result import Result
from dyadspark.spark.pairs.caps import cap_pairs
from dyadspark.spark.pairs.clusters import collapse_clusters
from dyadspark.spark.pairs.totals import PairTotals
from dyadspark.spark.plan import DyadsProfile, Plan, choose_plan
from dyadspark.spark.row_total import complete_counts
from dyadspark.spark.sample import SampleFindings, examine_sample
from dyadspark.spark.scan import scan_to_pairs
from dyadspark.spark.segments import check_segments
from dyadspark.spark.sums.collect import collect_moments
from dyadspark.spark.units.by_segment import count_by_segment
from dyadspark.spark.units.count import Chances
from dyadspark.spark.units.enrol import EnrolledUnits, enrol
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.explain import check_explain
from dyadspark.spec.readouts import choose_readouts
from dyadspark.spec.request import Request
from dyadspark.spec.strategy import Strategy


@dataclass(frozen=True)
class Prepared:
    """All that is known before the scan of the dyads."""

    inputs: Inputs
    enrolled: EnrolledUnits
    sample: SampleFindings
    engine: Engine

    def plan(self, request: Request, asked: Strategy) -> Plan:
        inputs = self.inputs
        by_row = "event_id" in inputs.events.columns or bool(self.enrolled.row_attributes)
        dyads = DyadsProfile(self.sample.surviving, inputs.is_small, inputs.is_text, by_row)
        plan = choose_plan(dyads, self.enrolled, request, self.engine, asked)
        log.info("Plan: %s", ", ".join(f"{name}={value}" for name, value in plan.describe().items()))
        return plan

    def with_input_notes(self, diagnostics: dict[str, Any]) -> dict[str, Any]:
        warnings = [*self.sample.warnings, *diagnostics["warnings"], *self.inputs.warnings]
        return diagnostics | {
            "warnings": warnings,
            "files": self.inputs.files,
        }


def run_analysis(dyads: Table, assignments: Table, analysis: Analysis, allow_empty: bool = False) -> Result:
    if analysis.assignments.variant is None:
        raise InputError("assignments.variant is missing: name the column that holds each unit's variant.")
    with data_faults():
        prepared = prepare(dyads, assignments, analysis, Chances.of(analysis.design))
        enrolled, inference = prepared.enrolled, inference_for(analysis, prepared.enrolled)
        request, nodes, listed = analysis.request(inference.readouts), enrolled.node_counts, enrolled.assignment_counts
        check_counts(
            analysis.design,
            nodes,
            enrolled.variants,
            enrolled.strata,
            request.counted,
            listed.conflicted_units + (listed.unexposed_left_out or 0),
        )
        by_segment = count_by_segment(enrolled, analysis.segment_names)
        plan = prepared.plan(request, analysis.strategy)
        with node_pairs(prepared, request, plan, reused=request.roles or request.beyond_pair) as pairs:
            moments, scanned = collect_moments(pairs, nodes, enrolled.chances, request, plan, analysis.segment_names)
        scanned = complete_counts(scanned, prepared.inputs.events, plan.subtracted)
        if not allow_empty:
            require_rows(scanned, prepared, analysis)
    diagnostics = prepared.with_input_notes(diagnose(inference, moments[None], nodes, listed, scanned, by_segment))
    rows = inference.all_rows(moments)
    diagnostics |= {"strategy": plan.describe(), "decisions": decide(rows, analysis.metrics, diagnostics)}
    return Result(rows, diagnostics, analysis.describe())


def prepare(dyads: Table, assignments: Table, analysis: Analysis, chances: Chances) -> Prepared:
    step("Sampling the dyads and counting the assignments")
    inputs = standardize(dyads, assignments, analysis)
    check_segments(
        (key for row in inputs.sample for key in row["segments"]) if analysis.table.segments else (),
        analysis.table.segments,
    )
    enrolled = enrol(inputs.assignments, analysis.design, chances)
    sample = examine_sample(inputs.sample, enrolled.units, inputs.assignments.long_ids, inputs.is_small)
    return Prepared(inputs, enrolled, sample, Engine.of(dyads.frame.sparkSession))


@contextmanager
def node_pairs(prepared: Prepared, request: Request, plan: Plan, reused: bool = False) -> Iterator[PairTotals]:
    """Capped totals between nodes, which every later sum starts from. The dyads are scanned once, however used."""
    step("Summing the dyads")
    pairs = scan_to_pairs(prepared.inputs.events, prepared.enrolled, request, plan)
    with (
        kept(pairs.frame, prepared.engine)
        if reused or request.layout.has_quantiles
        else nullcontext(pairs.frame) as frame
    ):
        pairs = cap_pairs(replace(pairs, frame=frame), request.layout)
        yield collapse_clusters(pairs) if "node" in pairs.attributes else pairs


def inference_for(analysis: Analysis, enrolled: EnrolledUnits) -> Inference:
    if analysis.design.kind == "complete" and enrolled.chances_vary:
        raise InputError(
            "design.kind is complete, but the probability differs within a stratum. "
            "Use kind: bernoulli, or name the column that the probability follows as the stratum."
        )
    readouts = choose_readouts(analysis.readout.readouts, analysis.design, enrolled.chances_vary)
    check_explain(
        analysis.readout.explain, analysis.design, readouts[0], analysis.keeps_loops, analysis.pre_window is not None
    )
    return Inference(analysis, readouts, enrolled.variants)


def require_rows(scan_counts: ScanCounts, prepared: Prepared, analysis: Analysis) -> None:
    """Explains a scan that found nothing to analyse, with examples from the data."""
    if scan_counts.enrolled_rows:
        return
    inputs, likely_causes = prepared.inputs, [warning["message"] for warning in prepared.sample.warnings]
    if scan_counts.dropped_rows["unassigned"] and not scan_counts.pre_window_rows:
        raise InputError(
            f"no row of the dyads matches enrolled units at both ends ({scan_counts.dropped_rows['unassigned']:,} rows "
            f"are unassigned). The dyads have ids such as {inputs.first_values('source')}, and the assignments "
            f"{inputs.first_values('unit')}. Check source, target and unit, and how the ids are written."
            + "".join(f" {cause}" for cause in likely_causes)
        )
    counts = ", ".join(f"{count:,} {reason}" for reason, count in scan_counts.dropped_rows.items() if count)
    dropped = f" (dropped: {counts})" if counts else ""
    if scan_counts.dropped_rows.get("before_exposure"):
        raise InputError(
            f"every row between enrolled units lies before their exposure{dropped}. Check the two time columns."
        )
    if analysis.window:
        raise InputError(
            f"no row of the dyads is left in the window{dropped}. Their times look like "
            f"{inputs.first_values('time')}; check the window, its timezone and time_unit ({analysis.table.time_unit})."
        )
    raise InputError(f"the dyads have no row to analyse{dropped}. Check the table, its filter and self_loops.")
