"""One query for all sums. Each part of Moments says here what it needs, and gets back the name of a column.

For example, Σ_i (Σ_j S_ij)² over the pairs inside each arm is asked for as

    a = query.over_arm("S0")                # "of_node1"
    name = query.over_nodes(f"{a} * {a}")   # "of_cell1"

and `query.cells(...)` then runs, beside all that others have asked for,

    SELECT cell, sum(of_node1 * of_node1) AS of_cell1
    FROM (SELECT node, cell, sum(if(cell % 2 = far_cell % 2, S0, 0D)) AS of_node1 FROM ends GROUP BY node, cell)
    GROUP BY cell

where `ends` has each pair twice (see stages.py). The caller reads the column `name` from the collected rows.
"""

from __future__ import annotations

import re
from collections.abc import Collection

from pyspark.sql import DataFrame

from dyadspark.spark.pairs.totals import PairTotals
from dyadspark.spark.sql import Named, aliased
from dyadspark.spark.sums.stages import from_whole, sum_to_cells, sum_to_nodes, to_ends

# Where nodes are centred in a window, one task sorts about this many of them.
NODES_PER_BUCKET = 1_000_000


class Query:
    def __init__(self, pairs: PairTotals, arms: int, from_whole: Collection[str] = ()) -> None:
        """In every slice, a node's sums of the columns `from_whole` are those that it has in the whole."""
        self.pairs, self.arms, self._from_whole = pairs, arms, set(from_whole)
        self._of_node, self.node_value = Named("of_node"), Named("node_value")
        self._of_group, self.of_cell = Named("of_group"), Named("of_cell")
        self._same_arm = [f"cell % {arms} = far_cell % {arms}"] if pairs.has_mixed else []
        self._not_loop = ["NOT is_loop"] if pairs.has_loops else []
        self.size = "size" if "size" in pairs.attributes else "1D"
        self.active_nodes = self.of_cell("count(1)")
        self._partners = self.over_arm("link")

    # Σ_j for one node. A term may use any column of the ends.

    def over_ends(self, term: str, *conditions: str) -> str:
        """Over all the node's pairs. Its self-loop counts twice."""
        return self._of_node(f"sum(if({' AND '.join(conditions)}, {term}, 0D))" if conditions else f"sum({term})")

    def over_partners(self, term: str) -> str:
        return self.over_ends(term, *self._not_loop)

    def over_arm(self, term: str) -> str:
        """Over the partners that are in the node's own arm."""
        return self.over_ends(term, *self._not_loop, *self._same_arm)

    def over_arm_and_loop(self, term: str) -> str:
        return self.over_ends(term, *self._same_arm)

    def of_loop(self, term: str) -> str:
        return f"({self.over_ends(term, 'is_loop')} / 2)" if self.pairs.has_loops else "0D"

    # Σ_i. A term may use the sums above, `cell`, and the node's attributes.

    def over_nodes(self, term: str) -> str:
        return self.of_cell(f"sum({term})")

    def over_all(self, function: str, column: str) -> str:
        """An aggregate that merges its own results, such as `min`, over all the ends in a cell."""
        return self.of_cell(f"{function}({self._of_node(f'{function}({column})')})")

    def over_group(self, term: str) -> str:
        """A sum that each node can use in turn, over the nodes that will share its row among the cells."""
        return self._of_group(f"sum({term}) OVER (PARTITION BY {', '.join(['cell', *self._keys, 'bucket'])})")

    def cells(self, nodes: int, partial_sums: bool) -> DataFrame:
        """`partner_band` parts a cell's nodes by their partners in the arm: 0, 1, 2–3, 4–7, ..."""
        band = f"if({self._partners} > 0, CAST(log2({self._partners} + 0.5D) AS INT) + 1, 0)"
        if "segment" in self.pairs.slices:
            band = f"if(segment = '', {band}, 0)"
        ends = to_ends(self.pairs.frame, self.pairs.attributes)
        summed = sum_to_nodes(ends, [*self.pairs.slices, *self.pairs.attributes], self._of_node.table, partial_sums)
        if self._from_whole:
            columns = {name: set(re.findall(r"\bS\d+\b", sql)) for name, sql in self._of_node.table.items()}
            summed = from_whole(
                summed, [name for name, own in columns.items() if own and own <= self._from_whole], "node"
            )
        summed = summed.selectExpr("*", *aliased(self.node_value.table), f"{band} AS partner_band")
        if not self._of_group.table:
            return sum_to_cells(summed, self._keys, self.of_cell.table)
        summed = summed.selectExpr("*", f"pmod(hash(node), {1 + nodes // NODES_PER_BUCKET}) AS bucket")
        summed = summed.selectExpr("*", *aliased(self._of_group.table))
        return sum_to_cells(summed, [*self._keys, "bucket"], self.of_cell.table)

    @property
    def _keys(self) -> list[str]:
        return [*self.pairs.slices, "partner_band"]
