"""Pair totals in memory: what the NumPy producer works on."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from dyadspark.moments import Floats, Ints, sum_by


@dataclass(frozen=True)
class Nodes:
    """The things that are randomized, numbered from 0."""

    chances: Floats  # π_i, by arm and node
    stratum: Ints
    size: Floats

    @classmethod
    def alike(cls, count: int, shares: list[float]) -> Nodes:
        return cls(
            np.repeat(np.array(shares)[:, None], count, axis=1), np.zeros(count, np.int64), np.ones(count)
        )

    @property
    def count(self) -> int:
        return len(self.size)

    @cached_property
    def strata(self) -> int:
        return int(self.stratum.max()) + 1


@dataclass(frozen=True)
class Network:
    """Each unordered pair once, with its total in each of the layout's columns."""

    lo: Ints
    hi: Ints
    totals: Floats  # S_ij, by pair and column
    linked: Floats  # 1 where the pair has a row in the window
    loops: Floats  # Y_ii, by node and column
    forward: Floats | None = None  # the part of each outcome that went from lo to hi

    @classmethod
    def from_rows(cls, source: Ints, target: Ints, values: Floats, nodes: int) -> Network:
        """Sums directed rows to pairs. Self-loops are kept; leave them out of the rows to drop them."""
        loop = source == target
        loops = sum_by(source[loop], values[loop], nodes)
        source, target, values = source[~loop], target[~loop], values[~loop]
        keys, pair = np.unique(
            np.minimum(source, target) * nodes + np.maximum(source, target), return_inverse=True
        )
        totals, forward = (sum_by(pair, v, len(keys)) for v in (values, values * (source < target)[:, None]))
        return cls(keys // nodes, keys % nodes, totals, np.ones(len(keys)), loops, forward)

    @cached_property
    def incidence(self) -> csr_array:
        """Multiplying by this sums values of pairs to both their ends."""
        pairs = np.tile(np.arange(len(self.lo)), 2)
        ends = np.concatenate([self.lo, self.hi])
        return csr_array((np.ones(len(ends)), (ends, pairs)), shape=(len(self.loops), len(self.lo)))

    @cached_property
    def node_totals(self) -> Floats:
        """t_i = Σ_j S_ij + Y_ii."""
        return self.incidence @ self.totals + self.loops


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
