"""The main job, from two Spark DataFrames to a Result."""

from __future__ import annotations

from dataclasses import asdict

from pyspark.sql import DataFrame

from dyadspark.engines.engine import Engine
from dyadspark.engines.failures import data_faults
from dyadspark.errors import InputError
from dyadspark.inference.design_checks import check_counts
from dyadspark.inference.diagnostics import diagnose
from dyadspark.inference.rows import Inference
from dyadspark.inputs.standard import Inputs, standardize
from dyadspark.log import log, step
from dyadspark.moments.counts import ScanCounts
from dyadspark.result import Result
from dyadspark.spark.pairs.caps import cap_pairs
from dyadspark.spark.pairs.clusters import collapse_clusters
from dyadspark.spark.pairs.totals import Pairs
from dyadspark.spark.plan import Plan, choose_plan
from dyadspark.spark.scan import scan_to_pairs
from dyadspark.spark.segments import probe_segments
from dyadspark.spark.sums.collect import collect_moments
from dyadspark.spark.units.count import Chances
from dyadspark.spark.units.enrol import EnrolledUnits, enrol
from dyadspark.spec.analysis import Analysis, Request
from dyadspark.spec.readouts import choose_readouts


def run_analysis(dyads: DataFrame, assignments: DataFrame, analysis: Analysis, allow_empty: bool = False) -> Result:
    if analysis.variant is None:
        raise InputError("assignments.variant is missing: name the column that holds each unit's variant.")
    design = analysis.design
    with data_faults():
        inputs, enrolled, plan = prepare(dyads, assignments, analysis, Chances.of(design))
        inference = inference_for(analysis, enrolled)
        request, nodes, listed = analysis.request(inference.readouts), enrolled.node_counts, enrolled.assignment_counts
        check_counts(design, nodes, enrolled.variants, enrolled.strata, request.counted, listed.conflicted_units)
        pairs = node_pairs(inputs.events, enrolled, request, plan)
        moments, scanned = collect_moments(pairs, nodes, enrolled.chances, request, plan, analysis.segments)
        if not allow_empty:
            require_rows(scanned, inputs, analysis)
    diagnostics = diagnose(inference, moments[None], nodes, listed, scanned)
    return Result(inference.all_rows(moments), diagnostics | {"strategy": asdict(plan)}, analysis.describe())


def prepare(
    dyads: DataFrame, assignments: DataFrame, analysis: Analysis, chances: Chances
) -> tuple[Inputs, EnrolledUnits, Plan]:
    """All that comes before the scan of the dyads."""
    step("Counting the assignments")
    inputs = standardize(dyads, assignments, analysis)
    enrolled = enrol(inputs.listings, analysis.design, chances)
    if analysis.segments:
        probe_segments(inputs.events, analysis.segments)
    plan = choose_plan(enrolled, Engine.of(dyads.sparkSession), analysis.strategy, analysis.design.traffic)
    log.info("Plan: %s (%s)", plan, plan.reason)
    step("Summing the dyads")
    return inputs, enrolled, plan


def node_pairs(events: DataFrame, enrolled: EnrolledUnits, request: Request, plan: Plan) -> Pairs:
    """Capped totals between nodes: what every later sum starts from."""
    pairs = scan_to_pairs(events, enrolled, request, plan)
    pairs = cap_pairs(pairs, request.layout)
    return collapse_clusters(pairs) if "node" in pairs.attributes else pairs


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
    if scan_counts.dropped_rows["unassigned"] and not scan_counts.pre_window_rows:
        raise InputError(
            f"no row of the dyads matches enrolled units at both ends ({scan_counts.dropped_rows['unassigned']:,} rows "
            f"are unassigned). The dyads have ids such as {inputs.examples('source')}, and the assignments "
            f"{inputs.examples('unit')}. Check source, target and unit, and how the ids are written."
        )
    counts = ", ".join(f"{count:,} {reason}" for reason, count in scan_counts.dropped_rows.items() if count)
    dropped = f" (dropped: {counts})" if counts else ""
    if analysis.window:
        raise InputError(
            f"no row of the dyads is left in the window{dropped}. Their times look like "
            f"{inputs.examples('time')}; check the window, its timezone and time_unit ({analysis.time_unit})."
        )
    raise InputError(f"the dyads have no row to analyse{dropped}. Check the table, its filter and self_loops.")
