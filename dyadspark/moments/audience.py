"""The sums of the read-out `audience`, and their NumPy producer. spark/sums/audience.py has the same as SQL. Ours.

The symbols are those of docs/method.md. A node's *vectors* are R_ia for each arm a, and then e_i.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dyadspark.moments.network import Nodes
from dyadspark.moments.sums import ROUNDING_SHARE, AudienceSums, Floats, Ints, counted_weights, outer, sum_by
from dyadspark.spec.layout import Layout, Product


@dataclass(frozen=True)
class PlainSums:
    """Before they are centred. The last axis has the layout's columns, or its products."""

    vectors: Floats  # by arm, stratum and vector
    squares: Floats  # by arm, stratum and two vectors
    fourth_powers: Floats  # of each node's vector in its own arm
    total: Floats
    grand_total: Floats
    pair_squares: Floats
    pair_null: Floats

    def with_covariates(self, whole: PlainSums, layout: Layout) -> PlainSums:
        """For a period. The nodes with no row in it were not summed, and add only to the sums of x and x²."""
        is_x = np.array([column.rows == "pre" for column in layout.columns])
        is_xx = is_x[np.array(layout.products)].all(axis=1)
        by_product = ("squares", "pair_squares", "pair_null")
        return PlainSums(
            **{
                name: np.where(is_xx if name in by_product else is_x, getattr(whole, name), own)
                for name, own in vars(self).items()
            }
        )

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def centred(self, nodes: Ints, products: Sequence[Product]) -> AudienceSums:
        (left, right), arms = np.array(products).T, len(nodes)

        def about_mean(squares: Floats, first: Floats, second: Floats, count: Ints) -> Floats:
            spread = squares - first[..., left] * second[..., right] / np.maximum(count, 1)
            return np.where(np.abs(spread) < ROUNDING_SHARE * np.abs(squares), 0, spread)

        r, m = self.vectors[:, :, :arms], nodes[:, :, None, None, None]
        spread = (
            about_mean(self.squares[:, :, :arms, :arms], r[:, :, :, None], r[:, :, None], m) * m / np.maximum(m - 1, 1)
        )
        e, ee = self.vectors[:, :, arms].sum(axis=0), self.squares[:, :, arms, arms].sum(axis=0)
        null = counted_weights(nodes)[0] @ about_mean(ee, e, e, nodes.sum(axis=0)[:, None]) + self.pair_null
        own = sum(self.squares[arm, :, arm, arm, : r.shape[-1]].sum(axis=0) for arm in range(arms))
        effective = own / self.fourth_powers * own
        return AudienceSums(self.total, spread.sum(axis=(0, 1)), self.pair_squares, null, self.grand_total, effective)


@dataclass(frozen=True)
class PartnerTotals:
    """Each enrolled pair twice, once as each end sees it. A node's row with itself as the partner has only O."""

    node: Ints
    partner: Ints
    outside: Floats  # a part of O_i
    s: Floats
    c_out: Floats  # c_ij
    c_in: Floats  # c_ji

    def sums(self, nodes: Nodes, arm_of: Ints, products: Sequence[Product]) -> AudienceSums:
        counts, arms = nodes.counts(arm_of), len(nodes.chances)
        (single, inside), (a, b) = counted_weights(counts), (arm_of[self.node], arm_of[self.partner])
        here, there = nodes.stratum[self.node], nodes.stratum[self.partner]
        w, shrink = single[a, here], 1 - (here == there) / counts.sum(axis=0)[here]
        w_pair = np.where((a == b) & (here == there), inside[a, here], w * single[b, there] * shrink)[:, None]
        phi = w_pair * ((a == b)[:, None] * self.s - (b == 0)[:, None] * self.c_out - (a == 0)[:, None] * self.c_in)
        u, alike = self.s - self.c_out, self.s - self.c_out - self.c_in
        of_node = [(w * (a == arm))[:, None] * self.outside for arm in range(arms)]
        of_pair = [(np.maximum(a, b) == arm)[:, None] * phi for arm in range(arms)]

        def pair_null(arm: int) -> Floats:
            own, far = single[arm, here], single[arm, there]
            mixed = (own * single[0, there]) @ outer(self.c_out, products) if arm else 0
            return (own * far / 2) @ outer(self.s if arm else alike, products) + mixed - own @ outer(u, products)

        by_end = [*map(np.add, of_node, of_pair), self.outside + u]
        vectors = np.stack([sum_by(self.node, each, nodes.count) for each in by_end], axis=1)
        (left, right), cell = np.array(products).T, arm_of * counts.shape[1] + nodes.stratum

        def by_cell(values: Floats) -> Floats:
            return sum_by(cell, values.reshape(nodes.count, -1), counts.size).reshape(*counts.shape, *values.shape[1:])

        return PlainSums(
            vectors=by_cell(vectors),
            squares=by_cell(vectors[:, :, None, left] * vectors[:, None, :, right]),
            fourth_powers=(vectors[np.arange(nodes.count), arm_of] ** 4).sum(axis=0),
            total=np.array([(own + shared / 2).sum(axis=0) for own, shared in zip(of_node, of_pair, strict=True)]),
            grand_total=(self.outside + alike / 2).sum(axis=0),
            pair_squares=np.array([outer(each, products).sum(axis=0) / 2 for each in of_pair]),
            pair_null=np.array([pair_null(arm) for arm in range(arms)]),
        ).centred(counts, products)
