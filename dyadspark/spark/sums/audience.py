"""AudienceSums from each node's totals by partner. moments/audience.py has the same in NumPy.

The arms are stacked as rows, so that no query grows with the square of their number.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from pyspark.sql import DataFrame

from dyadspark.inputs.events import WHOLE
from dyadspark.moments.audience import PlainSums
from dyadspark.moments.counts import NodeCounts
from dyadspark.moments.sums import AudienceSums, Floats, sum_by
from dyadspark.spark.plan import Plan
from dyadspark.spark.segments import limit_values
from dyadspark.spark.sql import MAX_COLLECTED_NUMBERS, Collected, Slice, aggregate, aliased, project
from dyadspark.spark.sums.stages import from_whole, sum_to_cells, sum_to_nodes
from dyadspark.spark.sums.weights import Counted
from dyadspark.spec.layout import Layout

PARTS = ("outside", "scaled", "c_out", "c_in")  # a part of O_i, s_ij, c_ij and c_ji


class AudienceSlices:
    """Two queries serve every slice. With `shares_covariates`, each has the whole's covariates in place of its own."""

    def __init__(
        self,
        ends: DataFrame,
        slices: Sequence[str],
        counts_by_draw: Sequence[NodeCounts],
        layout: Layout,
        plan: Plan,
        shares_covariates: bool = False,
    ) -> None:
        self._slices, self._counts, self._layout, self._plan = slices, counts_by_draw, layout, plan
        self._arms, self._weights = len(counts_by_draw[0].nodes), Counted([each.nodes for each in counts_by_draw])
        self._shared = layout.numbers("pre", *layout.tallies) if shares_covariates else []
        ends = from_whole(ends, [f"{part}{k}" for part in PARTS for k in self._shared], ["lo", "hi"])
        ends = self._with_terms(ends)
        self._of_pairs, self._of_nodes = self._pair_sums(ends), self._node_sums(ends)

    @property
    def with_rows(self) -> set[str]:
        """The segments that have any in the window."""
        return set(self._of_pairs.segments[self._of_pairs["rows"] > 0])

    def read(self, key: Slice) -> AudienceSums:
        sums = self._plain(key)
        sums = sums.with_covariates(self._plain(WHOLE), self._layout) if self._shared else sums
        return sums.centred(self._counts[key if isinstance(key, int) else 0].nodes, self._layout.products)

    def _with_terms(self, ends: DataFrame) -> DataFrame:
        """`phi` goes to the total of the arm `phi_arm`, and `own` to that of the node's."""
        arms, columns = self._arms, range(self._layout.width)
        named = {
            "node": "lo",
            "cell": "lo_cell",
            "far_cell": "hi_cell",
            "a": f"lo_cell % {arms}",
            "b": f"hi_cell % {arms}",
        }
        weights = {"w": self._weights.node(), "w_pair": self._weights.any_pair(), "phi_arm": "greatest(a, b)"}
        terms = {f"own{k}": f"w * outside{k}" for k in columns} | {f"u{k}": f"scaled{k} - c_out{k}" for k in columns}
        for k in columns:
            terms[f"phi{k}"] = f"w_pair * (if(a = b, scaled{k}, 0D) - if(b = 0, c_out{k}, 0D) - if(a = 0, c_in{k}, 0D))"
        return project(project(project(ends, ["*"], named), ["*"], weights), ["*"], terms)

    def _pair_sums(self, ends: DataFrame) -> Collected:
        """By `arm`. Each pair comes twice."""
        columns, weights = range(self._layout.width), self._weights

        def inverse_chance(end: str) -> str:
            cases = " ".join(f"WHEN {arm} THEN {weights.chance(arm, end)}" for arm in range(self._arms))
            return f"(1D / CASE arm {cases} END)"

        own, far = inverse_chance(""), inverse_chance("far_")
        terms = {
            "of_u": own,
            "of_alike": f"{own} * {far} / 2",
            "of_mixed": f"if(arm = 0, 0D, {own} / {weights.chance(0, 'far_')})",
        }
        terms |= {f"in_arm{k}": f"if(arm = phi_arm, phi{k}, 0D)" for k in columns}
        terms |= {f"alike{k}": f"if(arm = 0, u{k} - c_in{k}, scaled{k})" for k in columns}
        stacked = project(ends.selectExpr("*", f"explode(sequence(0, {self._arms - 1})) AS arm"), ["*"], terms)
        sums = {"rows": "sum(rows)"} | {f"total{k}": f"sum(if(arm = a, own{k}, 0D) + in_arm{k} / 2)" for k in columns}
        sums |= {f"grand{k}": f"sum(if(arm = 0, outside{k} + alike{k} / 2, 0D))" for k in columns}
        for p, (k, m) in enumerate(self._layout.products):
            sums[f"square{p}"] = f"sum(in_arm{k} * in_arm{m} / 2)"
            sums[f"null{p}"] = (
                f"sum(of_alike * alike{k} * alike{m} + of_mixed * c_out{k} * c_out{m} - of_u * u{k} * u{m})"
            )
        return self._fetch(aggregate(stacked, [*self._slices, "arm"], aliased(sums)), ["arm", *sums])

    def _node_sums(self, ends: DataFrame) -> Collected:
        """By cell and two vectors. Only a control node has one in another arm than its own."""
        arms, columns = self._arms, range(self._layout.width)
        sums = {f"x{arms}_{k}": f"sum(outside{k} + u{k})" for k in columns}
        for arm in range(arms):
            sums |= {
                f"x{arm}_{k}": f"sum(if(a = {arm}, own{k}, 0D) + if(phi_arm = {arm}, phi{k}, 0D))" for k in columns
            }
        nodes = sum_to_nodes(ends, self._slices, sums, self._plan.partial_node_sums)
        nodes = from_whole(nodes, [f"x{vector}_{k}" for vector in range(arms + 1) for k in self._shared], ["node"])
        own, last = f"cell % {arms}", (arms + 1) ** 2 - 1
        of_control = ", ".join(str(first * (arms + 1) + second) for first in range(arms) for second in range(arms))
        of_treated = f"CAST({own} AS INT) * {arms + 2}"
        both = f"explode(if({own} = 0, array({of_control}, {last}), array({of_treated}, {last}))) AS two"
        vectors = {"first": f"CAST(two DIV {arms + 1} AS INT)", "second": f"two % {arms + 1}"}
        picked = {
            f"{name}{k}": f"CASE {index} {' '.join(f'WHEN {v} THEN x{v}_{k}' for v in range(arms + 1))} END"
            for name, index in vectors.items()
            for k in columns
        }
        stacked = project(nodes.selectExpr("*", both), [*self._slices, "cell", "two"], picked)
        sums = {f"sum{k}": f"sum(first{k})" for k in columns}
        sums |= {f"fourth{k}": f"sum(first{k} * first{k} * first{k} * first{k})" for k in columns}
        sums |= {f"square{p}": f"sum(first{k} * second{m})" for p, (k, m) in enumerate(self._layout.products)}
        return self._fetch(sum_to_cells(stacked, [*self._slices, "two"], sums), ["cell", "two", *sums])

    def _fetch(self, frame: DataFrame, names: Sequence[str]) -> Collected:
        def check(found: Collected) -> None:
            limit_values(key for key in found.segments if key[:1].isdigit())

        return Collected.fetch(frame, [*self._slices, *names], MAX_COLLECTED_NUMBERS // self._plan.batches, check)

    def _plain(self, key: Slice) -> PlainSums:
        pairs, nodes = self._of_pairs.in_slice(key), self._of_nodes.in_slice(key)
        (arms, strata), width, products = self._counts[0].nodes.shape, self._layout.width, len(self._layout.products)
        (stratum, arm), (first, second) = np.divmod(nodes.whole("cell"), arms), np.divmod(nodes.whole("two"), arms + 1)

        def table(found: Collected, name: str, count: int) -> Floats:
            return found[[f"{name}{index}" for index in range(count)]]

        def by_arm(name: str, count: int) -> Floats:
            return sum_by(pairs.whole("arm"), table(pairs, name, count), arms)

        vectors, squares = (
            np.zeros((arms, strata, arms + 1, width)),
            np.zeros((arms, strata, arms + 1, arms + 1, products)),
        )
        vectors[arm, stratum, first] = table(nodes, "sum", width)
        squares[arm, stratum, first, second] = table(nodes, "square", products)
        fourth_powers = table(nodes, "fourth", width)[(first == arm) & (second == arm)].sum(axis=0)
        totals = by_arm("total", width), by_arm("grand", width).sum(axis=0)
        return PlainSums(vectors, squares, fourth_powers, *totals, by_arm("square", products), by_arm("null", products))
