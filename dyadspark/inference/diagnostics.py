"""The checks beside the estimates: counts, sample ratio, degrees, and the warnings that follow from them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from dyadspark.inference import variances
from dyadspark.inference.estimators import Undefined, fit
from dyadspark.inference.rows import Inference, critical_value
from dyadspark.moments import Moments
from dyadspark.tally import AssignmentCounts, Census, Tally

SRM_THRESHOLD = 0.001
FEWEST_EFFECTIVE_NODES = 10
FEWEST_CLUSTERS = 30

Json = dict[str, Any]


def diagnose(
    inference: Inference, moments: Moments, census: Census, assignments: AssignmentCounts, tally: Tally
) -> Json:
    analysis, variants = inference.analysis, inference.variants
    arms = moments.planned or moments.counted
    # A variant may share its name with a reason for dropping a row.
    arm_keys = [f"variant {name}" if name in tally.dropped_rows else name for name in variants]
    found: Json = {
        "units": _by_variant(variants, census.units.sum(axis=1).tolist()),
        "clusters": _by_variant(variants, census.nodes.sum(axis=1).tolist())
        if analysis.design.cluster
        else None,
        "srm_pvalue": srm_pvalue(census),
        "assignments": asdict(assignments),
        "rows": _by_variant(arm_keys, tally.arm_rows) | dict(tally.dropped_rows),
        "pre_window_rows": tally.pre_window_rows,
        "null_values": dict(tally.null_values),
        "caps": {
            name: {
                "cap": cap.value,
                "pairs": cap.pairs,
                "capped_pairs": cap.capped_pairs,
                "share_capped": cap.capped_pairs / cap.pairs if cap.pairs else None,
            }
            for name, cap in tally.caps.items()
        },
        "degrees": {
            name: {"d1": arm.degrees.mean, "d2": arm.degrees.mean_square, "d_inf": arm.degrees.largest}
            for name, arm in zip(variants, arms, strict=True)
        },
        "partners": _by_variant(variants, tally.partners),
        "effective_nodes": {
            name: effective_nodes(moments, column) for column, name in enumerate(analysis.layout.additive)
        },
        "sensitivity": list(_sensitivity(inference, moments)),
        "alpha": analysis.alpha,
        "correction": analysis.correction,
    }
    found["warnings"] = [{"code": code, "message": text} for code, text in _warnings(found, tally)]
    return found


def srm_pvalue(census: Census) -> float | None:
    """Chi-square of the node counts against the plan, over every variant, empty ones too."""
    observed, expected = census.nodes.sum(axis=1), census.expected.sum(axis=1)
    if not observed.any():
        return None
    if len(observed) == 2:
        # Pearson's statistic where all share one chance, and still exact in its variance where they do not.
        return math.erfc(abs(observed[1] - expected[1]) / math.sqrt(2 * census.count_variance[1].sum()))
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
            lost_at = ((effect / critical_value(analysis.alpha)) ** 2 - float(at_zero[column])) / slope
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


def _warnings(found: Json, tally: Tally) -> Iterator[tuple[str, str]]:
    if found["srm_pvalue"] is not None and found["srm_pvalue"] < SRM_THRESHOLD:
        counts = ", ".join(
            f"{name} {count:,}" for name, count in (found["clusters"] or found["units"]).items()
        )
        yield (
            "srm",
            (
                f"Sample ratio mismatch: the counts ({counts}) do not fit the planned split "
                f"(p = {found['srm_pvalue']:.2g}). Check the split and the logging before you trust these results."
            ),
        )
    for name, count in found["units"].items():
        if not count:
            yield "empty_arm", f"No unit is in the variant {name!r}."
    if conflicted := found["assignments"]["conflicted_units"]:
        yield (
            "conflicted_units",
            (
                f"Units in two variants: {conflicted:,}. They were left out, and their rows count as unassigned."
            ),
        )
    if missing := found["assignments"]["null_id"]:
        yield "null_unit", f"Rows of the assignments with no unit id: {missing:,}. They were left out."
    if undated := tally.dropped_rows["null_time"]:
        yield "null_time", f"Rows with no time: {undated:,}. They belong to no window and were left out."
    if not tally.enrolled_rows:
        yield "no_data", "No row in the window has two enrolled ends."
    if tally.pre_window_rows == 0:
        yield "empty_pre_window", "No row falls in the pre-period, so CUPED changes nothing."
    if found["clusters"] and (fewest := min(found["clusters"].values())) < FEWEST_CLUSTERS:
        yield (
            "few_clusters",
            (f"An arm has only {fewest} clusters. Below {FEWEST_CLUSTERS}, intervals tend to be too narrow."),
        )
    nodes = "clusters" if found["clusters"] else "units"
    for name, effective in found["effective_nodes"].items():
        if effective is not None and effective < FEWEST_EFFECTIVE_NODES:
            yield (
                "heavy_pairs",
                (
                    f"A few {nodes} or pairs carry most of the variance of {name!r} (as if there were "
                    f"{effective:.1f} {nodes}), so its interval may mislead. Cap the metric, and run an A/A test."
                ),
            )


def _by_variant(variants: Sequence[str], values: Sequence[Any]) -> Json:
    return dict(zip(variants, values, strict=True))
