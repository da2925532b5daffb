"""Whether a ratio of two totals differs between the arms, with users as the independent units. Ours."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dyadspark.inference.contrast import two_sided
from dyadspark.moments.audit import RatioSums
from dyadspark.moments.sums import Floats
from dyadspark.spec.comparison import Comparison


class Gap(NamedTuple):
    control: float
    treatment: float
    pvalue: float


def compare_ratios(sums: RatioSums, comparison: Comparison) -> Gap | None:
    """As `guarded` does, it takes the larger of the arms' own spread and that of both together."""
    x, y, xx, xy, yy, weight = (array[list(comparison)] for array in vars(sums).values())
    if not (y > 0).all():
        return None

    def squares(ratio: Floats | float) -> Floats:
        return np.maximum(xx - 2 * ratio * xy + ratio * ratio * yy, 0)

    ratios, chance = x / y, 1 / weight
    pooled = (squares(float(chance @ x / (chance @ y))) * chance) @ chance / chance.sum()
    variance = max(
        float((squares(ratios) / y**2).sum()), float(pooled * weight.sum() / (chance @ y / chance.sum()) ** 2)
    )
    return _gap(ratios, variance)


def compare_by_buckets(x: Floats, y: Floats) -> Gap | None:
    """Of x/y, each by the two arms and by bucket. The variance is the jackknife's."""
    x_total, y_total, buckets = x.sum(axis=1, keepdims=True), y.sum(axis=1, keepdims=True), x.shape[1]
    if not (y_total - y > 0).all():
        return None
    without_one = (x_total - x) / (y_total - y)
    return _gap((x_total / y_total)[:, 0], float((buckets - 1) * without_one.var(axis=1).sum()))


def _gap(ratios: Floats, variance: float) -> Gap | None:
    control, treatment = map(float, ratios)
    if math.isclose(control, treatment):
        return Gap(control, treatment, 1.0) if variance > 0 else None
    return Gap(control, treatment, two_sided(treatment - control, math.sqrt(variance)) if variance > 0 else 0.0)
