"""Each estimator's mean and residuals in one arm (arXiv 2505.20780, section 3.1; `conditional` is ours)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dyadspark.errors import Undefined
from dyadspark.moments.sums import ROUNDING_SHARE, ArmSums, Floats, Ints, Moments
from dyadspark.spec.design import Design
from dyadspark.spec.readouts import AUDIENCE, uses_counted_weights


@dataclass(frozen=True)
class Fit:
    """One estimator applied to one arm, for all columns at once."""

    of_pairs: ArmSums | None  # `audience` has none
    units: int  # n
    divisor: float  # D
    mean: Floats  # μ
    residual_squares: Floats  # Σ e_i²
    pair_squares: Floats  # P
    null: Floats | None  # n² times its variance if treatment changed nothing
    grand_total: Floats | None  # of all enrolled nodes
    widening: float = 1  # of its variance terms
    # Where nodes enter several arms' totals: by the other arm, Σ e_i e_i′ with this arm's column first, and second.
    arm: int = 0
    shared: tuple[Floats, Floats] | None = None

    @property
    def sums(self) -> ArmSums:
        assert self.of_pairs is not None
        return self.of_pairs


def fit(moments: Moments, arm: int, estimator: str, design: Design) -> Fit:
    if not moments.nodes[arm].any():
        raise Undefined("has no users")
    if estimator == AUDIENCE.estimator:
        return audience(moments, arm)
    estimate = hajek if estimator == "hajek" else horvitz_thompson
    found = (conditional if uses_counted_weights(estimator, design) else estimate)(moments, arm)
    return found if arm else replace(found, widening=moments.control_widening)


def horvitz_thompson(moments: Moments, arm: int) -> Fit:
    """The paper's eq:tauhat, and its Mix-HT where self-loops are kept."""
    sums, n = moments.planned[arm], moments.units
    null = sums.null.nodes.around(0) if sums.null else None
    return _of_pairs(moments, sums, n, _total(moments, arm, sums) / n, sums.nodes.around(0), null)


def hajek(moments: Moments, arm: int) -> Fit:
    """The paper's eq:tauha."""
    sums, n = moments.planned[arm], moments.units
    mean = _total(moments, arm, sums) / sums.size
    null = None
    if sums.null and moments.grand_total is not None:
        null = sums.null.nodes.around(moments.grand_total / n)
    return _of_pairs(moments, sums, sums.size, mean, sums.nodes.around(mean), null)


def conditional(moments: Moments, arm: int) -> Fit:
    """The paper's estimator for complete randomization, given the arm sizes that came about."""
    sums, n, in_arm = moments.counted[arm], moments.units, moments.nodes[arm]
    _require_two(in_arm)
    residuals = np.dot(in_arm / (in_arm - 1), sums.nodes.squares)
    null = sums.null.nodes.squares.sum(axis=0) if sums.null else None
    return _of_pairs(moments, sums, n, _total(moments, arm, sums) / n, residuals, null)


def audience(moments: Moments, arm: int) -> Fit:
    """Ours: `conditional` with the partners outside, among whom the control stands in for those who are eligible."""
    sums, n = moments.audience, moments.units
    assert sums is not None
    _require_two(moments.nodes[arm])
    if (moments.nodes[0] < 2).any():
        raise Undefined("needs two users or clusters of the control in each stratum")
    total, spread, pair_squares = sums.total[arm], sums.spread[arm, arm], sums.pair_squares[arm]
    noise = ROUNDING_SHARE * np.sqrt(moments.nodes.sum() * np.nan_to_num(spread + pair_squares, posinf=0)[: len(total)])
    mean, shared = np.where(np.abs(total) < noise, 0, total) / n, (sums.spread[arm], sums.spread[:, arm])
    return Fit(None, n, n, mean, spread, pair_squares, sums.null[arm], sums.grand_total, arm=arm, shared=shared)


def _require_two(in_arm: Ints) -> None:
    if (in_arm < 2).any():
        raise Undefined("has fewer than two users or clusters" + (" in a stratum" if len(in_arm) > 1 else ""))


def _of_pairs(
    moments: Moments, sums: ArmSums, divisor: float, mean: Floats, residuals: Floats, null_of_nodes: Floats | None
) -> Fit:
    null = null_of_nodes + sums.null.pairs if sums.null and null_of_nodes is not None else None
    return Fit(sums, moments.units, divisor, mean, residuals, sums.pair_p, null, moments.grand_total)


def _total(moments: Moments, arm: int, sums: ArmSums) -> Floats:
    return np.where(np.abs(sums.total) < rounding_error(moments, arm, sums), 0, sums.total)


def rounding_error(moments: Moments, arm: int, sums: ArmSums) -> Floats:
    """For each column, what rounding can leave of a total of zero. Cauchy–Schwarz bounds the sizes of its terms."""
    width, weighted_pairs = len(sums.total), sums.degrees.mean * moments.units / 2
    squared = moments.nodes[arm].sum() * sums.nodes.around(0)[:width] + weighted_pairs * sums.pair_q[:width]
    return ROUNDING_SHARE * np.sqrt(np.where(np.isfinite(squared), squared, 0))
