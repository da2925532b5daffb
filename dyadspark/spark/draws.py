"""Re-randomizing in Spark, many draws to a pass.

A node's arm in a draw follows from a hash of the two, so a pair finds its ends' arms with no join.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.moments.sums import Floats, Moments
from dyadspark.spark.pairs.totals import PairTotals
from dyadspark.spark.plan import Plan
from dyadspark.spark.sql import Collected, aggregate, aliased, double, pick
from dyadspark.spark.sums.collect import collect_draws
from dyadspark.spark.units.count import NodeCountsQuery
from dyadspark.spark.units.enrol import EnrolledUnits
from dyadspark.spec.request import Request

DRAWS_PER_PASS = 25
# A pass's weights are constants in the query, one for each draw and cell.
MOST_CELLS_PER_PASS = 4_000


def moments_of_draws(
    pairs: PairTotals,
    enrolled: EnrolledUnits,
    request: Request,
    plan: Plan,
    boundaries: Floats | None,
    repeats: int,
    seed: int,
) -> Iterator[Moments]:
    """`boundaries`, for complete randomization, has the rank at which each arm but the last ends in each stratum."""
    per_pass = max(1, min(DRAWS_PER_PASS, MOST_CELLS_PER_PASS // enrolled.cells))
    for first in range(0, repeats, per_pass):
        draws = _Pass(enrolled, seed, first, min(per_pass, repeats - first))
        yield from draws.moments(pairs, request, plan, boundaries)


@dataclass(frozen=True)
class _Pass:
    enrolled: EnrolledUnits
    seed: int
    first: int
    count: int

    def moments(self, pairs: PairTotals, request: Request, plan: Plan, boundaries: Floats | None) -> list[Moments]:
        chances = self.enrolled.chances
        nodes = self._repeated(self.enrolled.nodes)
        cuts = None if boundaries is None else self._cuts(nodes, boundaries)
        query = NodeCountsQuery(chances, len(self.enrolled.strata), "size")
        assigned = nodes.selectExpr("*", f"{self._cell('node', 'cell', 'chance', cuts)} AS drawn").drop("cell")
        counted = aggregate(assigned.withColumnRenamed("drawn", "cell"), ["draw", "cell"], aliased(query.sums.table))
        rows = Collected.of(counted.collect(), counted.columns)
        counts_by_draw = [query.read(rows.where(rows["draw"] == draw)) for draw in range(self.count)]
        drawn = {f"{end}_cell": F.expr(self._cell(end, f"{end}_cell", f"{end}_chance", cuts)) for end in ("lo", "hi")}
        frame = self._repeated(pairs.frame.where("dropped = 0")).withColumns(drawn)
        pairs = replace(pairs, frame=frame, slices=["draw"], has_mixed=True)
        return collect_draws(pairs, counts_by_draw, chances, request, plan)

    def _repeated(self, frame: DataFrame) -> DataFrame:
        return frame.selectExpr("*", f"explode(sequence(0, {self.count - 1})) AS draw")

    def _uniform(self, node: str) -> str:
        return f"(shiftrightunsigned(xxhash64({self.seed}L, draw + {self.first}, {node}), 11) / {double(2**53)})"

    def _cell(self, node: str, old_cell: str, chance: str, cuts: Floats | None) -> str:
        """Every node comes in arm 0 of its stratum, and moves up one arm for each cut that it reaches."""
        chances = self.enrolled.chances
        if cuts is not None:
            index = f"draw * {len(self.enrolled.strata)} + ({old_cell}) DIV {chances.arms}"
            limits = [pick(table, index) for table in cuts]
        elif chances.per_node:
            limits = [chances.factor(0, chance)]
        else:
            limits = [
                pick(limit, f"({old_cell}) DIV {chances.arms}") for limit in np.cumsum(chances.constants, axis=0)[:-1]
            ]
        steps = " + ".join(f"if({self._uniform(node)} >= {limit}, 1, 0)" for limit in limits)
        return f"CAST({old_cell} + {steps} AS INT)"

    def _cuts(self, nodes: DataFrame, boundaries: Floats) -> Floats:
        """By boundary, draw and stratum, the hash of the node at that rank."""
        stratum = f"cell DIV {self.enrolled.chances.arms} AS stratum"
        ranked = nodes.selectExpr("draw", stratum, f"{self._uniform('node')} AS u").selectExpr(
            "*", "row_number() OVER (PARTITION BY draw, stratum ORDER BY u) - 1 AS rank"
        )
        firsts = [f"min(if(rank >= {pick(ranks, 'stratum')}, u, 2D)) AS cut{i}" for i, ranks in enumerate(boundaries)]
        cuts = np.zeros((len(boundaries), self.count, len(self.enrolled.strata)))
        for row in aggregate(ranked, ["draw", "stratum"], firsts).collect():
            cuts[:, row["draw"], row["stratum"]] = row[2:]
        return cuts
