"""From column means to a metric and its gradient, and CUPED's adjustment of both. Ours."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dyadspark.errors import TOO_LARGE, Undefined
from dyadspark.moments.sums import Floats

# A covariate whose variance is this small beside its squared mean is constant but for rounding.
CONSTANT = 1e-27


@dataclass(frozen=True)
class Linearization:
    """A metric's value in one arm, and its gradient in the column means."""

    value: float
    gradient: Floats


Reader = Callable[[Sequence[float]], tuple[float, Sequence[float]]]  # as `Metric.value`


def linearize(read: Reader, means: Floats) -> Linearization:
    value, gradient = read(list(means))
    return Linearization(float(value), np.array(gradient))


def cuped_theta(covariances: Sequence[Floats], gradients: Sequence[Floats], target: Floats) -> Floats:
    """θ = (Σ_arms V_xx)⁺ Σ_arms V_xy g. Each V has the outcome columns first, then the covariates."""
    width = len(target)
    xx = np.sum([matrix[width:, width:] for matrix in covariances], axis=0)
    xy = np.sum([matrix[width:, :width] @ g for matrix, g in zip(covariances, gradients, strict=True)], axis=0)
    if not np.isfinite(xx).all():
        raise Undefined(TOO_LARGE)
    # On the correlation scale, columns in very different units do not look collinear.
    spread = np.diag(xx)
    varies = spread > CONSTANT * target**2
    scale = np.where(varies, 1 / np.sqrt(np.where(varies, spread, 1)), 0)
    return scale * (np.linalg.pinv(xx * np.outer(scale, scale), 1e-10, hermitian=True) @ (scale * xy))


def adjust(metric: Linearization, theta: Floats, imbalance: Floats) -> Linearization:
    """μ − θ′(μ_x − X̄)."""
    return Linearization(metric.value - float(theta @ imbalance), np.concatenate([metric.gradient, -theta]))
