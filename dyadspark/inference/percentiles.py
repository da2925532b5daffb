"""A percentile in each arm, with its error by Woodruff's method. Ours."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dyadspark.errors import Undefined
from dyadspark.inference.contrast import Contrast, arm_variance
from dyadspark.inference.estimators import Fit
from dyadspark.moments.sums import Distribution, PercentileSums
from dyadspark.spec.comparison import Comparison
from dyadspark.spec.results import Row
from dyadspark.spec.warnings import Notice, warning

TOO_THIN = "a variant has too few rows beyond this percentile, so the interval may be too narrow"


@dataclass(frozen=True)
class ArmPercentile:
    distribution: Distribution
    share_below: float

    @classmethod
    def of(cls, sums: PercentileSums, arm: int) -> ArmPercentile:
        if not len(sums.distributions[arm].values):
            raise Undefined("a variant has no row with a value")
        return cls(sums.distributions[arm], sums.share_below)

    @property
    def value(self) -> float:
        return self.distribution.quantile(self.share_below)

    def standard_error(self, of_marks: float, divisor: float, z: float) -> float:
        """(Q(q + zs) − Q(q − zs))/(2z). `of_marks` is the variance of the mean mark for each of `divisor` users."""
        low, high = map(self.distribution.quantile, self._shares(of_marks, divisor, z))
        return (high - low) / (2 * z)

    def is_too_thin(self, of_marks: float, divisor: float, z: float) -> bool:
        """Whether the interval would run past the last row, where the values can no longer widen it."""
        low, high = self._shares(of_marks, divisor, z)
        return low <= 0 or high >= 1

    def _shares(self, of_marks: float, divisor: float, z: float) -> tuple[float, float]:
        s = math.sqrt(max(of_marks, 0)) * divisor / float(self.distribution.weights.sum())
        return self.share_below - z * s, self.share_below + z * s


def percentile_contrast(
    sums: PercentileSums, comparison: Comparison, fits: Sequence[Fit], variance: str, z: float
) -> Contrast:
    """`fits` are of the marks, in the control and in the treatment."""
    arms, terms, notes = [ArmPercentile.of(sums, arm) for arm in comparison], [], []
    for arm, own, fit in zip(comparison, arms, fits, strict=True):
        of_marks = arm_variance(fit, variance, np.ones(1), sums.layout.block(sums.layout.outcomes(sums.names[arm])))
        error = own.standard_error(of_marks, fit.divisor, z)
        terms.append(error * error)
        notes += [TOO_THIN] * own.is_too_thin(of_marks, fit.divisor, z)
    (control, treatment), (v0, v1) = (own.value for own in arms), terms
    growth = treatment / control if control else 1.0
    return Contrast(control, treatment, v0 + v1, v1 + growth * growth * v0, notes=notes[:1], terms=(v0, v1))


def thin_percentiles(rows: Sequence[Row]) -> Iterator[Notice]:
    """Among the rows that a decision may rest on."""
    judged = (row for row in rows if (row["primary"] and not row["segment"]) or row["part"] == "rollout")
    for metric, treatment in dict.fromkeys(
        (r["metric"], r["treatment"]) for r in judged if TOO_THIN in (r["note"] or "")
    ):
        yield warning("thin_percentile", metric=metric, treatment=treatment)
