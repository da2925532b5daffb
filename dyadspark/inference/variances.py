"""Each variance's term for one arm. The effect's variance is the treated term plus the control term."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dyadspark.inference.estimators import Fit
from dyadspark.moments.sums import Floats
from dyadspark.spec.readouts import Readout


@dataclass(frozen=True)
class Term:
    """`gross − deduction`, for each product. They stay apart because a negative variance drops the second."""

    gross: Floats
    deduction: Floats

    @property
    def net(self) -> Floats:
        return self.gross - self.deduction

    def widened(self, arm: Fit) -> Term:
        return self if arm.widening == 1 else Term(arm.widening * self.gross, arm.widening * self.deduction)


def plugin(arm: Fit) -> Term:
    """The paper's σ̂² (eq:varest): (Σ R_i² − P)/n²."""
    return Term(arm.sums.nodes.around(0) / arm.units**2, arm.sums.pair_p / arm.units**2)


def degree(arm: Fit, delta: float) -> Term:
    """The paper's σ̂²(Δ) (eq:varest2), with each unit's triads as (Σ S)² − Σ S²."""
    sums, width = arm.sums, len(arm.sums.triad_nodes)
    gross = sums.pair_p[:width] + 2 * delta * sums.pair_q[:width] + sums.triad_nodes
    return Term(gross / arm.units**2, sums.triad_pairs / arm.units**2)


def linearized(arm: Fit) -> Term:
    """Ours: (Σ e_i² − P)/D², the variance of the estimator actually used."""
    return Term(arm.residual_squares / arm.divisor**2, arm.pair_squares / arm.divisor**2)


def bound(arm: Fit) -> Term:
    """Ours: `linearized` + 2Q/D², which for `ht` is never below the truth in expectation."""
    base = linearized(arm)
    return Term(base.gross + 2 * arm.sums.pair_q / arm.divisor**2, base.deduction)


def null(arm: Fit) -> Term:
    """Ours: the variance if treatment changed nothing."""
    assert arm.null is not None
    return Term(arm.null / arm.units**2, np.zeros_like(arm.null))


def covariance(arms: Sequence[Fit], gradients: Sequence[Floats], block: list[list[int]]) -> float:
    """Ours: g₀′V₀₁g₁, which is not 0 where control nodes enter the treatment's total too."""
    if arms[0].shared is None:
        return 0.0
    columns = np.diagonal(block)  # a column's square has its own number
    as_first, as_second = (products[arms[1].arm][block] for products in arms[0].shared)
    matrix = np.where(columns[:, None] <= columns, as_first, as_second)
    return float(gradients[0] @ matrix @ gradients[1]) / arms[0].divisor ** 2


def delta_for(readout: Readout, arms: Sequence[Fit]) -> float | None:
    """The Δ of a degree variance: d̂₁ or the paper's d̂∞, from whichever arm has the larger."""
    if readout.variance == "degree_mean":
        return max(arm.sums.degrees.mean for arm in arms)
    if readout.variance == "degree_max":
        return max(arm.sums.degrees.largest for arm in arms)
    return readout.delta
