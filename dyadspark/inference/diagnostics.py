"""The checks beside the estimates: counts, sample ratio, degrees, and the warnings that follow from them."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any, TypeVar

import numpy as np

from dyadspark.errors import Undefined, examples
from dyadspark.inference import variances
from dyadspark.inference.balance import balance_tests
from dyadspark.inference.differences import difference_tests
from dyadspark.inference.estimators import fit
from dyadspark.inference.faults.days import describe_days
from dyadspark.inference.multiplicity import with_holm
from dyadspark.inference.outside import describe_outside, pulling_warnings
from dyadspark.inference.readouts import rollout
from dyadspark.inference.rows import Inference, critical_value
from dyadspark.inference.spillover import spillover_tests
from dyadspark.inference.wording import FEW_ROWS
from dyadspark.moments.counts import AssignmentCounts, Cap, Extent, NodeCounts, ScanCounts
from dyadspark.moments.readouts import ReadoutSums
from dyadspark.moments.sums import Moments
from dyadspark.python_names import either
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.design import Design
from dyadspark.spec.diagnostics import (
    CapFindings,
    JobFindings,
    RunDiagnostics,
    ScanFindings,
    SegmentTest,
    Sensitivity,
    TableFindings,
    Times,
    UnitFindings,
    as_run,
)
from dyadspark.spec.metrics.arithmetic import only_adds
from dyadspark.spec.metrics.parts import in_tallies
from dyadspark.spec.warnings import Notice, warning

SRM_THRESHOLD = 0.001
FEWEST_EFFECTIVE_NODES = 10
FEWEST_CLUSTERS = 30

Value = TypeVar("Value")


def diagnose_units(
    analysis: Analysis, variants: Sequence[str], counts: NodeCounts, by_segment: Mapping[str, NodeCounts]
) -> UnitFindings:
    design = analysis.design
    by_name = {name: srm_pvalue(own, design) for name, own in by_segment.items()}
    tests = [SegmentTest(segment=name, pvalue=pvalue, pvalue_adjusted=pvalue) for name, pvalue in by_name.items()]
    return {
        "units": _by_variant(variants, counts.units.sum(axis=1).tolist()),
        "clusters": _by_variant(variants, counts.nodes.sum(axis=1).tolist()) if design.cluster else None,
        "srm_pvalue": srm_pvalue(counts, design),
        "segment_srm": with_holm(tests),
        "segment_units": {
            end + name.removeprefix("source"): int(own.units.sum())
            for end in ["source", *(["target"] if "target" in analysis.assignments.segments_by else [])]
            for name, own in by_segment.items()
        },
        **_describe_job(analysis),
    }


def diagnose_nobody(analysis: Analysis, variants: Sequence[str]) -> RunDiagnostics:
    """Of a run before the first exposure, which scans no table."""
    blanks = (
        "rows",
        "assignments",
        "null_values",
        "caps",
        "effective_nodes",
        "degrees",
        "partners",
        "strategy",
        "files",
        "versions",
    )
    found: dict[str, Any] = {name: {} for name in blanks} | {
        name: [] for name in ("warnings", "guardrails", "sensitivity", "segment_srm")
    }
    found |= dict.fromkeys(["clusters", "pre_window_rows", "extra_recipient_rows", "engine"]) | _describe_job(analysis)
    found |= {"units": dict.fromkeys(variants, 0), "srm_pvalue": 1.0, "other_time_unit_rows": 0, "differing_copies": 0}
    return as_run(found | {"is_final": False})


def _describe_job(analysis: Analysis) -> JobFindings:
    return {
        "alpha": analysis.readout.alpha,
        "correction": analysis.readout.correction,
        "aims": {name: aim for name, metric in analysis.metrics.items() if (aim := metric.aim)},
        "monitor": analysis.describe_look(),
        "traffic": analysis.traffic,
    }


def diagnose_table(
    inference: Inference,
    sums: ReadoutSums,
    counts: ScanCounts,
    by_user: Collection[str],
) -> TableFindings:
    """What one table's scan shows. `by_user` names the segments by user."""
    analysis, variants, moments = inference.analysis, inference.variants, sums.whole
    arms, tests = moments.planned or moments.counted, balance_tests(inference, moments, counts.audit)
    leads, outside = inference.leads_with_audience(moments), counts.audit.outside
    # A variant may share its name with a reason for dropping a row.
    arm_keys = [f"variant {name}" if name in counts.dropped_rows else name for name in variants]
    found: TableFindings = {
        **describe_scan(analysis, counts),
        **tests,
        "rows": _by_variant(arm_keys, counts.arm_rows) | _dropped(counts),
        "degrees": {
            name: {"d1": arm.degrees.mean, "d2": arm.degrees.mean_square, "d_inf": arm.degrees.largest}
            for name, arm in zip(variants, arms, strict=True)
            if not analysis.table.user
        },
        "partners": {} if analysis.table.user else _by_variant(variants, list(map(list, counts.partners))),
        "effective_nodes": {name: effective_nodes(moments, k, leads) for name, k in analysis.layout.measured.items()},
        "days": describe_days(counts, variants, analysis.is_stored),
        "few_rows": {} if leads else _few_rows(analysis, variants, counts),
        "launch_scale": dict.fromkeys([*analysis.layout.measured, *_amounts(analysis)], analysis.launch_scale),
        "maturity": dict(inference.maturity),
        "sensitivity": list(_sensitivity(inference, moments)),
        "guardrails": list(inference.guardrail_tests(moments)),
        "rollout": rollout.guardrail_tests(inference, sums),
        "spillover": list(spillover_tests(inference, moments)),
        "differences": list(difference_tests(inference, sums.segments, by_user)),
    }
    if sums.rollout:
        found["rollout_rows"] = _by_variant(variants, [round(count) for count in sums.rollout.rows])
    if outside or moments.audience:
        found["outside"] = describe_outside(inference, moments, outside)
        found["warnings"] += pulling_warnings(inference, outside) if leads else ()
    found["warnings"] += concentration_warnings(found["effective_nodes"], analysis, counts.caps)
    return found


