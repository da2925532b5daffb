"""The symbols of docs/method.md as SQL. moments/symbols.py has the same in NumPy, in the same order.

A symbol with the index i is a Term for one node, and a sum is the name of its column. `k` and `m` number the layout's.
"""

from __future__ import annotations

from dataclasses import dataclass

from dyadspark.spark.sums.query import Query
from dyadspark.spark.sums.term import HALF, ONE, Term
from dyadspark.spark.sums.weights import Weights


@dataclass(frozen=True)
class Symbols:
    query: Query
    weights: Weights

    def A(self, k: int) -> Term:
        """Σ_j w_ij S_ij"""
        return self.query.over_arm(self.query.S(k), self.w_pair)

    def R(self, k: int) -> Term:
        """A_i + w_i Y_ii"""
        return self.A(k) + self._own(k)

    def T(self, k: int) -> str:
        """Σ_pairs w_ij S_ij + Σ_i w_i Y_ii"""
        return self.query.over_nodes(HALF * self.A(k) + self._own(k))

    def P(self, k: int, m: int) -> str:
        """Σ_pairs (w_ij S_ij)²"""
        return self._over_pairs(self.w_pair**2, k, m)

    def Q(self, k: int, m: int) -> str:
        """Σ_pairs w_ij S_ij²"""
        return self._over_pairs(self.w_pair, k, m)

    def triads(self, k: int) -> tuple[str, str]:
        """Σ_i (1 − 1/w_i) A_i² + Σ_i (R_i² − A_i²), and Σ_i (1 − 1/w_i) Σ_j (w_ij S_ij)².

        Their difference sums the triads, and none is ever listed.
        """
        unseen, a, own = ONE - ONE / self.w, self.A(k), self._own(k)
        far = ONE - ONE / Term.of(self.weights.node("far_")) if self.weights.by_partner else unseen
        of_nodes = unseen * a**2 + own * (Term.number(2) * a + own)
        return self.query.over_nodes(of_nodes), self._over_pairs((unseen + far) * self.w_pair**2, k, k)

    def degree(self) -> Term:
        """d̂_i = Σ_j w_ij, over linked pairs"""
        return self.query.over_arm(Term.of("link"), self.w_pair)

    def wedges(self) -> Term:
        """Ordered pairs of distinct partners, each weighted by the chance of all three nodes."""
        return (self.degree() ** 2 - self.query.over_arm(Term.of("link"), self.w_pair**2)) / self.w

    @property
    def w(self) -> Term:
        return Term.of(self.weights.node(), varies=self.weights.by_node)

    @property
    def w_pair(self) -> Term:
        """For a pair inside an arm."""
        return Term.of(self.weights.pair(), varies=self.weights.by_partner)

    def _own(self, k: int) -> Term:
        return self.w * self.query.of_loop(self.query.S(k))

    def _over_pairs(self, weight: Term, k: int, m: int) -> str:
        query = self.query
        return query.over_pairs(weight * query.S(k) * query.S(m), *query.not_loop, *query.same_arm)
