"""The sums behind percentiles, and their NumPy producer. spark/sums/percentiles.py has the same as SQL. Ours.

An arm's percentile comes from its rows' rounded values, and its error from their marks: 1 up to the percentile and 0
above it, less the arm's mean mark. A pair's marks add up as any total does, so rows that share a pair or a user are
allowed for.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dyadspark.moments.in_memory import moments_in_memory, row_weights
from dyadspark.moments.network import Nodes, Pairing
from dyadspark.moments.sums import SAME_SHARE, Distribution, Floats, Ints, Moments, PercentileSums
from dyadspark.spec.layout import Layout
from dyadspark.spec.metrics.count import Count
from dyadspark.spec.request import Request

# A value is rounded to digits × 10^exponent, with digits from 100 to 999. Its code is the same integer on any engine:
# ±((exponent + EXPONENT_OFFSET) × CODES_PER_DECADE + digits), or 0 for a size below SMALLEST.
EXPONENT_OFFSET, CODES_PER_DECADE, SMALLEST = 400, 900, 1e-300
HALF_UP = 0.5 + 1e-9  # 0.1235 is a half, though its double lies just below


def codes_of(values: Floats) -> Ints:
    size = np.maximum(np.abs(values), SMALLEST)
    exponent = np.floor(np.log10(size)) - 2
    codes = (exponent + EXPONENT_OFFSET) * CODES_PER_DECADE + np.floor(size / 10**exponent + HALF_UP)
    return (np.sign(values) * codes * (size > SMALLEST)).astype(np.int64)


class Cut(NamedTuple):
    """The code of the highest value that is marked, and the arm's mean mark."""

    highest: int = 0
    mean: float = 0.0

    def marks(self, codes: Ints) -> Floats:
        return (codes <= self.highest).astype(float) - self.mean


@dataclass(frozen=True)
class Histogram:
    """One arm's weight at each code, in rising order."""

    codes: Ints
    weights: Floats
    rows: float

    @cached_property
    def distribution(self) -> Distribution:
        decade, digits = np.divmod(np.maximum(np.abs(self.codes), CODES_PER_DECADE * 90) - 100, CODES_PER_DECADE)
        exponent = (decade - EXPONENT_OFFSET).astype(float)
        times, over = np.sign(self.codes) * 10 ** np.maximum(exponent, 0), 10 ** np.clip(-exponent, 0, 308)
        return Distribution((digits + 100) * times / over, np.abs(times) / over, self.weights, self.rows)

    def cut(self, share: float) -> Cut:
        """At the value, short of the largest, whose cumulative share is nearest. Of two, at the lower."""
        if len(self.codes) < 2:
            return Cut()
        shares = self.distribution.cumulative[:-1]
        gaps = np.abs(shares - share)
        index = int(np.argmax(gaps < gaps.min() + SAME_SHARE))
        return Cut(int(self.codes[index]), float(shares[index]))


@dataclass(frozen=True)
class Marking:
    """The columns of marks that some percentiles of one expression take: one for each of them in each arm."""

    shares: Mapping[str, float]
    arms: int
    beside_whole: bool = False

    @cached_property
    def layout(self) -> Layout:
        return Layout({str(column): Count() for column in range(len(self.shares) * self.arms)}, self.beside_whole)

    def cuts(self, histograms: Sequence[Histogram]) -> list[Cut]:
        """One for each column."""
        return [histogram.cut(share) for share in self.shares.values() for histogram in histograms]

    def moments(self, histograms: Sequence[Histogram], marks: Moments) -> Moments:
        distributions, names = [each.distribution for each in histograms], list(self.layout.metrics)
        found = {
            name: PercentileSums(share, distributions, marks, self.layout, names[k * self.arms : (k + 1) * self.arms])
            for k, (name, share) in enumerate(self.shares.items())
        }
        return Moments(marks.units, marks.nodes, percentiles=found)


@dataclass(frozen=True)
class ValueCounts:
    """How many rows each pair of nodes, or each node by itself, has at each code."""

    lo: Ints
    hi: Ints
    codes: Ints
    counts: Floats

    def moments(self, nodes: Nodes, arm_of: Ints, request: Request) -> Moments:
        marking, histograms = Marking(request.percentiles, len(nodes.chances)), []
        for arm in range(marking.arms):
            own = np.flatnonzero((arm_of[self.lo] == arm) & (arm_of[self.hi] == arm) & (self.counts > 0))
            weights = row_weights(self.lo[own], self.hi[own], nodes, arm_of, arm, request.lead_is_counted)
            codes, place = np.unique(self.codes[own], return_inverse=True)
            rows = self.counts[own]
            histograms.append(Histogram(codes, np.bincount(place, weights * rows).astype(float), rows.sum()))
        marks = np.column_stack([self.counts * cut.marks(self.codes) for cut in marking.cuts(histograms)])
        network = Pairing(self.lo, self.hi, nodes.count).network(marks)
        return marking.moments(histograms, moments_in_memory(network, nodes, arm_of, request.for_lead(marking.layout)))
