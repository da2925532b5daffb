"""Moments: the few sums that stand between the data and the inference.

A vector has one entry for each column of the `Layout`, and a square one for each of its `products`.
Arm 0 is the control. The symbols are those of docs/method.md.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import numpy.typing as npt

from dyadspark.spec.comparison import Comparison
from dyadspark.spec.layout import Layout, Product

Floats = npt.NDArray[np.float64]
Ints = npt.NDArray[np.int64]

# A total below this share of its terms' sizes is what rounding leaves of zero.
ROUNDING_SHARE = 1e-13
# Two shares of an arm's weight that are this close differ only by the order in which they were summed.
SAME_SHARE = 1e-11


def along(axis: Literal["column", "product", "tally"]) -> Any:
    """For an array with an entry for each of those in the layout. joining.py then knows how to join its batches."""
    return field(metadata={"along": axis})


def outer(vectors: Floats, products: Sequence[Product]) -> Floats:
    """The wanted entries of each vector's outer product, along the last axis."""
    if len(products) == vectors.shape[-1]:  # the squares come first, so there is nothing else
        return vectors * vectors
    left, right = np.array(products).T
    return vectors[..., left] * vectors[..., right]


def sum_by(group: Ints, values: Floats, groups: int) -> Floats:
    """Row totals of a two-dimensional array for each group."""
    return np.stack([np.bincount(group, column, groups) for column in values.T], axis=1).astype(float)


@dataclass(frozen=True)
class Scatter:
    """Weighted values x_i, one row for each stratum, kept centred so that no square has to cancel."""

    weight: Floats  # Σ ω_i
    mean: Floats  # Σ ω_i x_i / Σ ω_i
    squares: Floats  # Σ ω_i (x_i − mean)²
    products: Sequence[Product]

    def pooled(self, stratum: Ints, strata: int) -> Scatter:
        """Merges rows into the given strata (Chan, Golub and LeVeque's update)."""
        weight = np.bincount(stratum, self.weight, strata).astype(float)
        divisor = np.where(weight > 0, weight, 1)[:, None]
        mean = sum_by(stratum, self.weight[:, None] * self.mean, strata) / divisor
        # A second pass takes out the first one's rounding, so equal values have a spread of exactly 0.
        mean += sum_by(stratum, self.weight[:, None] * (self.mean - mean[stratum]), strata) / divisor
        between = self.weight[:, None] * outer(self.mean - mean[stratum], self.products)
        return Scatter(weight, mean, sum_by(stratum, self.squares + between, strata), self.products)

    def around(self, centre: Floats | float) -> Floats:
        """Σ ω_i (x_i − centre)² over all strata."""
        return (self.squares + self.weight[:, None] * outer(self.mean - centre, self.products)).sum(axis=0)


@dataclass(frozen=True)
class Degrees:
    """Estimates for the network as it would be with everyone in this arm."""

    mean: float
    mean_square: float
    largest: float


@dataclass(frozen=True)
class NullSums:
    """Sums over all enrolled nodes and pairs, mixed ones too, at one arm's chances. t_i = Σ_j S_ij + Y_ii."""

    nodes: Scatter  # planned: x = t_i/size_i, ω = size_i²/π_i; counted: x = t_i, ω = 1/π_i
    pairs: Floats = along("product")  # Σ_pairs S_ij² (o_i o_j − 1)


@dataclass(frozen=True)
class ArmSums:
    """One arm under one system of weights, planned or counted."""

    size: float  # n̂ = Σ w_i size_i
    nodes: Scatter  # planned: x = R_i/(w_i size_i), ω = (w_i size_i)²; counted: x = R_i/w_i, ω = w_i²
    degrees: Degrees
    total: Floats = along("column")  # T
    pair_p: Floats = along("product")  # P
    pair_q: Floats = along("product")  # Q
    # These three have one entry for each sum or count, as they serve neither ratios nor CUPED.
    triad_nodes: Floats = along("tally")  # Σ_i (1 − 1/w_i) A_i² + Σ_i (R_i² − A_i²)
    triad_pairs: Floats = along("tally")  # Σ_i (1 − 1/w_i) Σ_j (w_ij S_ij)²
    fourth_powers: Floats = along("tally")  # Σ_i R_i⁴
    null: NullSums | None = None


@dataclass(frozen=True)
class UnitSums:
    """One arm's unit-level outcome (Y_i, U_i or D_i), for the unit-level read-outs."""

    total: Floats = along("tally")  # Σ w_i Y_i, with planned weights
    mean: Floats = along("tally")  # Ȳ
    squares: Floats = along("tally")  # Σ (Y_i − Ȳ)²


