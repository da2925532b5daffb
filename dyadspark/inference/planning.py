"""The detectable effect of an experiment that has not run yet, from history. Ours."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from dyadspark.errors import Undefined
from dyadspark.inference.gradients import Linearization, adjust, cuped_theta, linearize
from dyadspark.inference.percentiles import ArmPercentile
from dyadspark.inference.rows import critical_value
from dyadspark.moments.sums import AudienceSums, Floats, Moments, PercentileSums
from dyadspark.spec.layout import Layout
from dyadspark.spec.request import Request

SMALLEST_TRAFFIC = 1e-9


def history_request(layout: Layout, self_loops: bool = False) -> Request:
    """The sums that a plan needs. They are centred as `conditional` centres them: by nodes, whatever their sizes."""
    return Request(layout, planned=False, counted=True, self_loops=self_loops, lead_is_counted=True)


def planned_variance(history: Moments, p: float, q: float) -> Floats:
    """The variance of `conditional`'s effect, for arms with the shares p and q of all users.

    `history` has every node in one arm with weight 1, so its R_i is a_i and its P is Σ S_ij².
    """
    sums = history.counted[0]
    pair_factor = ((1 - p) / p) ** 2 + ((1 - q) / q) ** 2 - 2
    return (sums.nodes.squares.sum(axis=0) * (1 / p + 1 / q) + sums.pair_p * pair_factor) / history.units**2


def audience_variance(history: AudienceSums, units: int, r: float, p: float, q: float) -> Floats:
    """The same for `audience`, where r of the audience is enrolled, and the arms have p and q of those.

    It is the expected null variance. `history` has the whole audience in one arm, so its R_i is a user's total.
    """
    nodes, pairs, kappa = history.spread[0, 0], history.pair_squares[0], (1 - r) / r
    of_pairs = (1 / r - 2 * kappa) ** 2 / q**2 + 1 / (r * p) ** 2 + 2 * kappa**2 / (p * q)
    return ((nodes / r - 2 * pairs) * (1 / p + 1 / q) + pairs * of_pairs) / units**2


@dataclass(frozen=True)
class Planner:
    """One metric, and two arms with the given shares of the enrolled users: the treatment's, then the control's."""

    history: Moments
    layout: Layout
    metric: str
    shares: tuple[float, float]
    alpha: float
    power: float

    @property
    def baseline(self) -> float:
        if sums := self._percentile:
            return ArmPercentile.of(sums, 0).value
        return self._linearized.value

    @property
    def is_adjusted(self) -> bool:
        return self.layout.has_covariates and not self.layout.metrics[self.metric].share_below

    @property
    def of_audience(self) -> AudienceSums | None:
        """A percentile stays on enrolled pairs."""
        return self._sums.audience

    def standard_error(self, traffic: float) -> float:
        if self.of_audience:
            variance = audience_variance(self.of_audience, self.history.units, traffic, *self.shares)
            return self._adjusted_error(variance[self._block])
        variance = planned_variance(self._sums, traffic * self.shares[0], traffic * self.shares[1])
        return self._adjusted_error(variance[self._block])

    def rollout_mde(self, traffic: float, apart: Planner, treated: float) -> float | None:
        """`apart` has each node's total with other nodes as its own events. `treated` is the treatments' share.

        Each of a node's pairs counts with the chance 1 − t that its partner has no treatment. Per counted pair, that
        adds t/(1 − t) Σ_j S_ij² to the spread of the node's total.
        """
        p, q, t = traffic * self.shares[0], traffic * self.shares[1], traffic * treated
        spread = apart._sums.counted[0].nodes.squares.sum(axis=0)[apart._block]
        spread[np.ix_(*[apart._is_of_rows] * 2)] += t / (1 - t) * 2 * self._sums.counted[0].pair_p[self._block]
        error = apart._adjusted_error(spread * (1 / p + (1 + q / (1 - t)) / q) / self.history.units**2)
        return self._multiplier * error / abs(apart.baseline) if apart.baseline else None

    def _adjusted_error(self, matrix: Floats) -> float:
        if sums := self._percentile:
            z = critical_value(self.alpha)
            own = ArmPercentile.of(sums, 0)
            # The marks' variance is that of both arms already, and each has its own rounding.
            return math.sqrt(own.variance(float(matrix[0, 0]), self.history.units, z) + own.rounding_variance)
        metric = self._linearized
        if covariates := self.layout.covariates(self.metric):
            theta = cuped_theta([matrix], [metric.gradient], self._means[covariates])
            metric = adjust(metric, theta, 0 * theta)
        return math.sqrt(max(float(metric.gradient @ matrix @ metric.gradient), 0))

    def relative_mde(self, traffic: float) -> float:
        if not self.baseline:
            raise Undefined("the metric's mean is zero, so there is no relative effect")
        return self._multiplier * self.standard_error(traffic) / abs(self.baseline)

    def with_others_in_control(self, traffic: float) -> Planner:
        """The same treated users, with all who would not be enrolled added to the control. Its traffic is 1."""
        return replace(self, shares=(traffic * self.shares[0], traffic * self.shares[1] + 1 - traffic))

    @property
    def share_inside(self) -> float | None:
        """Of a sum or count, the part inside nodes. Σ a_i has that part once, and the rest twice."""
        (column, *others), sums = self.layout.outcomes(self.metric), self.history.counted[0]
        if others or not sums.total[column]:
            return None
        return float(2 - sums.nodes.weight @ sums.nodes.mean[:, column] / sums.total[column])

    def traffic_needed(self, relative_mde: float) -> float | None:
        """None where even every user would not be enough."""
        from scipy.optimize import brentq

        if self.relative_mde(1) > relative_mde:
            return None
        if self.relative_mde(SMALLEST_TRAFFIC) <= relative_mde:
            raise Undefined("the metric does not vary in this history")
        return float(brentq(lambda traffic: self.relative_mde(traffic) - relative_mde, SMALLEST_TRAFFIC, 1))

    @property
    def _multiplier(self) -> float:
        return critical_value(self.alpha) + NormalDist().inv_cdf(self.power)

    @property
    def _percentile(self) -> PercentileSums | None:
        return self.history.percentiles.get(self.metric)

    @property
    def _sums(self) -> Moments:
        return self._percentile.marks if self._percentile else self.history

    @property
    def _block(self) -> list[list[int]]:
        if sums := self._percentile:
            return sums.layout.block(sums.layout.outcomes(sums.names[0]))
        return self.layout.block(self.layout.outcomes(self.metric) + self.layout.covariates(self.metric))

    @property
    def _is_of_rows(self) -> list[bool]:
        """For each column of the block. The number of users that a total may be divided by comes from no pair."""
        reads = () if self._percentile else self.layout.metrics[self.metric].reads(self.metric)
        found = [self.layout.tallies[name].takes != "mature" for name in reads] or [True]
        return found * (len(self._block) // len(found))

    @property
    def _linearized(self) -> Linearization:
        return linearize(self.layout.metrics[self.metric].value, self._means[self.layout.outcomes(self.metric)])

    @property
    def _means(self) -> Floats:
        return (self.of_audience.total[0] if self.of_audience else self.history.counted[0].total) / self.history.units
