"""The spread of a value over nodes, summed so that no square has to cancel."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dyadspark.moments.sums import Floats, Ints, Scatter, outer
from dyadspark.spark.sql import Collected
from dyadspark.spark.sums.query import Query
from dyadspark.spec.layout import Product


class ScatterQuery:
    def __init__(self, query: Query, xs: Sequence[str], omega: str, varies: bool, products: Sequence[Product]) -> None:
        """Each node has the values `xs` and the weight `omega`. `varies` tells whether that differs within a cell."""
        self._query, self._products, self._varies = query, products, varies
        xs = [query.node_value(x) for x in xs]
        if not varies:
            # Spark's covariance is Welford's, which does not cancel.
            self._weight, self._centres = query.of_cell(f"count(1) * max({omega})"), query.of_cell.each("avg({})", xs)
            self._squares = [query.of_cell(f"covar_pop({xs[a]}, {xs[b]})") for a, b in products]
            return
        # It has no weighted form, so these are summed about the weighted mean of their own group.
        omega = query.node_value(omega)
        centres = [f"({query.over_group(f'{omega} * {x}')} / {query.over_group(omega)})" for x in xs]
        gaps = [f"({x} - {centre})" for x, centre in zip(xs, centres, strict=True)]
        self._weight, self._centres = query.over_nodes(omega), query.of_cell.each("max({})", centres)
        self._gaps = [query.over_nodes(f"{omega} * {gap}") for gap in gaps]
        self._squares = [query.over_nodes(f"{omega} * {gaps[a]} * {gaps[b]}") for a, b in products]

    def read(self, cells: Collected, weight: Floats, count: Ints) -> Scatter:
        """Merges the cells by stratum, with the idle nodes as zeros. `weight` and `count` cover all nodes."""
        strata, stratum = len(count), cells.whole("cell") // self._query.arms
        active, mean, squares = cells[self._weight], cells[self._centres], cells[self._squares]
        if self._varies:
            offset = cells[self._gaps] / active[:, None]
            mean, squares = mean + offset, squares - active[:, None] * outer(offset, self._products)
        else:
            squares = squares * active[:, None]
        # Where no node is idle, a rounding error must not stand in for one.
        has_idle = np.bincount(stratum, cells[self._query.active_nodes], strata) < count
        idle = np.where(has_idle, np.maximum(weight - np.bincount(stratum, active, strata), 0), 0)
        return with_idle(Scatter(active, mean, squares, self._products), stratum, idle)


def with_idle(rows: Scatter, group: Ints, idle: Floats) -> Scatter:
    """Merges the rows by group, each with so much weight of nodes whose values are all zero."""
    groups = len(idle)
    return Scatter(
        np.concatenate([rows.weight, idle]),
        np.concatenate([rows.mean, np.zeros((groups, rows.mean.shape[1]))]),
        np.concatenate([rows.squares, np.zeros((groups, len(rows.products)))]),
        rows.products,
    ).pooled(np.concatenate([group, np.arange(groups)]), groups)
