"""Each estimator's mean and residuals in one arm (arXiv 2505.20780, section 3.1; `conditional` is ours)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dyadspark.errors import Undefined
from dyadspark.moments.sums import ROUNDING_SHARE, ArmSums, Floats, Moments
from dyadspark.spec.design import Design
from dyadspark.spec.readouts import uses_counted_weights


@dataclass(frozen=True)
class Fit:
    """One estimator applied to one arm, for all columns at once."""

    sums: ArmSums
    units: int  # n
    divisor: float  # D
    mean: Floats  # μ
    residual_squares: Floats  # Σ e_i²
    null_squares: Floats | None  # Σ c_i²/π_i, over all enrolled nodes
    widening: float = 1  # of its variance terms


def fit(moments: Moments, arm: int, estimator: str, design: Design) -> Fit:
    if not moments.nodes[arm].any():
        raise Undefined("has no users")
    estimate = hajek if estimator == "hajek" else horvitz_thompson
    found = (conditional if uses_counted_weights(estimator, design) else estimate)(moments, arm)
    return found if arm else replace(found, widening=moments.control_widening)


def horvitz_thompson(moments: Moments, arm: int) -> Fit:
    """The paper's eq:tauhat, and its Mix-HT where self-loops are kept."""
    sums, n = moments.planned[arm], moments.units
    null = sums.null.nodes.around(0) if sums.null else None
    return Fit(sums, n, n, _total(moments, arm, sums) / n, sums.nodes.around(0), null)


def hajek(moments: Moments, arm: int) -> Fit:
    """The paper's eq:tauha."""
    sums, n = moments.planned[arm], moments.units
    mean = _total(moments, arm, sums) / sums.size
    null = None
    if sums.null and moments.grand_total is not None:
        null = sums.null.nodes.around(moments.grand_total / n)
    return Fit(sums, n, sums.size, mean, sums.nodes.around(mean), null)


def conditional(moments: Moments, arm: int) -> Fit:
    """The paper's estimator for complete randomization, given the arm sizes that came about."""
    sums, n, in_arm = moments.counted[arm], moments.units, moments.nodes[arm]
    if (in_arm < 2).any():
        raise Undefined("has fewer than two users or clusters" + (" in a stratum" if len(in_arm) > 1 else ""))
    residuals = np.dot(in_arm / (in_arm - 1), sums.nodes.squares)
    null = sums.null.nodes.squares.sum(axis=0) if sums.null else None
    return Fit(sums, n, n, _total(moments, arm, sums) / n, residuals, null)


def _total(moments: Moments, arm: int, sums: ArmSums) -> Floats:
    return np.where(np.abs(sums.total) < rounding_error(moments, arm, sums), 0, sums.total)


def rounding_error(moments: Moments, arm: int, sums: ArmSums) -> Floats:
    """For each column, what rounding can leave of a total of zero. Cauchy–Schwarz bounds the sizes of its terms."""
    width, weighted_pairs = len(sums.total), sums.degrees.mean * moments.units / 2
    squared = moments.nodes[arm].sum() * sums.nodes.around(0)[:width] + weighted_pairs * sums.pair_q[:width]
    return ROUNDING_SHARE * np.sqrt(np.where(np.isfinite(squared), squared, 0))
