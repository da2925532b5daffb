"""Pairs to nodes to cells: the last two aggregations, whose few rows are all that reaches the driver.

Each pair becomes two rows, one for each end, so a sum over pairs comes out doubled. A node's triads are
(Σ S)² − Σ S², and none is ever enumerated.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import DataFrame

from dyadspark.engines.spark import is_sail
from dyadspark.spark.pairs.totals import Pairs
from dyadspark.spark.sql import Named, aggregate
from dyadspark.spec.metrics import Product

# Where nodes are centred in a window, one task sorts about this many of them.
NODES_PER_BUCKET = 1_000_000
# From this many nodes on, a task meets each about once, so summing before the shuffle would only widen the rows.
FEWEST_SCATTERED_NODES = 500_000


@dataclass(frozen=True)
class ScatterNames:
    """The cell sums that make a Scatter: Σω, then x's mean and covariance, or its sums about an anchor."""

    weight: str
    anchor: list[str]
    offset: list[str] | None
    squares: list[str]


class NodeQuery:
    """Collects what is to be summed at each level, then runs it all as one query."""

    def __init__(self, pairs: Pairs, arms: int, cells: int, nodes: int) -> None:
        self.pairs, self._cells = pairs, cells
        self.of_node, self.value, self._anchor, self.of_cell = map(Named, ("n", "x", "a", "c"))
        self._buckets = 1 + nodes // NODES_PER_BUCKET
        # Sail stops a partial sum that does not pay by itself.
        self._scattered = nodes >= FEWEST_SCATTERED_NODES and not is_sail(pairs.frame.sparkSession)
        self._same_arm = [f"cell % {arms} = far_cell % {arms}"] if pairs.has_mixed else []
        self._not_loop = ["NOT loop"] if pairs.has_loops else []
        self.size = "size" if "size" in pairs.attributes else "1D"
        self.count = self.of_cell("count(1)")
        self._partners = self.in_arm("link")

    def over_ends(self, sql: str) -> str:
        """A node's sum over all its pairs. Its self-loop counts twice."""
        return self.of_node(f"sum({sql})")

    def in_any_pair(self, sql: str) -> str:
        return self._where(self._not_loop, sql)

    def in_arm(self, sql: str) -> str:
        return self._where(self._not_loop + self._same_arm, sql)

    def in_arm_or_loop(self, sql: str) -> str:
        return self._where(self._same_arm, sql)

    def in_loop(self, sql: str) -> str:
        return f"({self._where(['loop'], sql)} / 2)" if self.pairs.has_loops else "0D"

    def total(self, sql: str) -> str:
        return self.of_cell(f"sum({sql})")

    def scatter(self, xs: Sequence[str], omega: str, varies: bool, products: Sequence[Product]) -> ScatterNames:
        """`varies` tells whether ω differs within a cell."""
        xs = [self.value(x) for x in xs]
        if not varies:
            # Spark's covariance is Welford's, which does not cancel.
            squares = [self.of_cell(f"covar_pop({xs[a]}, {xs[b]})") for a, b in products]
            weight = self.of_cell(f"count(1) * max({omega})")
            return ScatterNames(weight, self.of_cell.each("avg({})", xs), None, squares)
        # It has no weighted form, so these are summed about the weighted mean of their own group.
        omega, over = self.value(omega), f"OVER (PARTITION BY {', '.join(self._cell_keys)}, bucket)"
        group_weight = self._anchor(f"sum({omega}) {over}")
        anchors = [f"({self._anchor(f'sum({omega} * {x}) {over}')} / {group_weight})" for x in xs]
        gaps = [f"({x} - {anchor})" for x, anchor in zip(xs, anchors, strict=True)]
        return ScatterNames(
            self.total(omega),
            self.of_cell.each("max({})", anchors),
            [self.total(f"{omega} * {gap}") for gap in gaps],
            [self.total(f"{omega} * {gaps[a]} * {gaps[b]}") for a, b in products],
        )

    def cells(self) -> DataFrame:
        keys = [*self.pairs.slices, "node", "cell", *self.pairs.attributes]
        ends = self._ends().repartition(*self.pairs.slices, "node") if self._scattered else self._ends()
        nodes = aggregate(ends, keys, self.of_node.aliased)
        octave = f"if({self._partners} > 0, CAST(log2({self._partners} + 0.5D) AS INT) + 1, 0)"
        if "segment" in self.pairs.slices:
            octave = f"if(segment = '', {octave}, 0)"
        values = nodes.selectExpr("*", *self.value.aliased, f"{octave} AS octave")
        if not self._anchor.aliased:
            return aggregate(values, self._cell_keys, self.of_cell.aliased)
        values = values.selectExpr("*", f"pmod(hash(node), {self._buckets}) AS bucket")
        anchored = values.selectExpr("*", *self._anchor.aliased)
        return aggregate(anchored, [*self._cell_keys, "bucket"], self.of_cell.aliased)

    @property
    def _cell_keys(self) -> list[str]:
        return [*self.pairs.slices, "cell", "octave"]

    def _where(self, conditions: list[str], sql: str) -> str:
        return self.over_ends(f"if({' AND '.join(conditions)}, {sql}, 0D)" if conditions else sql)

    def _ends(self) -> DataFrame:
        lo_cell, hi_cell = f"CAST(kind DIV {self._cells} AS INT)", f"kind % {self._cells}"
        columns = [
            "if(is_lo, lo, hi) AS node",
            f"if(kind < 0, kind, if(is_lo, {lo_cell}, {hi_cell})) AS cell",
            f"if(kind < 0, kind, if(is_lo, {hi_cell}, {lo_cell})) AS far_cell",
            "kind >= 0 AND lo = hi AS loop",
        ]
        for name in self.pairs.attributes:
            columns.append(f"if(is_lo, lo_{name}, hi_{name}) AS {name}")
            columns.append(f"if(is_lo, hi_{name}, lo_{name}) AS far_{name}")
        return self.pairs.frame.selectExpr("*", "explode(array(true, false)) AS is_lo").selectExpr("*", *columns)
