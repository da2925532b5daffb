"""ArmSums and NullSums: the columns that they ask for, and how they are read back."""

from __future__ import annotations

from dyadspark.moments.counts import NodeCounts
from dyadspark.moments.sums import ArmSums, Degrees, NullSums, counted_weights
from dyadspark.spark.sql import Collected
from dyadspark.spark.sums.query import Query
from dyadspark.spark.sums.scatter import ScatterQuery
from dyadspark.spark.sums.symbols import Symbols
from dyadspark.spark.sums.term import ONE, Term
from dyadspark.spark.sums.weights import Weights
from dyadspark.spec.layout import Layout
from dyadspark.spec.request import Request


class ArmQuery:
    """Every arm's sums under one system of weights."""

    def __init__(self, query: Query, weights: Weights, request: Request) -> None:
        self._arms, self._counted, s = query.arms, weights.counted, Symbols(query, weights)
        layout, zero = request.layout, query.of_cell("max(0D)")
        columns, outcomes = range(layout.width), range(len(layout.tallies))
        triads = [s.triads(k) if request.triads else (zero, zero) for k in outcomes]
        self._sums = {
            "total": [s.T(k) for k in columns],
            "pair_p": [s.P(k, m) for k, m in layout.products],
            "pair_q": [s.Q(k, m) for k, m in layout.products],
            "triad_nodes": [of_nodes for of_nodes, _ in triads],
            "triad_pairs": [of_pairs for _, of_pairs in triads],
            "fourth_powers": [
                query.over_nodes(query.node_value(s.R(k)) ** 4) if request.triads else zero for k in outcomes
            ],
        }
        scale, degree = s.w if weights.counted else s.w * query.size, s.degree()
        self._nodes = ScatterQuery(query, [s.R(k) / scale for k in columns], scale**2, layout.products)
        self._links, self._wedges = query.over_nodes(degree), query.over_nodes(s.wedges())
        self._largest = query.of_cell(f"max({degree.varying_sql})", degree)
        self._nulls = [NullQuery(query, weights, layout, arm) for arm in range(query.arms)] if request.null else []

    def read(self, cells: Collected, counts: NodeCounts) -> list[ArmSums]:
        return [self._read_arm(cells, counts, arm) for arm in range(self._arms)]

    def _read_arm(self, cells: Collected, counts: NodeCounts, arm: int) -> ArmSums:
        own, n = cells.where(cells["cell"] % self._arms == arm), float(counts.units.sum())
        if self._counted:
            size, weight = n, counts.nodes[arm] * counted_weights(counts.nodes)[0][arm] ** 2
        else:
            size, weight = float(counts.weighted_size[arm].sum()), counts.weighted_size_squares[arm]
        links, wedges = float(own[self._links].sum()), float(own[self._wedges].sum())
        return ArmSums(
            size=size,
            nodes=self._nodes.read(own, weight, counts.nodes[arm]),
            degrees=Degrees(links / n, (links + wedges) / n, float(own[self._largest].max(initial=0))),
            null=self._nulls[arm].read(cells, counts) if self._nulls else None,
            **{name: own[columns].sum(axis=0) for name, columns in self._sums.items()},
        )


class NullQuery:
    """The sums over all enrolled nodes and pairs, mixed ones too, at one arm's chances."""

    def __init__(self, query: Query, weights: Weights, layout: Layout, arm: int) -> None:
        self._counted, self._arm = weights.counted, arm
        size, chance = ONE if weights.counted else query.size, weights.chance(arm)
        totals = (query.over_partners(query.S(k)) + query.of_loop(query.S(k)) for k in range(layout.width))
        omega = size**2 / Term.of(chance, varies=weights.by_node)
        self._nodes = ScatterQuery(query, [total / size for total in totals], omega, layout.products)
        far = weights.chance(arm, "far_" if weights.by_partner else "")
        odds = Term.of(f"((1 / {chance} - 1) * (1 / {far} - 1) - 1)", varies=weights.by_partner)
        self._pairs = [query.over_pairs(odds * query.S(k) * query.S(m), *query.not_loop) for k, m in layout.products]

    def read(self, cells: Collected, counts: NodeCounts) -> NullSums:
        everyone, arm = counts.nodes.sum(axis=0), self._arm
        weight = everyone * counted_weights(counts.nodes)[0][arm] if self._counted else counts.null_weight[arm]
        return NullSums(self._nodes.read(cells, weight, everyone), cells[self._pairs].sum(axis=0))
