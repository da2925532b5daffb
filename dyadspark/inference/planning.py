"""The detectable effect of an experiment that has not run yet, from history. Ours."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist

from dyadspark.inference.estimators import Undefined
from dyadspark.inference.gradients import adjust, cuped_theta, linearize
from dyadspark.inference.rows import critical_value
from dyadspark.moments.sums import Floats, Moments
from dyadspark.spec.metrics import Layout

SMALLEST_TRAFFIC = 1e-9


def planned_variance(history: Moments, p: float, q: float) -> Floats:
    """The variance of `conditional`'s effect, for arms with the shares p and q of all users.

    `history` has every user in one arm with weight 1, so its R_i is a_i and its P is Σ S_ij².
    """
    sums = history.planned[0]
    pair_factor = ((1 - p) / p) ** 2 + ((1 - q) / q) ** 2 - 2
    return (sums.nodes.squares.sum(axis=0) * (1 / p + 1 / q) + sums.pair_p * pair_factor) / history.units**2


@dataclass(frozen=True)
class Planner:
    """One metric, and two arms with the given shares of the enrolled users."""

    history: Moments
    layout: Layout
    metric: str
    shares: tuple[float, float]
    alpha: float
    power: float

    @property
    def baseline(self) -> float:
        return linearize(self._means[self.layout.outcomes(self.metric)]).value

    def standard_error(self, traffic: float) -> float:
        outcomes, covariates = self.layout.outcomes(self.metric), self.layout.covariates(self.metric)
        variance = planned_variance(self.history, traffic * self.shares[0], traffic * self.shares[1])
        matrix = variance[self.layout.block(outcomes + covariates)]
        metric = linearize(self._means[outcomes])
        if covariates:
            theta = cuped_theta([matrix], [metric.gradient], self._means[covariates])
            metric = adjust(metric, theta, 0 * theta)
        return math.sqrt(max(float(metric.gradient @ matrix @ metric.gradient), 0))

    def relative_mde(self, traffic: float) -> float:
        if not self.baseline:
            raise Undefined("the metric's mean is zero, so there is no relative effect")
        multiplier = critical_value(self.alpha) + NormalDist().inv_cdf(self.power)
        return multiplier * self.standard_error(traffic) / abs(self.baseline)

    def traffic_needed(self, relative_mde: float) -> float | None:
        """None where even every user would not be enough."""
        from scipy.optimize import brentq

        if self.relative_mde(1) > relative_mde:
            return None
        if self.relative_mde(SMALLEST_TRAFFIC) <= relative_mde:
            raise Undefined("the metric does not vary in this history")
        return float(brentq(lambda traffic: self.relative_mde(traffic) - relative_mde, SMALLEST_TRAFFIC, 1))

    @property
    def _means(self) -> Floats:
        return self.history.planned[0].total / self.history.units
