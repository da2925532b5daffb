"""BeyondSums in NumPy. spark/sums/beyond_pair.py has the same as SQL, in the same order."""

from __future__ import annotations

import numpy as np

from dyadspark.moments.network import Network, Nodes
from dyadspark.moments.sums import BeyondSums, Floats, Ints, Scatter, sum_by


def growth(totals: Floats) -> Floats:
    """ρ = ΣS/Σx, or 0 where Σx = 0. The columns are the outcomes' totals, then the pre-period's."""
    now, before = np.split(totals, 2, axis=1)
    return np.divide(now, before, out=np.zeros_like(now), where=before != 0)


def partners_elsewhere(network: Network, arm_of: Ints, arms: int) -> tuple[Floats, Floats]:
    """b_k = Σ_i u_ik (a_i − e_ik), for the size and for the test."""
    assert network.pre_rows is not None
    lo, hi, nodes = network.lo, network.hi, len(arm_of)
    variants = np.minimum(arm_of[lo], arm_of[hi]) * arms + np.maximum(arm_of[lo], arm_of[hi])
    now, before = np.split(network.totals, 2, axis=1)
    e = now - growth(sum_by(variants, network.totals, arms * arms))[variants] * before
    a, all_rows = network.at_ends(e), np.maximum(network.at_ends(network.pre_rows), 1)
    size, test = np.zeros_like(a), np.zeros_like(a)
    for i, k in ((lo, hi), (hi, lo)):
        size += sum_by(k, (network.pre_rows > 0)[:, None] * (a[i] - e), nodes)
        test += sum_by(k, (network.pre_rows / all_rows[i])[:, None] * (a[i] - e), nodes)
    return size, test


def beyond_sums(network: Network, nodes: Nodes, arm_of: Ints) -> BeyondSums:
    arms = len(nodes.chances)

    def by_cell(b: Floats) -> Scatter:
        return Scatter(np.ones(len(b)), b, np.zeros_like(b), [(k, k) for k in range(b.shape[1])]).pooled(
            nodes.stratum * arms + arm_of, nodes.strata * arms
        )

    return BeyondSums(*map(by_cell, partners_elsewhere(network, arm_of, arms)))
