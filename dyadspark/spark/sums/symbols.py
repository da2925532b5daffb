"""Each sum in Moments: the SQL that gives it, and how it is read back from the cells."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from dyadspark.moments.counts import NodeCounts
from dyadspark.moments.sums import (
    ArmSums,
    Degrees,
    Floats,
    Moments,
    NullSums,
    Scatter,
    UnitSums,
    counted_weights,
    outer,
)
from dyadspark.spark.sql import Collected
from dyadspark.spark.sums.stages import NodeQuery, ScatterNames
from dyadspark.spark.sums.weights import Counted, Planned, Weights
from dyadspark.spark.units.count import Chances
from dyadspark.spec.analysis import Request
from dyadspark.spec.metrics import Product


class MomentsQuery:
    def __init__(
        self, query: NodeQuery, request: Request, chances: Chances, counts_by_draw: Sequence[NodeCounts]
    ) -> None:
        self._query, self._request, self._arms = query, request, chances.arms
        layout = request.layout
        self._columns = [f"s{k}" for k in range(layout.width)]
        self._outcomes = range(len(layout.additive))
        planned = Planned(chances)
        self._planned = self._arm_sums(planned) if request.planned else None
        self._counted = self._arm_sums(Counted([c.nodes for c in counts_by_draw])) if request.counted else None
        self._grand = [query.total(query.over_ends(s)) for s in self._columns] if request.null else None
        self._comparators = self._unit_sums(planned) if request.comparators else {}

    def read(self, cells: Collected, node_counts: NodeCounts) -> Moments:
        cells, arms = cells.where(cells["cell"] >= 0), range(self._arms)
        return Moments(
            units=int(node_counts.units.sum()),
            nodes=node_counts.nodes,
            planned=[self._planned(cells, node_counts, arm) for arm in arms] if self._planned else (),
            counted=[self._counted(cells, node_counts, arm) for arm in arms] if self._counted else (),
            grand_total=cells[self._grand].sum(axis=0) / 2 if self._grand else None,
            comparators={name: [read(cells, node_counts, a) for a in arms] for name, read in self._comparators.items()},
        )

    def _arm_sums(self, weights: Weights) -> Callable[[Collected, NodeCounts, int], ArmSums]:
        query, products, w = self._query, self._request.layout.products, self._query.value(weights.node())

        def weighted(sql: str, power: int) -> str:
            """Σ_j w_ij^power × sql. A weight that the partner cannot change is applied once, to the sum."""
            factor = " * ".join([weights.pair()] * power)
            return query.in_arm(f"{factor} * {sql}") if weights.by_partner else f"({factor} * {query.in_arm(sql)})"

        def square(sql: str) -> str:
            return f"({sql} * {sql})"

        size = "1D" if weights.counted else query.size
        a = [weighted(s, 1) for s in self._columns]
        own = [f"({weights.node()} * {query.in_loop(s)})" for s in self._columns]
        r = [query.value(f"({a[k]} + {own[k]})") for k in range(len(a))]
        scale = f"({weights.node()} * {size})"
        squares = [f"s{left} * s{right}" for left, right in products]
        sums = {
            "total": [f"{a[k]} / 2 + {own[k]}" for k in range(len(a))],
            "pair_p": [f"{weighted(product, 2)} / 2" for product in squares],
            "pair_q": [f"{weighted(product, 1)} / 2" for product in squares],
            "triad_nodes": [f"{square(r[k])} - {square(a[k])} / {w}" for k in self._outcomes],
            "triad_pairs": [f"(1 - 1 / {w}) * {weighted(squares[k], 2)}" for k in self._outcomes],
            "fourth_powers": [square(square(r[k])) for k in self._outcomes],
        }
        names = {name: [query.total(sql) for sql in each] for name, each in sums.items()}
        xs = [f"({a[k]} + {own[k]}) / {scale}" for k in range(len(a))]
        nodes = query.scatter(xs, square(scale), weights.by_node or size != "1D", products)
        degree = query.value(weighted("link", 1))
        degree_sum, largest = query.total(degree), query.of_cell(f"max({degree})")
        # Ordered pairs of distinct partners, each weighted by the chance of all three nodes.
        wedges = query.total(f"({square(degree)} - {weighted('link', 2)}) / {w}")
        nulls = [self._null_sums(weights, arm) for arm in range(self._arms)] if self._request.null else None

        def read(cells: Collected, node_counts: NodeCounts, arm: int) -> ArmSums:
            own_cells, n = cells.where(cells["cell"] % self._arms == arm), node_counts.units.sum()
            if weights.counted:
                weight = node_counts.nodes[arm] * counted_weights(node_counts.nodes)[0][arm] ** 2
            else:
                weight = node_counts.weighted_size_squares[arm]
            links = own_cells[degree_sum].sum()
            return ArmSums(
                size=float(n if weights.counted else node_counts.weighted_size[arm].sum()),
                nodes=self._scatter(own_cells, nodes, weight, node_counts.nodes[arm], products),
                degrees=Degrees(
                    float(links / n),
                    float((links + own_cells[wedges].sum()) / n),
                    float(own_cells[largest].max(initial=0)),
                ),
                null=nulls[arm](cells, node_counts) if nulls else None,
                **{name: own_cells[columns].sum(axis=0) for name, columns in names.items()},
            )

        return read

    def _null_sums(self, weights: Weights, arm: int) -> Callable[[Collected, NodeCounts], NullSums]:
        query, products = self._query, self._request.layout.products
        size = "1D" if weights.counted else query.size
        xs = [f"({query.in_any_pair(s)} + {query.in_loop(s)}) / {size}" for s in self._columns]
        omega = f"{size} * {size} / {weights.chance(arm)}"
        nodes = query.scatter(xs, omega, weights.by_node or size != "1D", products)
        far = "far_" if weights.by_partner else ""
        factor = f"((1 / {weights.chance(arm)} - 1) * (1 / {weights.chance(arm, far)} - 1) - 1)"
        pairs = [
            query.total(
                query.in_any_pair(f"{factor} * {product}") if far else f"{factor} * {query.in_any_pair(product)}"
            )
            for product in (f"s{left} * s{right}" for left, right in products)
        ]

        def read(cells: Collected, node_counts: NodeCounts) -> NullSums:
            everyone = node_counts.nodes.sum(axis=0)
            weight = (
                everyone * counted_weights(node_counts.nodes)[0][arm]
                if weights.counted
                else node_counts.null_weight[arm]
            )
            return NullSums(self._scatter(cells, nodes, weight, everyone, products), cells[pairs].sum(axis=0) / 2)

        return read

    def _unit_sums(self, weights: Planned) -> dict[str, Callable[[Collected, NodeCounts, int], UnitSums]]:
        query, diagonal = self._query, [(k, k) for k in self._outcomes]
        outcomes = {
            "unit_total": [f"({query.in_any_pair(f's{k}')} + {query.in_loop(f's{k}')})" for k in self._outcomes],
            "unit_down": [query.over_ends(f"if(is_lo, f{k}, s{k} - f{k})") for k in self._outcomes],
            "unit_up": [query.over_ends(f"if(is_lo, s{k} - f{k}, f{k})") for k in self._outcomes],
        }

        def reader(ys: list[str]) -> Callable[[Collected, NodeCounts, int], UnitSums]:
            totals = [query.total(f"{weights.node()} * {y}") for y in ys]
            spread = query.scatter(ys, "1D", False, diagonal)

            def read(cells: Collected, node_counts: NodeCounts, arm: int) -> UnitSums:
                own_cells, count = cells.where(cells["cell"] % self._arms == arm), node_counts.nodes[arm]
                by_stratum = self._scatter(own_cells, spread, count.astype(float), count, diagonal)
                return UnitSums(own_cells[totals].sum(axis=0), by_stratum.pooled(0 * count, 1).squares[0])

            return read

        return {name: reader(ys) for name, ys in outcomes.items()}

    def _scatter(
        self,
        cells: Collected,
        names: ScatterNames,
        weight: Floats,
        count: np.ndarray,
        products: Sequence[Product],
    ) -> Scatter:
        """Merges the cells by stratum, with the idle nodes as zeros. `weight` and `count` cover all nodes."""
        strata, stratum = len(count), cells.whole("cell") // self._arms
        active, mean, squares = cells[names.weight], cells[names.anchor], cells[names.squares]
        if names.offset is None:
            squares = squares * active[:, None]
        else:
            offset = cells[names.offset] / active[:, None]
            mean, squares = mean + offset, squares - active[:, None] * outer(offset, products)
        # Where no node is idle, a rounding error must not stand in for one.
        has_idle = np.bincount(stratum, cells[self._query.count], strata) < count
        idle = np.where(has_idle, np.maximum(weight - np.bincount(stratum, active, strata), 0), 0)
        rows = Scatter(
            np.concatenate([active, idle]),
            np.concatenate([mean, np.zeros((strata, mean.shape[1]))]),
            np.concatenate([squares, np.zeros((strata, len(products)))]),
            products,
        )
        return rows.pooled(np.concatenate([stratum, np.arange(strata)]), strata)
