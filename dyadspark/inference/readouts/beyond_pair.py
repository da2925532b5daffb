"""Whether a pair responds to a third user's variant, which the paper assumes that it does not. Ours."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from dyadspark.errors import Undefined
from dyadspark.inference.contrast import Contrast
from dyadspark.inference.rows import Inference
from dyadspark.moments.readouts import ReadoutSums
from dyadspark.moments.sums import Moments, Scatter
from dyadspark.spec.comparison import Comparison
from dyadspark.spec.readouts import Readout
from dyadspark.spec.request import Needs
from dyadspark.spec.results import Row


def ask(inference: Inference, needs: Needs) -> Needs:
    is_needed = "beyond_pair" in inference.analysis.readout.explain or bool(inference.analysis.tested_beyond)
    return replace(needs, pairs=replace(needs.pairs, beyond_pair=is_needed))


def rows(inference: Inference, sums: ReadoutSums) -> Iterator[Row]:
    analysis, moments = inference.analysis, sums.whole
    if not (moments.beyond and "beyond_pair" in analysis.readout.explain):
        return
    totals = [
        name for name, each in analysis.layout.metrics.items() if each.is_total and name in analysis.tested_beyond
    ]
    for metric, comparison in product(totals, inference.comparisons):
        readout = Readout(inference.primary(metric).estimator, "randomization")
        row = inference.row(
            metric, comparison, readout, partial(_size, inference, moments, metric, comparison), "beyond_pair"
        )
        yield row | {"launch_effect": None, "launch_effect_se": None}  # it grows with traffic in another way


def _size(inference: Inference, moments: Moments, metric: str, comparison: Comparison) -> Contrast:
    assert moments.beyond is not None
    whole, column = (
        inference.contrast(moments, metric, inference.primary(metric), comparison, {}),
        inference.analysis.layout.outcomes(metric)[0],
    )
    return Contrast.of_part(whole, *difference(moments.beyond.size, column, comparison, len(inference.variants)))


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
