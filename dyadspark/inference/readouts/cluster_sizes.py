"""Whether the treatment changes how many users a cluster has. Ours."""

from __future__ import annotations

from dyadspark.errors import Undefined
from dyadspark.inference.contrast import Contrast
from dyadspark.moments.counts import NodeCounts
from dyadspark.spec.comparison import Comparison


def size_contrast(counts: NodeCounts, comparison: Comparison) -> Contrast:
    """Each arm's mean size, weighted by w = 1/π. With equal chances its variance is Welch's."""
    means, terms = [], []
    for arm in comparison:
        if (clusters := counts.nodes[arm].sum()) < 2:
            raise Undefined("a variant has fewer than two clusters")
        weight, squares, size_squares = (sums[arm].sum() for sums in counts.weight_sums)
        mean = counts.weighted_size[arm].sum() / weight
        spread = counts.weighted_size_squares[arm].sum() - 2 * mean * size_squares + mean * mean * squares
        means.append(float(mean))
        terms.append(
            float(spread / weight**2 * clusters / (clusters - 1)) if spread > 1e-12 * mean * size_squares else 0.0
        )
    (control, treatment), (v0, v1) = means, terms
    return Contrast(control, treatment, v0 + v1, v1 + (treatment / control) ** 2 * v0, terms=(v0, v1))
