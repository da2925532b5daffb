"""RoleSums as SQL. moments/roles.py has the same in NumPy, in the same order."""

from __future__ import annotations

import numpy as np

from dyadspark.moments.counts import NodeCounts
from dyadspark.moments.sums import Floats, RoleSums, counted_weights
from dyadspark.spark.sql import Collected, double, pick
from dyadspark.spark.sums.query import Query
from dyadspark.spark.sums.scatter import ScatterQuery
from dyadspark.spark.sums.weights import Counted
from dyadspark.spec.explain import ROLES
from dyadspark.spec.metrics import Layout


class RoleQuery:
    """One part of one treatment's effect."""

    def __init__(self, query: Query, weights: Counted, layout: Layout, treatment: int, part: str) -> None:
        self._query, self._layout, self._arms = query, layout, [0, treatment]
        contrast, c = np.array(ROLES[part], float), np.zeros((query.arms, query.arms))
        c[np.ix_(self._arms, self._arms)] = contrast
        arms = f"greatest(cell, 0) % {query.arms} * {query.arms} + greatest(far_cell, 0) % {query.arms}"
        w, c_out, c_in = map(query.end_value, (weights.any_pair(), pick(c, arms), pick(c.T, arms)))
        phi = [f"({w} * {_directed(k, c_out, c_in)})" for k in range(layout.width)]
        r = [query.over_partners(term) for term in phi]
        self._total = [query.over_nodes(f"{share} / 2") for share in r]
        self._nodes = ScatterQuery(query, r, "1D", False, layout.products)
        self._squares = [
            query.over_nodes(f"{query.over_partners(f'{phi[k]} * {phi[m]}')} / 2") for k, m in layout.products
        ]
        self._declare_null(weights, contrast)

    def _declare_null(self, weights: Counted, c: Floats) -> None:
        query, layout = self._query, self._layout
        margins = list(zip(c.sum(axis=1), c.sum(axis=0), strict=True))  # r_a and k_a
        flows = [(query.over_partners(f"sent{k}"), query.over_partners(f"S{k} - sent{k}")) for k in range(layout.width)]
        self._null_nodes = {
            arm: ScatterQuery(
                query,
                [f"{double(r)} * {down} + {double(k)} * {up}" for down, up in flows],
                "1D",
                False,
                layout.products,
            )
            for arm, (r, k) in zip(self._arms, margins, strict=True)
            if r or k
        }
        own, far = ([query.end_value(f"1D / {weights.chance(arm, end)}") for arm in self._arms] for end in ("", "far_"))
        # Each is a factor, and the shares of what the node sent and received. A pair's two ends halve the first sum.
        terms = [(f"{own[a]} * {far[b]} / 2", c[a, b], c[b, a]) for a in (0, 1) for b in (0, 1)]
        terms += [(f"-{own[a]}", r, k) for a, (r, k) in enumerate(margins)]
        present = [(factor, double(out), double(into)) for factor, out, into in terms if out or into]
        self._null_pairs = [
            query.over_nodes(
                query.over_partners(
                    " + ".join(f"({f}) * {_directed(k, *by)} * {_directed(m, *by)}" for f, *by in present)
                )
            )
            for k, m in layout.products
        ]

    def read(self, cells: Collected, counts: NodeCounts) -> RoleSums:
        everyone, inverse_chance = counts.nodes.sum(axis=0), counted_weights(counts.nodes)[0]
        null = cells[self._null_pairs].sum(axis=0)
        for arm, spread in self._null_nodes.items():
            null += inverse_chance[arm] @ spread.read(cells, everyone.astype(float), everyone).squares
        by_arm = [(cells.where(cells["cell"] % self._query.arms == arm), counts.nodes[arm]) for arm in self._arms]
        return RoleSums(
            total=cells[self._total].sum(axis=0),
            nodes=[self._nodes.read(own, count.astype(float), count) for own, count in by_arm],
            pair_squares=cells[self._squares].sum(axis=0),
            null=null,
        )


def _directed(k: int, out: str, into: str) -> str:
    """out × Y_ij + into × Y_ji, as end i sees them."""
    return f"({out} * sent{k} + {into} * (S{k} - sent{k}))"
