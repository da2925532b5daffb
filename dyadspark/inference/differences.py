"""Whether a segment's relative effect differs from the rest's. Ours.

An equal lift everywhere leaves the ratio of the segment's metric to the whole's alone, so that ratio is tested.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import product

import numpy as np

from dyadspark.errors import Undefined, examples
from dyadspark.inference.contrast import arm_variance, column_contrast, per_member, two_sided
from dyadspark.inference.estimators import Fit
from dyadspark.inference.percentiles import TOO_THIN, ArmPercentile
from dyadspark.inference.rows import Fits, Inference
from dyadspark.moments.sums import ROUNDING_SHARE, Moments, PercentileSums
from dyadspark.spec.comparison import Comparison
from dyadspark.spec.diagnostics import DifferenceTest
from dyadspark.spec.layout import Layout
from dyadspark.spec.metrics.arithmetic import quotient
from dyadspark.spec.readouts import Readout, lead_readout
from dyadspark.spec.warnings import Notice, warning

DIFFERENCE_THRESHOLD = 0.01


def difference_tests(
    inference: Inference, segments: Mapping[str | None, Moments], by_user: Collection[str]
) -> Iterator[DifferenceTest]:
    analysis = inference.analysis
    readout = Readout(lead_readout(inference.readouts, analysis.design).estimator, "guarded")
    for segment, moments in segments.items():
        if segment is None or moments.beside_whole is None:
            continue
        fits: Fits = {}
        for name, comparison in product(analysis.metrics, inference.comparisons):
            with suppress(Undefined), np.errstate(over="ignore", invalid="ignore"):
                if sums := moments.percentiles.get(name):
                    arms, whole = (
                        inference.fitted(sums.marks, readout, comparison, {}),
                        segments[None].percentiles[name],
                    )
                    ratios, variance = _of_percentile(sums, whole, comparison, arms, inference.z)
                else:
                    arms = inference.fitted(moments.beside_whole, readout, comparison, fits)
                    ratios, variance = _of_totals(analysis.layout.beside_whole, name, segment in by_user, readout, arms)
                if (ROUNDING_SHARE * ratios[0]) ** 2 < variance < math.inf:
                    pvalue = two_sided(ratios[1] - ratios[0], math.sqrt(variance))
                    yield {
                        "metric": name,
                        "treatment": inference.variants[comparison.treatment],
                        "segment": segment,
                        "pvalue": pvalue,
                        "pvalue_adjusted": pvalue,
                    }


def _of_totals(
    layout: Layout, metric: str, is_by_user: bool, readout: Readout, arms: Sequence[Fit]
) -> tuple[list[float], float]:
    """The ratio in each arm, and the variance of their difference."""
    members, value = layout.members(metric) if is_by_user else [], layout.metrics[metric].value
    own = layout.outcomes(metric) + members

    def read(means: Sequence[float]) -> tuple[float, Sequence[float]]:
        part, of_part = per_member(value, means[: len(own)]) if members else value(means[: len(own)])
        whole, of_whole = value(means[len(own) :])
        ratio, (by_part, by_whole) = quotient([part, whole])
        return ratio, [*np.multiply(by_part, of_part), *np.multiply(by_whole, of_whole)]

    found = column_contrast(layout, own + layout.covariates(metric), readout, arms, read)
    return [found.control_mean, found.treatment_mean], found.variance


def _of_percentile(
    sums: PercentileSums, whole: PercentileSums, comparison: Comparison, fits: Sequence[Fit], z: float
) -> tuple[list[float], float]:
    """Each percentile moves with its mean mark, by the slope that its standard error shows."""
    ratios, variance, layout = [], 0.0, sums.layout
    for arm, fit in zip(comparison, fits, strict=True):
        block = layout.block(layout.outcomes(sums.names[arm]) + layout.covariates(sums.names[arm]))
        both, slopes = [ArmPercentile.of(each, arm) for each in (sums, whole)], []
        for own, alone in zip(both, np.eye(2), strict=True):
            of_marks = arm_variance(fit, "guarded", alone, block)
            if len(own.distribution.values) < 2 or not of_marks or own.is_too_thin:
                raise Undefined(TOO_THIN)
            slopes.append(own.spread(of_marks, fit.divisor, z) / math.sqrt(of_marks))
        ratio, gradient = quotient([own.value for own in both])
        ratios.append(ratio)
        variance += arm_variance(fit, "guarded", np.multiply(gradient, slopes), block)
        variance += sum(slope * slope * own.rounding_variance for slope, own in zip(gradient, both, strict=True))
    return ratios, variance


def differing(tests: Sequence[DifferenceTest]) -> list[DifferenceTest]:
    """The clearest first."""
    return sorted((test for test in tests if test["pvalue_adjusted"] < DIFFERENCE_THRESHOLD), key=lambda t: t["pvalue"])


def difference_warnings(tests: Sequence[DifferenceTest]) -> Iterator[Notice]:
    by_names: dict[tuple[str, str], list[DifferenceTest]] = {}
    for test in differing(tests):
        by_names.setdefault((test["metric"], test["treatment"]), []).append(test)
    for (metric, treatment), own in by_names.items():
        segments = examples((test["segment"] for test in own), most=3)
        yield warning(
            "segments_differ", metric=metric, treatment=treatment, segments=segments, pvalue=own[0]["pvalue_adjusted"]
        )
