"""From column means to a metric: ratios by the delta method, and CUPED. Both are ours."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dyadspark.inference.estimators import Undefined
from dyadspark.moments.sums import Floats

# A covariate whose variance is this small beside its squared mean is constant but for rounding.
CONSTANT = 1e-27


@dataclass(frozen=True)
class Linearization:
    """A metric's value in one arm, and its gradient in the column means."""

    value: float
    gradient: Floats


def linearize(means: Floats) -> Linearization:
    """A sum has one column, and a ratio two."""
    if len(means) == 1:
        return Linearization(float(means[0]), np.ones(1))
    numerator, denominator = means
    if denominator == 0:
        raise Undefined("the ratio's denominator is zero in a variant")
    ratio = numerator / denominator
    return Linearization(float(ratio), np.array([1, -ratio]) / denominator)


def cuped_theta(covariances: Sequence[Floats], gradients: Sequence[Floats], target: Floats) -> Floats:
    """θ = (Σ_arms V_xx)⁺ Σ_arms V_xy g. Each V has the outcome columns first, then the covariates."""
    width = len(target)
    xx = np.sum([matrix[width:, width:] for matrix in covariances], axis=0)
    xy = np.sum([matrix[width:, :width] @ g for matrix, g in zip(covariances, gradients, strict=True)], axis=0)
    if not np.isfinite(xx).all():
        raise Undefined("the values are too large to square; rescale the metric")
    # On the correlation scale, columns in very different units do not look collinear.
    spread = np.diag(xx)
    varies = spread > CONSTANT * target**2
    scale = np.where(varies, 1 / np.sqrt(np.where(varies, spread, 1)), 0)
    return scale * (np.linalg.pinv(xx * np.outer(scale, scale), 1e-10, hermitian=True) @ (scale * xy))


def adjust(metric: Linearization, theta: Floats, imbalance: Floats) -> Linearization:
    """μ − θ′(μ_x − X̄)."""
    return Linearization(metric.value - float(theta @ imbalance), np.concatenate([metric.gradient, -theta]))
