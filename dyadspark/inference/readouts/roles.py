"""Who carries the effect: the paper's β, γ and λ, from the mixed pairs. The estimator and its variances are ours."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from dyadspark.inference.contrast import NEGATIVE, Contrast, combine
from dyadspark.inference.rows import Inference
from dyadspark.inference.variances import Term
from dyadspark.moments.readouts import ReadoutSums
from dyadspark.moments.sums import Moments
from dyadspark.spec.comparison import Comparison
from dyadspark.spec.explain import ROLES
from dyadspark.spec.readouts import Readout
from dyadspark.spec.request import Needs
from dyadspark.spec.results import Row


def ask(inference: Inference, needs: Needs) -> Needs:
    return replace(needs, pairs=replace(needs.pairs, roles="roles" in inference.analysis.readout.explain))


def rows(inference: Inference, sums: ReadoutSums) -> Iterator[Row]:
    analysis, moments = inference.analysis, sums.whole
    directed = [name for name, metric in analysis.layout.metrics.items() if metric.has_direction and moments.roles]
    for metric, comparison, part in product(directed, inference.comparisons, ROLES):
        primary = inference.primary(metric)
        readout = Readout(primary.estimator, "linearized" if primary.variance == "linearized" else "guarded")
        yield inference.row(
            metric, comparison, readout, partial(_contrast, inference, moments, metric, comparison, part), part
        )


def _contrast(inference: Inference, moments: Moments, metric: str, comparison: Comparison, part: str) -> Contrast:
    """Under CUPED the primary row's θ adjusts each direction, so the three parts add up to its effect."""
    layout, readout = inference.analysis.layout.core, inference.primary(metric)
    primary = inference.contrast(moments, metric, readout, comparison, {})
    assert moments.roles is not None and primary.gradient is not None
    sums, n, gradient = moments.roles[comparison, part], moments.units, primary.gradient
    columns = (layout.outcomes(metric) + layout.covariates(metric))[: len(gradient)]
    counts, block = moments.nodes[list(comparison)], layout.block(columns)
    residuals = np.sum([(m / (m - 1)) @ nodes.squares for m, nodes in zip(counts, sums.nodes, strict=True)], axis=0)
    variance, was_negative = combine([Term(residuals / n**2, sums.pair_squares / n**2)], [gradient], block)
    if readout.variance != "linearized":
        variance = max(variance, combine([Term(sums.null / n**2, 0 * sums.null)], [gradient], block)[0])
    effect = float(gradient @ sums.total[columns]) / n
    return replace(
        Contrast.of_part(primary, effect, variance), cuped=primary.cuped, notes=[NEGATIVE] if was_negative else []
    )