def _amounts(analysis: Analysis) -> list[str]:
    return [name for name in analysis.metrics if only_adds(in_tallies(name, analysis.defined))]


def _few_rows(analysis: Analysis, variants: Sequence[str], counts: ScanCounts) -> dict[str, dict[str, int]]:
    """By variant, the rows behind each metric that has very few: those that a count picks, or else all."""
    found = {}
    for name in analysis.metrics:
        metric = analysis.layout.metrics[name]
        rows = (max if metric.adds_up else min)((counts.counted_rows[tally] for tally in metric.reads(name)), key=sum)
        if rows[0] + min(rows[1:]) < FEW_ROWS:
            found[name] = _by_variant(variants, rows)
    return found


def describe_assignments(counts: AssignmentCounts) -> dict[str, int]:
    return {name: count for name, count in asdict(counts).items() if isinstance(count, int)}


def describe_scan(analysis: Analysis, counts: ScanCounts) -> ScanFindings:
    """The part that needs no variants, which is all that an A/A test or a plan has."""
    return {
        "rows": {"used": sum(counts.arm_rows), **_dropped(counts)},
        "times": dict(zip(("window", "pre_window"), map(_describe_extent, counts.extents), strict=False)),
        "pre_window_rows": counts.pre_window_rows,
        "other_time_unit_rows": counts.dropped_rows["other_unit"],
        "extra_recipient_rows": counts.extra_recipients,
        "differing_copies": counts.differing_copies,
        "null_values": {name: counts.null_values[name] for name in analysis.layout.measured},
        "caps": {name: _describe_cap(cap) for name, cap in counts.caps.items()},
        "warnings": [warning("empty_pre_window")] if counts.pre_window_rows == 0 else [],
    }


def _describe_extent(extent: Extent) -> Times:
    """The first and the last row's time in a window, with its own bounds."""
    span, instants = extent.span, (extent.span.start, extent.span.end, extent.first, extent.last)
    start, end, first, last = (None if micros is None else span.text(micros) for micros in instants)
    return {"start": start, "end": end, "first_row": first, "last_row": last, "timezone": span.zone.key}


def _describe_cap(cap: Cap) -> CapFindings:
    share = cap.capped_pairs / cap.pairs if cap.pairs else None
    found: CapFindings = {"cap": cap.most, "pairs": cap.pairs, "capped_pairs": cap.capped_pairs, "share_capped": share}
    return found if cap.least is None else {**found, "least": cap.least}