@dataclass(frozen=True)
class RoleSums:
    """One part of one treatment's effect, with counted weights. φ_ij = w_ij (c_ab Y_ij + c_ba Y_ji)."""

    nodes: Sequence[Scatter]  # R_i = Σ_j φ_ij, in the control and in the treatment
    total: Floats = along("column")  # Σ_pairs φ_ij
    pair_squares: Floats = along("product")  # Σ_pairs φ_ij²
    null: Floats = along("product")  # n² times the variance if treatment changed nothing


@dataclass(frozen=True)
class BeyondSums:
    """b_k, what k's partners did with other people. Each Scatter has one row for each cell, and no covariates."""

    size: Scatter  # u_ik = 1
    test: Scatter  # u_ik = L_ik/Σ_l L_il


@dataclass(frozen=True)
class Distribution:
    """One arm's rows in one slice: each distinct rounded value in rising order, with its weight."""

    values: Floats
    steps: Floats  # each value's unit of rounding, and 0 for 0
    weights: Floats
    rows: float

    @property
    def cumulative(self) -> Floats:
        """For each value, the share of the weight at or below it."""
        return np.cumsum(self.weights) / self.weights.sum()

    def quantile(self, share: float) -> float:
        """It interpolates only between neighbouring values, so it is never a figure in a gap that no row has."""
        points = self.cumulative - self.weights / self.weights.sum() / 2
        above = int(np.searchsorted(points, share))
        two = slice(above - 1, above + 1)
        if 0 < above < len(points) and np.ptp(self.values[two]) < 1.5 * self.steps[two].min():
            return float(np.interp(share, points[two], self.values[two]))
        return float(self.values[min(int(np.searchsorted(self.cumulative, share - SAME_SHARE)), len(points) - 1)])

    def step_at(self, value: float) -> float:
        """Between two neighbours, it is that of the one nearer zero."""
        side = np.searchsorted(self.values, value, "right") - 1 if value > 0 else np.searchsorted(self.values, value)
        return float(self.steps[side])


@dataclass(frozen=True)
class PercentileSums:
    """One percentile. moments/percentiles.py says what its marks are."""

    share_below: float
    distributions: Sequence[Distribution]  # by arm
    marks: Moments
    layout: Layout  # of the marks. Any covariates are the marks of the whole, beside a segment's
    names: Sequence[str]  # by arm, in that layout


@dataclass(frozen=True)
class AudienceSums:
    """With the partners outside the experiment, and counted weights. All but the last two are by arm."""

    total: Floats = along("column")  # T_a
    # By two arms: Σ_cells m/(m − 1) Σ_i (R_ia − R̄_a)(R_ib − R̄_b), with a product's first column in a.
    spread: Floats = along("product")
    pair_squares: Floats = along("product")  # Σ_pairs φ_ij²
    null: Floats = along("product")  # the arm's part of n² times the variance, if treatment changed nothing
    grand_total: Floats = along("column")  # Σ_i O_i + Σ_pairs (s_ij − c_ij − c_ji)
    effective_nodes: Floats = along("column")  # (Σ R_i²)²/Σ R_i⁴, or NaN


@dataclass(frozen=True)
class Moments:
    """One segment of one experiment. What the `Request` did not ask for is left empty."""

    units: int  # n
    nodes: Ints  # m, by arm and stratum
    planned: Sequence[ArmSums] = ()
    counted: Sequence[ArmSums] = ()
    grand_total: Floats | None = field(default=None, metadata={"along": "column"})  # of all enrolled rows
    comparators: Mapping[str, Sequence[UnitSums]] | None = None
    roles: Mapping[tuple[Comparison, str], RoleSums] | None = field(default=None, metadata={"layout": "core"})
    beyond: BeyondSums | None = None
    audience: AudienceSums | None = None  # a segment with no enrolled pair has only these
    # Of a segment, with no cap.
    beside_whole: Moments | None = field(default=None, metadata={"layout": "beside_whole"})
    percentiles: Mapping[str, PercentileSums] = field(default_factory=dict)  # by metric
    control_widening: float = 1  # what the control's term of a variance is multiplied by. CUPED's θ goes without


def counted_weights(nodes: Ints) -> tuple[Floats, Floats]:
    """w_i, and w_ij inside a stratum, by arm and stratum. Counts too small for them get a finite stand-in."""
    stratum_size, in_arm = np.maximum(nodes.sum(axis=0), 1).astype(float), np.maximum(nodes, 1)
    single = stratum_size / in_arm
    return single, single * (stratum_size - 1) / np.maximum(in_arm - 1, 1)
