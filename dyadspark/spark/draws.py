"""Re-randomizing in Spark, many draws to a pass.

A node's arm in a draw follows from a hash of the two, so a pair finds its ends' arms with no join.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.moments.counts import NodeCounts
from dyadspark.moments.rollout import RolloutSums
from dyadspark.moments.sums import AudienceSums, Floats, Moments
from dyadspark.spark.pairs.totals import PairTotals
from dyadspark.spark.plan import Plan
from dyadspark.spark.rollout import EndTotalsQuery
from dyadspark.spark.sql import Collected, aggregate, aliased, double, pick
from dyadspark.spark.sums.audience import AudienceSlices
from dyadspark.spark.sums.collect import collect_draws, collect_rollout
from dyadspark.spark.units.count import NodeCountsQuery
from dyadspark.spark.units.enrol import EnrolledUnits
from dyadspark.spec.layout import Layout
from dyadspark.spec.request import Request

DRAWS_PER_PASS = 25
# A pass's weights are constants in the query, one for each draw and cell.
MOST_CELLS_PER_PASS = 4_000


@dataclass(frozen=True)
class Draws:
    enrolled: EnrolledUnits
    boundaries: Floats | None  # for complete randomization, the rank at which each arm but the last ends in a stratum
    repeats: int
    seed: int

    def moments(self, pairs: PairTotals, request: Request, plan: Plan) -> Iterator[Moments]:
        for each in self._passes:
            frame = each.drawn(pairs.frame.where("dropped = 0"))
            drawn = replace(pairs, frame=frame, slices=["draw", *pairs.slices], has_mixed=True)
            yield from collect_draws(drawn, each.counts, self.enrolled.chances, request, plan)

    def rollout_sums(self, rollout: EndTotalsQuery, ends: DataFrame) -> Iterator[RolloutSums]:
        """`ends` has its totals by partner."""
        chances = self.enrolled.chances
        for each in self._passes:
            untreated = each.drawn(ends).where(f"hi IS NULL OR hi_cell % {chances.arms} = 0")
            loops = rollout.as_self_loops(untreated, ["draw"])
            yield from collect_rollout(loops, each.counts, chances, rollout.request, rollout.scan.plan)

    def audience_sums(self, ends: DataFrame, layout: Layout, plan: Plan) -> Iterator[AudienceSums]:
        for each in self._passes:
            yield from map(
                AudienceSlices(each.drawn(ends), ["draw"], each.counts, layout, plan).read, range(each.count)
            )

    @cached_property
    def _passes(self) -> list[_Pass]:
        size = max(1, min(DRAWS_PER_PASS, MOST_CELLS_PER_PASS // self.enrolled.cells))
        return [
            _Pass(self.enrolled, self.boundaries, self.seed, first, min(size, self.repeats - first))
            for first in range(0, self.repeats, size)
        ]


@dataclass(frozen=True)
class _Pass:
    enrolled: EnrolledUnits
    boundaries: Floats | None
    seed: int
    first: int
    count: int

    @cached_property
    def counts(self) -> list[NodeCounts]:
        query = NodeCountsQuery(self.enrolled.chances, len(self.enrolled.strata), "size")
        assigned = self._repeated(self.enrolled.nodes).withColumn("cell", F.expr(self._cell("node", "cell", "chance")))
        counted = aggregate(assigned, ["draw", "cell"], aliased(query.sums.table))
        rows = Collected.of(counted.collect(), counted.columns)
        return [query.read(rows.in_slice(draw)) for draw in range(self.count)]

    def drawn(self, pairs: DataFrame) -> DataFrame:
        """Each once for each `draw`, with its ends' cells in that draw. An end that is not enrolled stays so."""
        cells = {end: self._cell(end, f"greatest({end}_cell, 0)", f"{end}_chance") for end in ("lo", "hi")}
        drawn = {f"{end}_cell": F.expr(f"if({end}_cell < 0, -1, {cell})") for end, cell in cells.items()}
        return self._repeated(pairs).withColumns(drawn)

    def _repeated(self, frame: DataFrame) -> DataFrame:
        return frame.selectExpr("*", f"explode(sequence(0, {self.count - 1})) AS draw")

    def _uniform(self, node: str) -> str:
        return f"(shiftrightunsigned(xxhash64({self.seed}L, draw + {self.first}, {node}), 11) / {double(2**53)})"

    def _cell(self, node: str, old_cell: str, chance: str) -> str:
        """Every node comes in arm 0 of its stratum, and moves up one arm for each cut that it reaches."""
        chances = self.enrolled.chances
        if (cuts := self._cuts) is not None:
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

    @cached_property
    def _cuts(self) -> Floats | None:
        """By boundary, draw and stratum, the hash of the node at that rank."""
        if (boundaries := self.boundaries) is None:
            return None
        nodes = self._repeated(self.enrolled.nodes)
        stratum = f"cell DIV {self.enrolled.chances.arms} AS stratum"
        ranked = nodes.selectExpr("draw", stratum, f"{self._uniform('node')} AS u").selectExpr(
            "*", "row_number() OVER (PARTITION BY draw, stratum ORDER BY u) - 1 AS rank"
        )
        firsts = [f"min(if(rank >= {pick(ranks, 'stratum')}, u, 2D)) AS cut{i}" for i, ranks in enumerate(boundaries)]
        cuts = np.zeros((len(boundaries), self.count, len(self.enrolled.strata)))
        for row in aggregate(ranked, ["draw", "stratum"], firsts).collect():
            cuts[:, row["draw"], row["stratum"]] = row[2:]
        return cuts
