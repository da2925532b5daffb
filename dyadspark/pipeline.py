"""The main job, from two Spark DataFrames to a Result."""

from __future__ import annotations

from dataclasses import asdict

from pyspark.sql import DataFrame

from dyadspark.engines.failures import data_faults
from dyadspark.errors import InputError, listing
from dyadspark.inference.design_checks import check_counts
from dyadspark.inference.diagnostics import diagnose
from dyadspark.inference.rows import Inference
from dyadspark.inputs.resolve import Inputs, resolve_inputs
from dyadspark.log import step
from dyadspark.moments.counts import ScanCounts
from dyadspark.result import Result
from dyadspark.spark.plan import Plan, choose_plan
from dyadspark.spark.sums.collect import node_pairs, produce
from dyadspark.spark.units.count import Chances
from dyadspark.spark.units.enrol import EnrolledUnits, enrol
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.readouts import choose_readouts


def run_analysis(dyads: DataFrame, assignments: DataFrame, analysis: Analysis, allow_empty: bool = False) -> Result:
    if analysis.variant is None:
        raise InputError("assignments.variant is missing: name the column that holds each unit's variant.")
    design = analysis.design
    with data_faults():
        inputs, enrolled, plan = prepare(dyads, assignments, analysis, Chances.of(design))
        inference = inference_for(analysis, enrolled)
        request, node_counts = analysis.request(inference.readouts), enrolled.node_counts
        left_out = enrolled.assignment_counts.conflicted_units
        check_counts(design, node_counts, enrolled.variants, enrolled.strata, request.counted, left_out)
        summed = node_pairs(inputs, enrolled, analysis, request, plan)
        segments, scan_counts = produce(summed, enrolled, request, analysis.segments)
        if not allow_empty:
            require_rows(scan_counts, inputs, analysis)
    diagnostics = diagnose(inference, segments[None], node_counts, enrolled.assignment_counts, scan_counts)
    return Result(inference.all_rows(segments), diagnostics | {"strategy": asdict(plan)}, analysis.describe())


def prepare(
    dyads: DataFrame, assignments: DataFrame, analysis: Analysis, chances: Chances
) -> tuple[Inputs, EnrolledUnits, Plan]:
    """All that comes before the scan of the dyads."""
    inputs = resolve_inputs(dyads, assignments, analysis)
    step("Counting the assignments")
    enrolled = enrol(inputs, analysis.design, chances)
    plan = choose_plan(enrolled, analysis)
    step("Summing the dyads, with the %s lookup (%s)", plan.lookup, plan.reason)
    return inputs, enrolled, plan


def inference_for(analysis: Analysis, enrolled: EnrolledUnits) -> Inference:
    if analysis.design.kind == "complete" and enrolled.chances_vary:
        raise InputError(
            "design.kind is complete, but the probability differs within a stratum. "
            "Use kind: bernoulli, or name the column that the probability follows as the stratum."
        )
    readouts = choose_readouts(analysis.readouts, analysis.design, enrolled.chances_vary)
    return Inference(analysis, readouts, enrolled.variants)


def require_rows(scan_counts: ScanCounts, inputs: Inputs, analysis: Analysis) -> None:
    """Explains a scan that found nothing to analyse, with examples from the data."""
    if scan_counts.enrolled_rows:
        return

    def examples(frame: DataFrame, role: str) -> str:
        values = frame.select(inputs.fields[role].column.cast("string")).take(3)
        return listing(row[0] for row in values) or "nothing"

    if scan_counts.dropped_rows["unassigned"] and not scan_counts.pre_window_rows:
        raise InputError(
            f"no row of the dyads matches enrolled units at both ends ({scan_counts.dropped_rows['unassigned']:,} rows "
            f"are unassigned). The dyads have ids such as {examples(inputs.dyads, 'source')}, and the assignments "
            f"{examples(inputs.assignments, 'unit')}. Check source, target and unit, and how the ids are written."
        )
    counts = ", ".join(f"{count:,} {reason}" for reason, count in scan_counts.dropped_rows.items() if count)
    dropped = f" (dropped: {counts})" if counts else ""
    if analysis.window:
        raise InputError(
            f"no row of the dyads is left in the window{dropped}. Their times look like "
            f"{examples(inputs.dyads, 'time')}; check the window, its timezone and time_unit ({analysis.time_unit})."
        )
    raise InputError(f"the dyads have no row to analyse{dropped}. Check the table, its filter and self_loops.")
