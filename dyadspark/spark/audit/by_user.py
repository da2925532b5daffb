"""Sums of each enrolled user's rows in the window, for the checks that compare the arms."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from dyadspark.moments.audit import RatioSums
from dyadspark.spark.lookup.attach import look_up
from dyadspark.spark.passes.ends import EndsQuery
from dyadspark.spark.sql import Collected, Named, aggregate, aliased
from dyadspark.spark.sums.weights import Planned


class UserSums:
    """Rows to users, users to nodes, and nodes to arms."""

    def __init__(self, query: EndsQuery) -> None:
        self._query, self._enrolled = query, query.scan.enrolled
        self._of_node, self._of_arm = Named("of_node"), Named("of_arm")
        self._in_window, self._weight = (
            "NOT pre" if query.scan.events.has_pre else "true",
            Planned(self._enrolled.chances).node(),
        )
        query.is_reused |= bool(query.sums.table)

    def ratio(self, part: str, whole: str | None = None) -> dict[str, str]:
        """Of the rows that pass two tests. With no `whole`, it is over the node's users."""
        x, size = self._rows(part), "size" if "size" in self._enrolled.attributes else "1D"
        terms = {"x": f"{self._weight} * {x}", "y": f"{self._weight} * {self._rows(whole) if whole else size}"}
        terms |= {a + b: f"{terms[a]} * {terms[b]}" for a, b in ("xx", "xy", "yy")} | {"rows": x}
        return {name: self._of_arm(f"sum({sql})") for name, sql in terms.items() if whole or name not in ("y", "yy")}

    def total(self, term: str) -> tuple[str, str]:
        """Σ w y and Σ (w y)², where y is the node's total of a term."""
        added = self._query.sums(f"sum(if({self._in_window}, {term}, 0D))")
        y = f"{self._weight} * {self._of_node(f'sum({added})')}"
        return self._of_arm(f"sum({y})"), self._of_arm(f"sum({y} * {y})")

    def _rows(self, test: str) -> str:
        return self._of_node(f"sum({self._query.sums(f'count_if({self._in_window} AND {test})')})")

    def collect(self) -> Collected:
        enrolled, attributes = self._enrolled, self._enrolled.attributes
        keys = {"node": "lo"} | {name: f"lo_{name}" for name in ("cell", *attributes)}
        users = look_up(self._query.summed, "lo", enrolled, self._query.scan.plan.lookup).selectExpr(
            "*", *aliased(keys)
        )
        nodes = aggregate(users, list(keys), aliased(self._of_node.table))
        by_arm = aggregate(
            nodes.selectExpr("*", f"cell % {enrolled.chances.arms} AS arm"), ["arm"], aliased(self._of_arm.table)
        )
        return Collected.fetch(by_arm, ["arm", *self._of_arm.table])

    def read(self, found: Collected, names: Mapping[str, str]) -> RatioSums:
        counts, arms = self._enrolled.node_counts, self._enrolled.chances.arms
        sums = {"y": counts.weighted_size.sum(axis=1), "yy": counts.weighted_size_squares.sum(axis=1)}
        sums |= {
            name: np.bincount(found.whole("arm"), found[own], arms).astype(float)
            for name, own in names.items()
            if name != "rows"
        }
        return RatioSums(**sums, weight=counts.weight_sums[0].sum(axis=1) / np.maximum(counts.nodes.sum(axis=1), 1))
