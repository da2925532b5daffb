"""Counting the enrolled nodes, idle ones too, by arm and stratum.

A node's `cell` is stratum × arms + arm.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dyadspark.moments.counts import NodeCounts
from dyadspark.moments.sums import Floats
from dyadspark.spark.sql import Collected, Named
from dyadspark.spec.design import Design, planned_shares


@dataclass(frozen=True)
class Chances:
    """A node's planned chance of an arm: the arm's constant times the node's own factor."""

    constants: Floats  # by arm and stratum
    per_node: bool

    @classmethod
    def of(cls, design: Design, strata: Sequence[str | None]) -> Chances:
        shares = [list(planned_shares(design, stratum).values()) or [1.0, 1.0] for stratum in strata]
        return cls(np.array(shares).T, per_node=design.split is None)

    @classmethod
    def certain(cls) -> Chances:
        """For history with no experiment: one arm that everyone is in."""
        return cls(np.ones((1, 1)), per_node=False)

    @property
    def arms(self) -> int:
        return len(self.constants)

    @property
    def differ_by_stratum(self) -> bool:
        return bool((self.constants != self.constants[:, :1]).any())

    def factor(self, arm: int, chance: str = "chance") -> str:
        if not self.per_node:
            return "1D"
        return chance if arm else f"(1D - {chance})"


class NodeCountsQuery:
    """The aggregates for a frame of nodes grouped by `cell`, and how to read them."""

    def __init__(self, chances: Chances, strata: int, size: str) -> None:
        self._chances, self._strata = chances, strata
        self.sums = Named("count")
        factors = [chances.factor(arm) for arm in range(chances.arms)]
        self._nodes, self._units = self.sums("count(1)"), self.sums(f"sum({size})")
        self._by_arm = {
            name: self.sums.each(template, factors)
            for name, template in {
                "chance": "sum({0})",
                "chance_squares": "sum({0} * {0})",
                "size": f"sum({size} / {{0}})",
                "size_squares": f"sum({size} / {{0}} * {size} / {{0}})",
                "null": f"sum({size} / {{0}} * {size})",
                "weight": "sum(1D / {0})",
                "weight_squares": "sum(1D / {0} / {0})",
                "size_by_squares": f"sum({size} / {{0}} / {{0}})",
            }.items()
        }

    def read(self, cells: Collected) -> NodeCounts:
        arms, constant = self._chances.arms, self._chances.constants

        def by_cell(name: str) -> Floats:
            return np.bincount(cells.whole("cell"), cells[name], arms * self._strata).reshape(-1, arms).T.astype(float)

        def own_arm(name: str) -> Floats:
            return np.array([by_cell(column)[arm] for arm, column in enumerate(self._by_arm[name])])

        def whole_stratum(name: str) -> Floats:
            return np.array([by_cell(column).sum(axis=0) for column in self._by_arm[name]])

        expected = whole_stratum("chance") * constant
        return NodeCounts(
            nodes=by_cell(self._nodes).astype(np.int64),
            units=by_cell(self._units).astype(np.int64),
            expected=expected,
            count_variance=expected - whole_stratum("chance_squares") * constant**2,
            weighted_size=own_arm("size") / constant,
            weighted_size_squares=own_arm("size_squares") / constant**2,
            null_weight=whole_stratum("null") / constant,
            weight_sums=[
                own_arm("weight") / constant,
                *(own_arm(name) / constant**2 for name in ("weight_squares", "size_by_squares")),
            ],
        )
