"""ArmSums and NullSums: the columns that they ask for, and how they are read back."""

from __future__ import annotations

from dyadspark.moments.counts import NodeCounts
from dyadspark.moments.sums import ArmSums, Degrees, NullSums, counted_weights
from dyadspark.spark.sql import Collected, square
from dyadspark.spark.sums.query import Query
from dyadspark.spark.sums.scatter import ScatterQuery
from dyadspark.spark.sums.symbols import Symbols
from dyadspark.spark.sums.weights import Weights
from dyadspark.spec.layout import Layout


class ArmQuery:
    """Every arm's sums under one system of weights."""

    def __init__(self, query: Query, weights: Weights, layout: Layout, with_null: bool) -> None:
        self._arms, self._counted, s = query.arms, weights.counted, Symbols(query, weights)
        columns, outcomes = range(layout.width), range(len(layout.tallies))
        triads, unseen = [s.triads(k) for k in outcomes], f"(1 - 1 / {s.w})"
        r = [query.node_value(s.R(k)) for k in outcomes]
        shares = {
            "total": [s.T(k) for k in columns],
            "pair_p": [s.P(k, m) for k, m in layout.products],
            "pair_q": [s.Q(k, m) for k, m in layout.products],
            "triad_nodes": [f"{unseen} * {whole} + ({square(r[k])} - {whole})" for k, (whole, _) in enumerate(triads)],
            "triad_pairs": [f"{unseen} * {parts}" for _, parts in triads],
            "fourth_powers": [square(square(r[k])) for k in outcomes],
        }
        self._sums = {name: [query.over_nodes(share) for share in each] for name, each in shares.items()}
        size = "1D" if weights.counted else query.size
        scale = f"({weights.node()} * {size})"
        xs = [f"{s.R(k)} / {scale}" for k in columns]
        self._nodes = ScatterQuery(query, xs, square(scale), weights.by_node or size != "1D", layout.products)
        self._links, self._wedges = query.over_nodes(s.degree()), query.over_nodes(s.wedges())
        self._largest = query.of_cell(f"max({s.degree()})")
        self._nulls = [NullQuery(query, weights, layout, arm) for arm in range(query.arms)] if with_null else []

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
        size, chance = "1D" if weights.counted else query.size, weights.chance(arm)
        xs = [f"({query.over_partners(f'S{k}')} + {query.of_loop(f'S{k}')}) / {size}" for k in range(layout.width)]
        varies = weights.by_node or size != "1D"
        self._nodes = ScatterQuery(query, xs, f"{square(size)} / {chance}", varies, layout.products)
        odds = f"((1 / {chance} - 1) * (1 / {weights.chance(arm, 'far_' if weights.by_partner else '')} - 1) - 1)"
        self._pairs = [
            query.over_nodes(
                query.over_partners(f"{odds} * S{k} * S{m}")
                if weights.by_partner
                else f"{odds} * {query.over_partners(f'S{k} * S{m}')}"
            )
            for k, m in layout.products
        ]

    def read(self, cells: Collected, counts: NodeCounts) -> NullSums:
        everyone, arm = counts.nodes.sum(axis=0), self._arm
        weight = everyone * counted_weights(counts.nodes)[0][arm] if self._counted else counts.null_weight[arm]
        return NullSums(self._nodes.read(cells, weight, everyone), cells[self._pairs].sum(axis=0) / 2)
