"""The symbols of docs/method.md in NumPy. spark/sums/symbols.py has the same as SQL, in the same order.

A symbol with the index i has one row for each node. Columns are the layout's, or its products for a square.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from dyadspark.moments.network import Network
from dyadspark.moments.sums import Floats


@dataclass(frozen=True)
class Symbols:
    network: Network
    squares: Floats  # S_ij²
    w_node: Floats  # w_i, and 0 outside the arm
    w_pair: Floats  # w_ij, and 0 unless both ends are in the arm

    @cached_property
    def A(self) -> Floats:
        """Σ_j w_ij S_ij"""
        return self.network.at_ends(self.w_pair[:, None] * self.network.totals)

    @cached_property
    def R(self) -> Floats:
        """A_i + w_i Y_ii"""
        return self.A + self.w_node[:, None] * self.network.loops

    @property
    def T(self) -> Floats:
        """Σ_pairs w_ij S_ij + Σ_i w_i Y_ii"""
        return self.w_pair @ self.network.totals + self.w_node @ self.network.loops

    @property
    def P(self) -> Floats:
        """Σ_pairs (w_ij S_ij)²"""
        return self.w_pair**2 @ self.squares

    @property
    def Q(self) -> Floats:
        """Σ_pairs w_ij S_ij²"""
        return self.w_pair @ self.squares

    def triads(self, outcomes: int) -> tuple[Floats, Floats]:
        """(Σ_j w_ij S_ij)² and Σ_j (w_ij S_ij)². Their difference sums i's triads, and none is ever listed."""
        return self.A[:, :outcomes] ** 2, self.network.at_ends(self.w_pair[:, None] ** 2 * self.squares[:, :outcomes])

    @cached_property
    def degree(self) -> Floats:
        """d̂_i = Σ_j w_ij, over linked pairs"""
        return self.network.at_ends(self.w_pair * self.network.linked)

    def wedges(self, w: Floats) -> Floats:
        """Ordered pairs of distinct partners, each weighted by the chance of all three nodes."""
        return (self.degree**2 - self.network.at_ends(self.w_pair**2 * self.network.linked)) / w
