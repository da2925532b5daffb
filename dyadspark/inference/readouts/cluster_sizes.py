"""Whether the treatment changes how many users a cluster has. Ours."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from dyadspark.errors import Undefined
from dyadspark.inference.contrast import Contrast
from dyadspark.inference.rows import Inference
from dyadspark.moments.counts import NodeCounts
from dyadspark.spec.comparison import Comparison
from dyadspark.spec.readouts import Readout
from dyadspark.spec.results import Row

CLUSTER_SIZE = "users in a cluster"


def cluster_size_rows(inference: Inference, counts: NodeCounts) -> Iterator[Row]:
    """For clusters that users join over time. They come from the assignments, and from no table."""
    for each in inference.comparisons:
        size = partial(_contrast, counts, each)
        yield inference.row(CLUSTER_SIZE, each, Readout("hajek", "linearized"), size, "cluster_size") | {
            "level": "user"
        }


def _contrast(counts: NodeCounts, comparison: Comparison) -> Contrast:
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
