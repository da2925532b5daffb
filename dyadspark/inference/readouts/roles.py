"""Who carries the effect: the paper's β, γ and λ, from the mixed pairs. The estimator and its variances are ours."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dyadspark.inference.contrast import NEGATIVE, Contrast, combine
from dyadspark.inference.variances import Term
from dyadspark.moments.sums import Moments
from dyadspark.spec.comparison import Comparison
from dyadspark.spec.layout import Layout


def role_contrast(
    moments: Moments, layout: Layout, metric: str, comparison: Comparison, part: str, primary: Contrast, guarded: bool
) -> Contrast:
    """Under CUPED the primary row's θ adjusts each direction, so the three parts add up to its effect."""
    layout = layout.core
    assert moments.roles is not None and primary.gradient is not None
    sums, n, gradient = moments.roles[comparison, part], moments.units, primary.gradient
    columns = (layout.outcomes(metric) + layout.covariates(metric))[: len(gradient)]
    counts, block = moments.nodes[list(comparison)], layout.block(columns)
    residuals = np.sum([(m / (m - 1)) @ nodes.squares for m, nodes in zip(counts, sums.nodes, strict=True)], axis=0)
    variance, was_negative = combine([Term(residuals / n**2, sums.pair_squares / n**2)], [gradient], block)
    if guarded:
        variance = max(variance, combine([Term(sums.null / n**2, 0 * sums.null)], [gradient], block)[0])
    effect = float(gradient @ sums.total[columns]) / n
    return replace(
        Contrast.of_part(primary, effect, variance), cuped=primary.cuped, notes=[NEGATIVE] if was_negative else []
    )
