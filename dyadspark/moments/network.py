"""Pair totals in memory: what the NumPy producer works on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dyadspark.moments.sums import Floats, Ints, Scatter, sum_by
from dyadspark.spec.layout import Product


@dataclass(frozen=True)
class Nodes:
    """The things that are randomized, numbered from 0."""

    chances: Floats  # π_i, by arm and node
    stratum: Ints
    size: Floats

    @classmethod
    def alike(cls, count: int, shares: list[float]) -> Nodes:
        return cls(np.repeat(np.array(shares)[:, None], count, axis=1), np.zeros(count, np.int64), np.ones(count))

    @property
    def count(self) -> int:
        return len(self.size)

    @cached_property
    def strata(self) -> int:
        return int(self.stratum.max()) + 1

    def counts(self, arm_of: Ints) -> Ints:
        """m, by arm and stratum."""
        return np.array(
            [np.bincount(self.stratum[arm_of == arm], minlength=self.strata) for arm in range(len(self.chances))]
        )

    def scatter(self, values: Floats, weight: Floats, products: Sequence[Product]) -> Scatter:
        each_node = Scatter(weight, values, np.zeros((self.count, len(products))), products)
        return each_node.pooled(self.stratum, self.strata)


@dataclass(frozen=True)
class Network:
    """Each unordered pair once, with its total in each of the layout's columns."""

    lo: Ints
    hi: Ints
    totals: Floats  # S_ij, by pair and column
    linked: Floats  # 1 where the pair has a row in the window
    loops: Floats  # Y_ii, by node and column
    forward: Floats | None = None  # the part of the first columns that went from lo to hi
    pre_rows: Floats | None = None  # L_ij

    @classmethod
    def from_rows(cls, source: Ints, target: Ints, values: Floats, nodes: int) -> Network:
        """Sums directed rows to pairs. Self-loops are kept; leave them out of the rows to drop them."""
        return Pairing(source, target, nodes).network(values)

    def at_ends(self, values: Floats) -> Floats:
        """Sums a value or a row of values of each pair to both its ends."""
        columns, nodes = values.reshape(len(values), *values.shape[1:] or (1,)), len(self.loops)
        sums = sum_by(self.lo, columns, nodes) + sum_by(self.hi, columns, nodes)
        return sums.reshape(nodes, *values.shape[1:])

    @cached_property
    def node_totals(self) -> Floats:
        """t_i = Σ_j S_ij + Y_ii."""
        return self.at_ends(self.totals) + self.loops


class Pairing:
    """Which pair each directed row belongs to, worked out once for rows whose values change."""

    def __init__(self, source: Ints, target: Ints, nodes: int) -> None:
        self._nodes, self._source, self._is_forward = nodes, source, (source < target)[:, None]
        self._loops = np.flatnonzero(source == target)
        keys, self._pair = np.unique(
            np.minimum(source, target) * nodes + np.maximum(source, target), return_inverse=True
        )
        self._keys, self._kept = len(keys), np.flatnonzero(keys // nodes != keys % nodes)
        self._lo, self._hi = np.divmod(keys[self._kept], nodes)

    def network(self, values: Floats) -> Network:
        totals, forward = (sum_by(self._pair, v, self._keys)[self._kept] for v in (values, values * self._is_forward))
        loops = sum_by(self._source[self._loops], values[self._loops], self._nodes)
        return Network(self._lo, self._hi, totals, np.ones(len(totals)), loops, forward)


def randomize(nodes: Nodes, kind: str, rng: np.random.Generator) -> Ints:
    """Each node's arm: by its own chances, or by shuffling fixed counts within each stratum."""
    if kind == "bernoulli":
        return (rng.random(nodes.count) >= np.cumsum(nodes.chances, axis=0)[:-1]).sum(axis=0)
    order = np.lexsort((rng.random(nodes.count), nodes.stratum))
    members = np.bincount(nodes.stratum)
    rank = np.empty(nodes.count, np.int64)
    rank[order] = np.arange(nodes.count) - np.repeat(np.cumsum(members) - members, members)
    return (rank >= fixed_boundaries(nodes.chances * members[nodes.stratum])).sum(axis=0)


def fixed_boundaries(expected: Floats) -> Floats:
    """From each arm's expected count, the ranks at which complete randomization moves on to the next arm."""
    return np.floor(np.round(np.cumsum(expected, axis=0)[:-1], 6) + 0.5)
