"""The checks beside the estimates: counts, sample ratio, degrees, and the warnings that follow from them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from dyadspark.errors import examples
from dyadspark.inference import variances
from dyadspark.inference.beyond_pair import spillover_tests, spillover_warnings
from dyadspark.inference.estimators import Undefined, fit
from dyadspark.inference.multiplicity import with_holm
from dyadspark.inference.pre_period import imbalance_warnings, pre_period_tests
from dyadspark.inference.rows import Inference, critical_value
from dyadspark.moments.counts import AssignmentCounts, Cap, NodeCounts, ScanCounts
from dyadspark.moments.sums import Moments
from dyadspark.spec.analysis import Analysis

SRM_THRESHOLD = 0.001
FEWEST_EFFECTIVE_NODES = 10
FEWEST_CLUSTERS = 30

Json = dict[str, Any]


def diagnose(
    inference: Inference,
    moments: Moments,
    node_counts: NodeCounts,
    assignments: AssignmentCounts,
    scan_counts: ScanCounts,
    by_segment: Mapping[str, NodeCounts],
) -> Json:
    analysis, variants = inference.analysis, inference.variants
    arms = moments.planned or moments.counted
    # A variant may share its name with a reason for dropping a row.
    arm_keys = [f"variant {name}" if name in scan_counts.dropped_rows else name for name in variants]
    found: Json = history_diagnostics(analysis, node_counts, assignments, scan_counts) | {
        "units": _by_variant(variants, node_counts.units.sum(axis=1).tolist()),
        "rows": _by_variant(arm_keys, scan_counts.arm_rows) | _dropped(scan_counts),
        "clusters": _by_variant(variants, node_counts.nodes.sum(axis=1).tolist()) if analysis.design.cluster else None,
        "srm_pvalue": srm_pvalue(node_counts),
        "degrees": {
            name: {"d1": arm.degrees.mean, "d2": arm.degrees.mean_square, "d_inf": arm.degrees.largest}
            for name, arm in zip(variants, arms, strict=True)
        },
        "partners": _by_variant(variants, scan_counts.partners),
        "effective_nodes": {name: effective_nodes(moments, k) for k, name in enumerate(analysis.layout.additive)},
        "sensitivity": list(_sensitivity(inference, moments)),
        "alpha": analysis.readout.alpha,
        "correction": analysis.readout.correction,
        "aims": {name: aim for name, metric in analysis.metrics.items() if (aim := metric.aim)},
        "monitor": analysis.look and analysis.look.describe(),
        "segment_srm": with_holm(
            [{"segment": name, "pvalue": srm_pvalue(counts)} for name, counts in by_segment.items()]
        ),
        "spillover": spillover_tests(moments.beyond, analysis.layout, variants),
        "pre_period": pre_period_tests(inference, moments),
    }
    found["warnings"] = [
        *_as_warnings(_arm_warnings(found)),
        *_as_warnings(imbalance_warnings(found["pre_period"])),
        *_as_warnings(spillover_warnings(found["spillover"])),
        *found.pop("warnings"),
        *concentration_warnings(
            found["effective_nodes"], "clusters" if found["clusters"] else "units", scan_counts.caps
        ),
    ]
    return found


def history_diagnostics(
    analysis: Analysis, node_counts: NodeCounts, assignments: AssignmentCounts, scan_counts: ScanCounts
) -> Json:
    """The part that needs no variants, which is all that an A/A test or a plan has."""
    return {
        "units": int(node_counts.units.sum()),
        "assignments": {name: count for name, count in asdict(assignments).items() if count is not None},
        "rows": {"used": sum(scan_counts.arm_rows), **_dropped(scan_counts)},
        "pre_window_rows": scan_counts.pre_window_rows,
        "other_time_unit_rows": scan_counts.dropped_rows["other_unit"],
        "extra_recipient_rows": scan_counts.extra_recipients,
        "differing_copies": scan_counts.differing_copies,
        "null_values": dict(scan_counts.null_values),
        "caps": {
            name: {
                "cap": cap.most,
                **({} if cap.least is None else {"least": cap.least}),
                "pairs": cap.pairs,
                "capped_pairs": cap.capped_pairs,
                "share_capped": cap.capped_pairs / cap.pairs if cap.pairs else None,
            }
            for name, cap in scan_counts.caps.items()
        },
        "warnings": _as_warnings(_data_warnings(analysis, assignments, scan_counts)),
    }


def concentration_warnings(effective: dict[str, float | None], noun: str, caps: Mapping[str, Cap]) -> list[Json]:
    def remedy(cap: Cap | None) -> str:
        if cap and cap.far_below:
            return f"Its cap leaves large negative totals as they are. Set cap: [{-cap.most:g}, {cap.most:g}]"
        return "Lower its cap" if cap else "Cap the metric"

    return _as_warnings(
        (
            "heavy_pairs",
            f"A few {noun} or pairs carry most of the variance of {name!r} (as if there were {count:.1f} {noun}), "
            f"so its interval may mislead. {remedy(caps.get(name))}, and run an A/A test.",
        )
        for name, count in effective.items()
        if count is not None and count < FEWEST_EFFECTIVE_NODES
    )


def srm_pvalue(node_counts: NodeCounts) -> float:
    """Chi-square of the node counts against the plan, over every variant, empty ones too."""
    observed, expected = node_counts.nodes.sum(axis=1), node_counts.expected.sum(axis=1)
    if len(observed) == 2:
        # Pearson's statistic where all share one chance, and still exact in its variance where they do not.
        return math.erfc(abs(observed[1] - expected[1]) / math.sqrt(2 * node_counts.count_variance[1].sum()))
    from scipy.special import chdtrc

    return float(chdtrc(len(observed) - 1, ((observed - expected) ** 2 / expected).sum()))


def effective_nodes(moments: Moments, column: int) -> float | None:
    """(Σ R_i²)²/Σ R_i⁴: how many equal nodes would carry the variance as these do. A star gives about 1."""
    arms = moments.planned or moments.counted
    with np.errstate(over="ignore", invalid="ignore"):
        squares = sum(float(arm.nodes.around(0)[column]) for arm in arms)
    fourths = sum(float(arm.fourth_powers[column]) for arm in arms)
    return squares / fourths * squares if 0 < fourths < math.inf else None


def _sensitivity(inference: Inference, moments: Moments) -> Iterator[Json]:
    """σ̂²(Δ) is a line in Δ, so two numbers give the paper's Hájek interval at every Δ."""
    analysis = inference.analysis
    if analysis.design.cluster:
        return
    for treatment in range(1, len(inference.variants)):
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                arms = [fit(moments, arm, "hajek", analysis.design) for arm in (0, treatment)]
                at_zero = np.sum([variances.degree(arm, 0).net for arm in arms], axis=0)
        except Undefined:
            continue
        for column, name in enumerate(analysis.layout.additive):
            effect = float(arms[1].mean[column] - arms[0].mean[column])
            slope = sum(2 * float(arm.sums.pair_q[column]) for arm in arms) / moments.units**2
            if not (slope > 0 and math.isfinite(slope + at_zero[column])):
                continue
            lost_at = ((effect / critical_value(analysis.level)) ** 2 - float(at_zero[column])) / slope
            yield {
                "metric": name,
                "treatment": inference.variants[treatment],
                "effect": effect,
                "variance_at_zero": float(at_zero[column]),
                "variance_per_delta": slope,
                "degree_mean": max(arm.sums.degrees.mean for arm in arms),
                "degree_max": max(arm.sums.degrees.largest for arm in arms),
                "significance_lost_at": lost_at if lost_at > 0 else None,
            }


