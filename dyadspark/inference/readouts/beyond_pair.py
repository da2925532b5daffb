"""Whether a pair responds to a third user's variant, which the paper assumes that it does not. Ours."""

from __future__ import annotations

import numpy as np

from dyadspark.errors import Undefined
from dyadspark.moments.sums import Scatter
from dyadspark.spec.comparison import Comparison


def difference(b: Scatter, column: int, comparison: Comparison, arms: int) -> tuple[float, float]:
    """Mean b in the treatment less that in the control, and its variance s²(1/m₁ + 1/m₀) under the randomization.

    Strata are averaged by their sizes.
    """
    counts, means = (each.reshape(-1, arms)[:, list(comparison)] for each in (b.weight, b.mean[:, column]))
    if not (has_both := counts.all(axis=1)).any():
        raise Undefined("a variant has no users")
    strata = b.pooled(np.arange(len(b.weight)) // arms, len(counts))
    sizes, squares = strata.weight[has_both], strata.squares[has_both, column]
    shares, variances = sizes / sizes.sum(), squares / (sizes - 1) * (1 / counts[has_both]).sum(axis=1)
    return float(shares @ (means[has_both, 1] - means[has_both, 0])), float(shares**2 @ variances)
