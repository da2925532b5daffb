"""Simulated populations with fixed potential outcomes, and the estimators that the paper compares on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import networkx as nx
import numpy as np

from dyadspark.moments.network import Pairing
from dyadspark.moments.sums import Floats, Ints


@dataclass(frozen=True)
class Graph:
    nodes: int
    edges: Ints  # each undirected edge once, as two columns

    @classmethod
    def of(cls, graph: nx.Graph) -> Graph:
        return cls(graph.number_of_nodes(), np.array(graph.edges, np.int64).reshape(-1, 2))

    @property
    def degrees(self) -> Ints:
        return np.bincount(self.edges.ravel(), minlength=self.nodes)

    def describe(self) -> str:
        d = self.degrees
        return f"n = {self.nodes:,}, d₁ = {d.mean():.2f}, d₂ = {(d * d).mean():.2f}, d∞ = {d.max()}"


@dataclass(frozen=True)
class Population:
    """Y_ij(z) = base + β z_i + γ z_j + λ z_i z_j + ζ × (the treated share of those who send to i)."""

    nodes: int
    source: Ints
    target: Ints
    coefficients: Floats  # base, β, γ, λ and ζ, by directed edge

    @classmethod
    def of_paper(cls, graph: Graph, rng: np.random.Generator, zeta: float = 0) -> Population:
        """The paper's section 5.1, with both directions of each edge, and its section 7's ζ_ij ~ U(0, ζ)."""
        source, target = np.concatenate([graph.edges, graph.edges[:, ::-1]]).T
        ranges = np.array([1, 0.5, -0.5, 0.5, zeta])
        return cls(graph.nodes, source, target, ranges[:, None] * rng.random((5, len(source))))

    @cached_property
    def pairing(self) -> Pairing:
        return Pairing(self.source, self.target, self.nodes)

    @property
    def effect(self) -> float:
        """τ, the global average treatment effect."""
        everyone = np.ones(self.nodes)
        return float((self.outcomes(everyone) - self.outcomes(0 * everyone)).sum() / self.nodes)

    def outcomes(self, treated: np.ndarray) -> Floats:
        base, beta, gamma, joint, zeta = self.coefficients
        sender, receiver = treated[self.source], treated[self.target]
        values = base + beta * sender + gamma * receiver + joint * sender * receiver
        return values + zeta * self.treated_share(treated)[self.source] if zeta.any() else values

    def treated_share(self, treated: np.ndarray) -> Floats:
        return self.over_neighbours(treated) / np.maximum(self.over_neighbours(np.ones(self.nodes)), 1)

    def over_neighbours(self, values: np.ndarray) -> Floats:
        return np.bincount(self.target, values[self.source], self.nodes).astype(float)

    def keeping(self, directed_edges: Sequence[int] | np.ndarray) -> Population:
        source, target = self.source[directed_edges], self.target[directed_edges]
        return replace(self, source=source, target=target, coefficients=self.coefficients[:, directed_edges])


def barabasi_albert(nodes: int, mean_degree: int, rng: np.random.Generator) -> Graph:
    return Graph.of(nx.barabasi_albert_graph(nodes, mean_degree // 2, seed=int(rng.integers(2**31))))


def threshold_estimate(population: Population, treated: np.ndarray, p: float) -> float:
    """The paper's τ̃_TR with λ₁ = p and λ₀ = 1 − p."""
    totals, share = _unit_totals(population, treated), population.treated_share(treated)
    exposed, unexposed = (treated == 1) & (share >= p - 1e-12), (treated == 0) & (share <= p + 1e-12)
    return float(totals[exposed].mean() - totals[unexposed].mean()) if exposed.any() and unexposed.any() else np.nan


def pseudo_inverse_estimate(population: Population, treated: np.ndarray, p: float) -> float:
    """The paper's τ̃_PI."""
    return float(
        np.mean(_unit_totals(population, treated) * population.over_neighbours(treated / p - (1 - treated) / (1 - p)))
    )


def _unit_totals(population: Population, treated: np.ndarray) -> Floats:
    values = population.outcomes(treated)
    return np.bincount(
        np.concatenate([population.source, population.target]), np.tile(values, 2), population.nodes
    ).astype(float)
