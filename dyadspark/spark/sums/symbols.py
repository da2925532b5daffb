"""The symbols of docs/method.md as SQL. moments/symbols.py has the same in NumPy, in the same order.

Each gives node i's share; `k` and `m` number the layout's columns. A pair has two ends, so each has half of its term.
"""

from __future__ import annotations

from dataclasses import dataclass

from dyadspark.spark.sql import square
from dyadspark.spark.sums.query import Query
from dyadspark.spark.sums.weights import Weights


@dataclass(frozen=True)
class Symbols:
    query: Query
    weights: Weights

    def A(self, k: int) -> str:
        """Σ_j w_ij S_ij"""
        return self._weighted(f"S{k}")

    def R(self, k: int) -> str:
        """A_i + w_i Y_ii"""
        return f"({self.A(k)} + {self._own(k)})"

    def T(self, k: int) -> str:
        """Σ_pairs w_ij S_ij + Σ_i w_i Y_ii"""
        return f"{self.A(k)} / 2 + {self._own(k)}"

    def P(self, k: int, m: int) -> str:
        """Σ_pairs (w_ij S_ij)²"""
        return f"{self._weighted(f'S{k} * S{m}', power=2)} / 2"

    def Q(self, k: int, m: int) -> str:
        """Σ_pairs w_ij S_ij²"""
        return f"{self._weighted(f'S{k} * S{m}')} / 2"

    def triads(self, k: int) -> tuple[str, str]:
        """(Σ_j w_ij S_ij)² and Σ_j (w_ij S_ij)². Their difference sums i's triads, and none is ever listed."""
        return square(self.A(k)), self._weighted(f"S{k} * S{k}", power=2)

    def degree(self) -> str:
        """d̂_i = Σ_j w_ij, over linked pairs"""
        return self.query.node_value(self._weighted("link"))

    def wedges(self) -> str:
        """Ordered pairs of distinct partners, each weighted by the chance of all three nodes."""
        return f"({square(self.degree())} - {self._weighted('link', power=2)}) / {self.w}"

    @property
    def w(self) -> str:
        return self.query.node_value(self.weights.node())

    def _own(self, k: int) -> str:
        return f"({self.weights.node()} * {self.query.of_loop(f'S{k}')})"

    def _weighted(self, term: str, power: int = 1) -> str:
        """Σ_j w_ij^power × term. A weight that the partner cannot change is applied once, to the sum."""
        factor = " * ".join([self.weights.pair()] * power)
        if self.weights.by_partner:
            return self.query.over_arm(f"{factor} * {term}")
        return f"({factor} * {self.query.over_arm(term)})"
