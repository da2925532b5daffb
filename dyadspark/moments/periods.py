"""Completing a period's Moments, which were summed only over the pairs and nodes that have rows in it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dyadspark.moments.sums import ArmSums, Moments, NullSums, Scatter
from dyadspark.spec.layout import Layout


def with_covariates(period: Moments, whole: Moments, layout: Layout) -> Moments:
    """The others have no outcome y, so sums of y, y² and xy are right already. Those of x and x² are the whole's."""
    is_x = np.array([column.rows == "pre" for column in layout.columns])
    left, right = np.array(layout.products).T
    is_xx = is_x[left] & is_x[right]

    def scatter(own: Scatter, base: Scatter) -> Scatter:
        mean = np.where(is_x, base.mean, own.mean)
        # Σ xy stays as it is, while the mean of x that it is centred on changes.
        moved = own.mean - mean
        shift = own.mean[:, left] * moved[:, right] + moved[:, left] * mean[:, right]
        return replace(own, mean=mean, squares=np.where(is_xx, base.squares, own.squares + own.weight[:, None] * shift))

    def arm(own: ArmSums, base: ArmSums) -> ArmSums:
        null = own.null
        if null and base.null:
            null = NullSums(scatter(null.nodes, base.null.nodes), np.where(is_xx, base.null.pairs, null.pairs))
        return replace(
            own,
            total=np.where(is_x, base.total, own.total),
            nodes=scatter(own.nodes, base.nodes),
            pair_p=np.where(is_xx, base.pair_p, own.pair_p),
            pair_q=np.where(is_xx, base.pair_q, own.pair_q),
            null=null,
        )

    grand_total = period.grand_total
    if grand_total is not None and whole.grand_total is not None:
        grand_total = np.where(is_x, whole.grand_total, grand_total)
    planned, counted = list(map(arm, period.planned, whole.planned)), list(map(arm, period.counted, whole.counted))
    return replace(period, planned=planned, counted=counted, grand_total=grand_total)
