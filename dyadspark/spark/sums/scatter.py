"""The spread of a value over nodes, summed so that no square has to cancel."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dyadspark.moments.sums import Floats, Ints, Scatter, outer
from dyadspark.spark.sql import Collected
from dyadspark.spark.sums.query import Query
from dyadspark.spark.sums.term import Term
from dyadspark.spec.layout import Product

# Plain sums of squares lose two digits where the spread is this share of them.
LEAST_SPREAD = 0.01


class Cancels(Exception):
    """A value varies too little beside its size for plain sums of squares."""


class ScatterQuery:
    def __init__(self, query: Query, xs: Sequence[Term], omega: Term, products: Sequence[Product]) -> None:
        """Each node has the values `xs` and the weight `omega`."""
        self._query, self._products, self._varies = query, products, bool(omega.varying)
        xs, omega = [query.node_value(x) for x in xs], query.node_value(omega)
        self._weight = query.over_nodes(omega)
        self._is_plain = query.tries_plain_squares and not self._varies
        if self._is_plain:
            self._centres = [query.over_nodes(x) for x in xs]
            self._squares = [query.over_nodes(xs[a] * xs[b]) for a, b in products]
            return
        if not self._varies:
            # Spark's covariance is Welford's, which does not cancel, but takes four times as long.
            self._centres = [query.of_cell(f"avg({x.varying_sql})", x) for x in xs]
            self._squares = [
                query.of_cell(f"covar_pop({xs[a].varying_sql}, {xs[b].varying_sql})", xs[a] * xs[b])
                for a, b in products
            ]
            return
        # It has no weighted form, so these are summed about the weighted mean of their own group.
        weight = omega.varying_sql
        centres = [f"({query.over_group(f'{weight} * {x.varying_sql}')} / {query.over_group(weight)})" for x in xs]
        gaps = [x.with_varying(f"({x.varying_sql} - {centre})") for x, centre in zip(xs, centres, strict=True)]
        self._centres = [query.of_cell(f"max({centre})", x) for x, centre in zip(xs, centres, strict=True)]
        self._gaps = [query.over_nodes(omega * gap) for gap in gaps]
        self._squares = [query.over_nodes(omega * gaps[a] * gaps[b]) for a, b in products]

    def read(self, cells: Collected, weight: Floats, count: Ints) -> Scatter:
        """Merges the cells by stratum, with the idle nodes as zeros. `weight` and `count` cover all nodes."""
        strata, stratum = len(count), cells.whole("cell") // self._query.arms
        active, mean, squares = cells[self._weight], cells[self._centres], cells[self._squares]
        nodes = cells[self._query.active_nodes][:, None]
        if self._is_plain:
            mean = mean / nodes
            squares = squares / nodes - outer(mean, self._products)
        if self._varies:
            offset = cells[self._gaps] / active[:, None]
            mean, squares = mean + offset, squares - active[:, None] * outer(offset, self._products)
        else:
            squares = squares * active[:, None]
        # Where no node is idle, a rounding error must not stand in for one.
        has_idle = np.bincount(stratum, cells[self._query.active_nodes], strata) < count
        idle = np.where(has_idle, np.maximum(weight - np.bincount(stratum, active, strata), 0), 0)
        found, width = with_idle(Scatter(active, mean, squares, self._products), stratum, idle), mean.shape[1]
        if self._is_plain and not (found.squares.sum(axis=0) >= LEAST_SPREAD * found.around(0))[:width].all():
            raise Cancels
        return found


def with_idle(rows: Scatter, group: Ints, idle: Floats) -> Scatter:
    """Merges the rows by group, each with so much weight of nodes whose values are all zero."""
    groups = len(idle)
    return Scatter(
        np.concatenate([rows.weight, idle]),
        np.concatenate([rows.mean, np.zeros((groups, rows.mean.shape[1]))]),
        np.concatenate([rows.squares, np.zeros((groups, len(rows.products)))]),
        rows.products,
    ).pooled(np.concatenate([group, np.arange(groups)]), groups)
