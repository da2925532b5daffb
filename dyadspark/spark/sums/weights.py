"""The planned and the counted weights as SQL, on a frame whose rows each belong to a node.

The node has `cell` and `chance`; where the row is one end of a pair, its partner has `far_cell` and
`far_chance`. The tables of counts have one entry for each `draw` of an A/A test, and otherwise just one.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from dyadspark.moments.sums import Floats, Ints, counted_weights
from dyadspark.spark.sql import pick
from dyadspark.spark.units.count import Chances


class Weights(Protocol):
    counted: bool
    by_node: bool  # w_i differs within a cell
    by_partner: bool  # w_ij, or the partner's chance, depends on who the partner is

    def node(self, end: str = "") -> str: ...

    def pair(self) -> str: ...

    def chance(self, arm: int, end: str = "") -> str: ...


class Planned:
    counted = False

    def __init__(self, chances: Chances) -> None:
        self._chances = chances
        self.by_node, self.by_partner = chances.per_node, chances.per_node or chances.differ_by_stratum

    def node(self, end: str = "") -> str:
        if self._chances.per_node:
            return f"(1D / if(cell % 2 = 1, {end}chance, 1D - {end}chance))"
        if self.by_partner:
            return pick(1 / self._chances.constants.T, f"greatest({end}cell, 0)")
        return pick(1 / self._chances.constants[:, 0], f"greatest(cell, 0) % {self._chances.arms}")

    def pair(self) -> str:
        return f"({self.node()} * {self.node('far_')})"

    def chance(self, arm: int, end: str = "") -> str:
        if self._chances.per_node:
            return self._chances.factor(arm, f"{end}chance")
        return pick(self._chances.constants[arm], f"greatest({end}cell, 0) DIV {self._chances.arms}")


class Counted:
    counted = True
    by_node = False

    def __init__(self, nodes_by_draw: Sequence[Ints]) -> None:
        self._single, self._inside = np.moveaxis(np.array([counted_weights(m) for m in nodes_by_draw]), 1, 0)
        self._draws, self._arms, self._strata = self._single.shape
        self._members = np.maximum(np.sum(nodes_by_draw, axis=1), 1)
        self.by_partner = self._strata > 1

    def node(self, end: str = "") -> str:
        return self._at(self._single, end)

    def pair(self) -> str:
        inside = self._at(self._inside, "")
        return f"if(cell = far_cell, {inside}, {self.node()} * {self.node('far_')})" if self.by_partner else inside

    def any_pair(self) -> str:
        """w_ij for a mixed pair too: N(N − 1)/(m_a m_b) across the arms of one stratum."""
        both, arms = f"{self.node()} * {self.node('far_')}", self._arms
        shrink = self._at(np.broadcast_to(1 - 1 / self._members[:, None], self._single.shape), "")
        across = f"if(cell DIV {arms} = far_cell DIV {arms}, {shrink}, 1D)" if self.by_partner else shrink
        return f"if(cell = far_cell, {self._at(self._inside, '')}, {both} * {across})"

    def chance(self, arm: int, end: str = "") -> str:
        return self._at(np.broadcast_to(1 / self._single[:, [arm]], self._single.shape), end)

    def _at(self, table: Floats, end: str) -> str:
        first = f"draw * {self._arms * self._strata} + " if self._draws > 1 else ""
        return pick(table.transpose(0, 2, 1), f"{first}greatest({end}cell, 0)")