def _arm_warnings(found: Json) -> Iterator[tuple[str, str]]:
    if found["srm_pvalue"] < SRM_THRESHOLD:
        counts = ", ".join(f"{name} {count:,}" for name, count in (found["clusters"] or found["units"]).items())
        yield (
            "srm",
            (
                f"Sample ratio mismatch: the counts ({counts}) do not fit the planned split "
                f"(p = {found['srm_pvalue']:.2g}). Check the split and the logging before you trust these results."
            ),
        )
    if uneven := [test["segment"] for test in found["segment_srm"] if test["pvalue_adjusted"] < SRM_THRESHOLD]:
        yield (
            "segment_srm",
            f"Sample ratio mismatch within {examples(uneven)} (p < {SRM_THRESHOLD} after Holm). Treatment may change "
            "that column, or who is logged there. Use its value from before the experiment.",
        )
    for name, count in found["units"].items():
        if not count:
            yield "empty_arm", f"No unit is in the variant {name!r}."
    if found["clusters"] and (fewest := min(found["clusters"].values())) < FEWEST_CLUSTERS:
        yield (
            "few_clusters",
            (f"An arm has only {fewest} clusters. Below {FEWEST_CLUSTERS}, intervals tend to be too narrow."),
        )


def _data_warnings(
    analysis: Analysis, assignments: AssignmentCounts, scan_counts: ScanCounts
) -> Iterator[tuple[str, str]]:
    if conflicted := assignments.conflicted_units:
        yield (
            "conflicted_units",
            (f"Units in two variants: {conflicted:,}. They were left out, and their rows count as unassigned."),
        )
    for code, count, what in (
        ("null_unit", assignments.null_id, "assignments with no unit id"),
        ("null_id", scan_counts.dropped_rows["null_id"], "dyads with no id at one end"),
        ("null_time", scan_counts.dropped_rows["null_time"], "dyads with no time"),
    ):
        if count:
            yield code, f"Rows of the {what}: {count:,}. They were left out."
    if misplaced := scan_counts.dropped_rows["other_unit"]:
        yield (
            "time_unit",
            f"Rows whose time is outside the windows, but inside in another unit than time_unit: {misplaced:,}. "
            "They were left out. Give time as an expression that brings all to one unit, "
            "such as if(ts > 1e11, ts / 1000, ts).",
        )
    if differing := scan_counts.differing_copies:
        yield (
            "duplicates_differ",
            f"Rows that share an event_id with an earlier row, but have other values: {differing:,}. Only the earliest "
            "counts. If these are events of their own, such as refunds, add what tells them apart to event_id.",
        )
    for name in scan_counts.flag_counts:
        text = analysis.layout.additive[name].expression
        yield (
            "counts_every_row",
            f"{name!r} counts every row in which {text} is not null, also where it is 0 or no. "
            f"To count where it is set, write a condition such as {text} = 1.",
        )
    if not scan_counts.enrolled_rows:
        yield "no_data", "No row in the window has two enrolled ends."
    if scan_counts.pre_window_rows == 0:
        yield "empty_pre_window", "No row falls in the pre-period, so CUPED changes nothing."


def _dropped(scan_counts: ScanCounts) -> Json:
    return {reason: count for reason, count in scan_counts.dropped_rows.items() if reason != "other_unit"}


def _as_warnings(found: Iterable[tuple[str, str]]) -> list[Json]:
    return [{"code": code, "message": message} for code, message in found]


def _by_variant(variants: Sequence[str], values: Sequence[Any]) -> Json:
    return dict(zip(variants, values, strict=True))
