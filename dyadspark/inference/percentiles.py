"""A percentile in each arm, with its error by Woodruff's method. Ours."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dyadspark.errors import Undefined
from dyadspark.inference.contrast import Contrast, arm_variance
from dyadspark.inference.estimators import Fit
from dyadspark.moments.sums import Distribution, PercentileSums
from dyadspark.spec.comparison import Comparison

FEWEST_BEYOND = 10
TOO_THIN = f"a variant has under {FEWEST_BEYOND} rows beyond this percentile, which is too few for an interval"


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

    @property
    def is_too_thin(self) -> bool:
        return self.distribution.rows * min(self.share_below, 1 - self.share_below) < FEWEST_BEYOND - 1e-9

    @property
    def rounding_variance(self) -> float:
        return self.distribution.step_at(self.value) ** 2 / 12

    def spread(self, of_marks: float, divisor: float, z: float) -> float:
        """max(Q(q + zs) − Q(q), Q(q) − Q(q − zs))/z. `of_marks` is the variance of the marks for each of `divisor`."""
        s = math.sqrt(max(of_marks, 0)) * divisor / float(self.distribution.weights.sum())
        low, high = (self.distribution.quantile(self.share_below + way * z * s) for way in (-1, 1))
        return max(high - self.value, self.value - low) / z

    def variance(self, of_marks: float, divisor: float, z: float) -> float:
        spread = self.spread(of_marks, divisor, z)
        return spread * spread + self.rounding_variance


def percentile_contrast(
    sums: PercentileSums, comparison: Comparison, fits: Sequence[Fit], variance: str, z: float
) -> Contrast:
    """`fits` are of the marks, in the control and in the treatment."""
    arms, terms = [ArmPercentile.of(sums, arm) for arm in comparison], []
    control, treatment = (own.value for own in arms)
    if any(own.is_too_thin for own in arms):
        return Contrast(control, treatment, 0.0, 0.0, why_no_interval=TOO_THIN)
    for arm, own, fit in zip(comparison, arms, fits, strict=True):
        of_marks = arm_variance(fit, variance, np.ones(1), sums.layout.block(sums.layout.outcomes(sums.names[arm])))
        terms.append(own.variance(of_marks, fit.divisor, z))
    (v0, v1), growth = terms, treatment / control if control else 1.0
    return Contrast(control, treatment, v0 + v1, v1 + growth * growth * v0, terms=(v0, v1))