def concentration_warnings(
    effective: dict[str, float | None], analysis: Analysis, caps: Mapping[str, Cap]
) -> list[Notice]:
    def remedy(name: str) -> str:
        if (cap := caps.get(name)) and cap.far_below:
            bounds = f"cap{either(': ', '=')}[{-cap.most:g}, {cap.most:g}]"
            return f"Its cap leaves large negative totals as they are. Set {bounds}"
        can_cap = analysis.layout.tallies[name].takes == "total" and analysis.layout.tallies[name].adds_up
        capping = ("Lower its cap if single pairs are large, or" if cap else "Cap the metric, or") if can_cap else "So"
        return f'{capping} leave such accounts out by their pre-period, as in the recipe "Accounts with many partners"'

    noun = "clusters" if analysis.design.cluster else "users"
    return [
        warning("heavy_pairs", metric=name, nodes=noun, remedy=remedy(name))
        for name, count in effective.items()
        if count is not None and count < FEWEST_EFFECTIVE_NODES
    ]


def srm_pvalue(counts: NodeCounts, design: Design) -> float:
    """Chi-square of the node counts against the plan, over every variant, empty ones too.

    With a split for each stratum, the strata's chi-squares and their degrees of freedom are added.
    """
    arrays = [counts.nodes, counts.expected, counts.count_variance]
    observed, expected, variance = (
        array[:, counts.nodes.any(axis=0)] if design.splits_by_stratum else array.sum(axis=1, keepdims=True)
        for array in arrays
    )
    arms, strata = observed.shape
    if (arms, strata) == (2, 1):
        # Pearson's statistic where all share one chance, and still exact in its variance where they do not.
        return math.erfc(abs(observed[1, 0] - expected[1, 0]) / math.sqrt(2 * variance[1, 0]))
    from scipy.special import chdtrc

    return float(chdtrc((arms - 1) * strata, ((observed - expected) ** 2 / expected).sum()))


def effective_nodes(moments: Moments, column: int, of_audience: bool = False) -> float | None:
    """(Σ R_i²)²/Σ R_i⁴: how many equal nodes would carry the variance as these do. A star gives about 1."""
    if of_audience and moments.audience:
        return float(count) if 0 < (count := moments.audience.effective_nodes[column]) < math.inf else None
    arms = moments.planned or moments.counted
    with np.errstate(over="ignore", invalid="ignore"):
        squares = sum(float(arm.nodes.around(0)[column]) for arm in arms)
    fourths = sum(float(arm.fourth_powers[column]) for arm in arms)
    return squares / fourths * squares if 0 < fourths < math.inf else None


def _sensitivity(inference: Inference, moments: Moments) -> Iterator[Sensitivity]:
    """σ̂²(Δ) is a line in Δ, so two numbers give the paper's Hájek interval at every Δ."""
    analysis = inference.analysis
    if analysis.design.cluster or analysis.table.user:
        return
    for comparison in inference.comparisons:
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                arms = [fit(moments, arm, "hajek", analysis.design) for arm in comparison]
                at_zero = np.sum([variances.degree(arm, 0).net for arm in arms], axis=0)
        except Undefined:
            continue
        for name, column in analysis.layout.checked.items():
            effect = float(arms[1].mean[column] - arms[0].mean[column])
            slope = sum(2 * float(arm.sums.pair_q[column]) for arm in arms) / moments.units**2
            if not (slope > 0 and math.isfinite(slope + at_zero[column])):
                continue
            lost_at = ((effect / critical_value(analysis.level)) ** 2 - float(at_zero[column])) / slope
            yield {
                "metric": name,
                "treatment": inference.variants[comparison.treatment],
                "effect": effect,
                "variance_at_zero": float(at_zero[column]),
                "variance_per_delta": slope,
                "degree_mean": max(arm.sums.degrees.mean for arm in arms),
                "degree_max": max(arm.sums.degrees.largest for arm in arms),
                "significance_lost_at": lost_at if lost_at > 0 else None,
            }


def unit_warnings(found: UnitFindings) -> Iterator[Notice]:
    if uneven := [test["segment"] for test in found["segment_srm"] if test["pvalue_adjusted"] < SRM_THRESHOLD]:
        yield warning("segment_srm", segments=examples(uneven))
    yield from (warning("empty_arm", variant=name) for name, count in found["units"].items() if not count)
    if found["clusters"] and (fewest := min(found["clusters"].values())) < FEWEST_CLUSTERS:
        yield warning("few_clusters", count=fewest, fewest=FEWEST_CLUSTERS)


def _dropped(counts: ScanCounts) -> dict[str, int]:
    return {reason: count for reason, count in counts.dropped_rows.items() if reason != "other_unit"}


def _by_variant(variants: Sequence[str], values: Sequence[Value]) -> dict[str, Value]:
    return dict(zip(variants, values, strict=True))
