"""RoleSums in NumPy. spark/sums/roles.py has the same as SQL, in the same order."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dyadspark.moments.network import Network, Nodes
from dyadspark.moments.sums import Floats, Ints, RoleSums, counted_weights, outer, sum_by
from dyadspark.spec.comparison import Comparison, against_control
from dyadspark.spec.explain import ROLES
from dyadspark.spec.layout import Product


def role_sums(
    network: Network, nodes: Nodes, arm_of: Ints, counts: Ints, products: Sequence[Product]
) -> dict[tuple[Comparison, str], RoleSums]:
    assert network.forward is not None
    lo, hi, stratum = network.lo, network.hi, nodes.stratum
    sent, received = network.forward, network.totals - network.forward  # as `lo` sees them
    single, inside = counted_weights(counts)
    w, members = single[arm_of, stratum], counts.sum(axis=0)[stratum[lo]]
    same_stratum, same_arm = stratum[lo] == stratum[hi], arm_of[lo] == arm_of[hi]
    w_pair = w[lo] * w[hi] * np.where(same_stratum, (members - 1) / members, 1)
    w_pair = np.where(same_stratum & same_arm, inside[arm_of[lo], stratum[lo]], w_pair)
    down = sum_by(lo, sent, nodes.count) + sum_by(hi, received, nodes.count)
    up = network.at_ends(network.totals) - down

    def null(c: Floats, inverse_chance: Floats) -> Floats:
        total = np.zeros(len(products))
        for a, (r, k) in enumerate(zip(c.sum(axis=1), c.sum(axis=0), strict=True)):
            w_a = inverse_chance[a]
            total += nodes.scatter(r * down + k * up, w_a, products).squares.sum(axis=0)
            total += sum(
                (w_a[lo] * inverse_chance[b][hi]) @ outer(c[a, b] * sent + c[b, a] * received, products) for b in (0, 1)
            )
            total -= w_a[lo] @ outer(r * sent + k * received, products) + w_a[hi] @ outer(
                r * received + k * sent, products
            )
        return total

    sums = {}
    for comparison in against_control(len(counts)):
        for part, contrast in ROLES.items():
            arms, c = list(comparison), np.zeros((len(counts), len(counts)))
            c[np.ix_(arms, arms)] = contrast
            phi = w_pair[:, None] * (
                c[arm_of[lo], arm_of[hi], None] * sent + c[arm_of[hi], arm_of[lo], None] * received
            )
            r = network.at_ends(phi)
            sums[comparison, part] = RoleSums(
                total=phi.sum(axis=0),
                nodes=[nodes.scatter(r, (arm_of == arm).astype(float), products) for arm in arms],
                pair_squares=outer(phi, products).sum(axis=0),
                null=null(np.array(contrast, float), single[arms][:, stratum]),
            )
    return sums
