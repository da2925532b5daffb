"""One query for all sums. Each part of Moments says here what it needs, and gets back the name of a column.

For example, Σ_i (Σ_j S_ij)² over the pairs inside each arm is asked for as

    name = query.over_nodes(query.over_arm(query.S(0)) ** 2)   # "of_cell1"

and `query.collect(...)` then runs, beside all that others have asked for,

    SELECT cell, sum(of_node1 * of_node1) AS of_cell1
    FROM (SELECT node, cell, sum(if(cell % 2 = far_cell % 2, S0, 0D)) AS of_node1 FROM ends GROUP BY node, cell)
    GROUP BY cell

where `ends` has each pair twice (see stages.py). The caller reads the column `name` from the collected rows.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence

import numpy as np
from pyspark.sql import DataFrame

from dyadspark.moments.sums import sum_by
from dyadspark.spark.pairs.totals import PairTotals
from dyadspark.spark.sql import Collected, Named, aliased, project
from dyadspark.spark.sums.stages import from_whole, sum_to_cells, sum_to_nodes, to_ends
from dyadspark.spark.sums.term import HALF, ONE, ZERO, Term

# Where nodes are centred in a window, one task sorts about this many of them.
NODES_PER_BUCKET = 1_000_000


class Query:
    def __init__(
        self, pairs: PairTotals, arms: int, from_whole: Collection[int] = (), tries_plain_squares: bool = False
    ) -> None:
        """In every slice, a node's sums of the columns `from_whole` are those that it has in the whole."""
        self.pairs, self.arms, self.tries_plain_squares = pairs, arms, tries_plain_squares
        self._whole_columns, self._whole_sums = set(map(self.S, from_whole)), set[str]()
        self._of_node, self._node_value, self._of_group = Named("of_node"), Named("node_value"), Named("of_group")
        self._of_cell, self._factor = Named("of_cell"), Named("factor")
        self._of_pairs, self._pair_test = Named("of_pairs"), Named("pair_test")
        self._pair_sums: dict[str, tuple[str, list[str]]] = {}  # each is a sum where some tests hold
        self._scaled: dict[str, tuple[str, str]] = {}  # each is a sum times a factor
        self.same_arm = [f"cell % {arms} = far_cell % {arms}"] if pairs.has_mixed else []
        self.not_loop = ["NOT is_loop"] if pairs.has_loops else []
        self.size = Term.of("size") if "size" in pairs.attributes else ONE
        self.active_nodes = self.of_cell("count(1)")
        self._partners = self.over_arm(Term.of("link")).sql

    @staticmethod
    def S(column: int) -> Term:
        return Term.of(f"S{column}")

    # Σ_j for one node. A term may use any column of the ends.

    def over_ends(self, term: Term, *conditions: str, weight: Term = ONE) -> Term:
        """Over all the node's pairs. Its self-loop counts twice."""
        name = self._of_node(_sum(weight * term, conditions))
        self._whole_sums |= {name} if term in self._whole_columns else set()
        return (weight * term).with_varying(name)

    def over_partners(self, term: Term) -> Term:
        return self.over_ends(term, *self.not_loop)

    def over_arm(self, term: Term, weight: Term = ONE) -> Term:
        """Over the partners that are in the node's own arm."""
        return self.over_ends(term, *self.not_loop, *self.same_arm, weight=weight)

    def of_loop(self, term: Term) -> Term:
        return HALF * self.over_ends(term, "is_loop") if self.pairs.has_loops else ZERO

    def node_value(self, term: Term) -> Term:
        """The same, worked out once for its many uses."""
        return term.with_varying(self._node_value(term.varying_sql)) if term.varying else term

    # Sums for each cell. Over nodes, a term may use the sums above, `cell`, and the node's attributes.

    def over_nodes(self, term: Term) -> str:
        return self.of_cell(_sum(term), term)

    def over_pairs(self, term: Term, *conditions: str) -> str:
        """Each pair and self-loop once, for a term that is the same from either end.

        A pair's share may go to either end's cell. Unless the pairs are kept, the sum has to travel through the nodes,
        which takes several times as long, but spares a second scan.
        """
        if self.pairs.is_kept:
            total, tests = self._of_pairs(_sum(term)), [self._pair_test(sql) for sql in conditions]
            self._pair_sums[name := " if ".join([total, *tests])] = total, tests
            return self._times(name, term)
        return self.over_nodes(HALF * self.over_ends(term, *conditions))

    def of_cell(self, aggregate: str, scaled_as: Term = ONE) -> str:
        """An aggregate over nodes, times the constant factors of a term."""
        return self._times(self._of_cell(aggregate), scaled_as)

    def over_group(self, sql: str) -> str:
        """A sum that each node can use in turn, over the nodes that will share its row among the cells."""
        return self._of_group(f"sum({sql}) OVER (PARTITION BY {', '.join(['cell', *self._keys, 'bucket'])})")

    def _times(self, name: str, term: Term) -> str:
        if not term.constant:
            return name
        factor = self._factor(term.constant_sql)
        self._scaled[f"{name} × {factor}"] = name, factor
        return f"{name} × {factor}"

    def collect(
        self, nodes: int, partial_sums: bool, most_numbers: int, check: Callable[[Collected], None]
    ) -> Collected:
        """A few rows for each cell and slice. `check` sees them before their number is held to its limit."""
        names = ["cell", *self._keys, *self._of_cell.table, *self._factor.table]
        cells = Collected.fetch(self.cells(nodes, partial_sums), names, most_numbers, check)
        cells = self._with_pair_sums(cells) if self._pair_sums else cells
        sums, factors = ([each[part] for each in self._scaled.values()] for part in (0, 1))
        with np.errstate(over="ignore", invalid="ignore"):
            return cells.beside(list(self._scaled), cells[sums] * cells[factors])

    def _with_pair_sums(self, cells: Collected) -> Collected:
        """The pairs are grouped by the tests, so one sum serves under any of them.

        Each goes on the first row of its cell and slice. The cell has one, as the pair's end is a node.
        """
        pairs, sums, tests = self.pairs, self._of_pairs.table, self._pair_test.table
        keys = ["cell", *pairs.slices]
        one_end = to_ends(pairs.frame, pairs.attributes, both=False).selectExpr("*", *aliased(tests))
        found = Collected.fetch(sum_to_cells(one_end, [*pairs.slices, *tests], sums), [*keys, *tests, *sums])
        counted = [np.where((found[own] == 1).all(axis=1), found[total], 0) for total, own in self._pair_sums.values()]
        first_row = {key: row for row, key in reversed(list(enumerate(cells.keys(keys))))}
        rows = np.array([first_row[key] for key in found.keys(keys)], np.int64)
        return cells.beside(list(self._pair_sums), sum_by(rows, np.transpose(counted), len(cells.values)))

    def cells(self, nodes: int, partial_sums: bool) -> DataFrame:
        """`partner_band` parts a cell's nodes by their partners in the arm: 0, 1, 2–3, 4–7, ..."""
        band = f"if({self._partners} > 0, CAST(log2({self._partners} + 0.5D) AS INT) + 1, 0)"
        if "segment" in self.pairs.slices:
            band = f"if(segment = '', {band}, 0)"
        ends, keys = to_ends(self.pairs.frame, self.pairs.attributes, self.pairs.directed), self._keys
        summed = sum_to_nodes(ends, [*self.pairs.slices, *self.pairs.attributes], self._of_node.table, partial_sums)
        summed = from_whole(summed, sorted(self._whole_sums), ["node"])
        summed = project(summed, ["*"], self._node_value.table | {"partner_band": band})
        if self._of_group.table:
            summed = summed.selectExpr("*", f"pmod(hash(node), {1 + nodes // NODES_PER_BUCKET}) AS bucket")
            summed, keys = summed.selectExpr("*", *aliased(self._of_group.table)), [*keys, "bucket"]
        return project(sum_to_cells(summed, keys, self._of_cell.table), ["*"], self._factor.table)

    @property
    def _keys(self) -> list[str]:
        return [*self.pairs.slices, "partner_band"]


def _sum(term: Term, conditions: Sequence[str] = ()) -> str:
    return f"sum(if({' AND '.join(conditions)}, {term.varying_sql}, 0D))" if conditions else f"sum({term.varying_sql})"
