"""Whether the arms differed before the experiment. The sample ratio cannot see partners who were pulled in. Ours."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from dyadspark.inference.contrast import column_contrast, two_sided
from dyadspark.inference.estimators import Undefined, fit
from dyadspark.inference.multiplicity import with_holm
from dyadspark.inference.rows import CONSTANT_BELOW, Inference
from dyadspark.moments.sums import Moments
from dyadspark.spec.readouts import Readout

IMBALANCE_THRESHOLD = 0.01


def pre_period_tests(inference: Inference, moments: Moments) -> list[dict[str, Any]]:
    """The primary read-out, unadjusted, on the pre-period column of each metric that is no ratio."""
    analysis, readout, tests = inference.analysis, inference.readouts[0], []
    if not readout.is_ours:  # the degree variances and the comparators have no sums for the pre-period
        readout = Readout("hajek" if readout.is_comparator else readout.estimator, "plugin")
    for name in analysis.layout.additive if analysis.layout.has_covariates else ():
        for treatment in range(1, len(inference.variants)):
            with suppress(Undefined), np.errstate(over="ignore", invalid="ignore"):
                arms = [fit(moments, arm, readout.estimator, analysis.design) for arm in (0, treatment)]
                found = column_contrast(analysis.layout, analysis.layout.covariates(name), readout, arms)
                effect, se = found.effect, math.sqrt(found.variance)
                if se > CONSTANT_BELOW * abs(found.control_mean):
                    names = {"metric": name, "treatment": inference.variants[treatment]}
                    tests.append(names | {"effect": effect, "pvalue": two_sided(effect, se)})
    return with_holm(tests)


def imbalance_warnings(tests: Sequence[dict[str, Any]]) -> Iterator[tuple[str, str]]:
    worst = min(tests, key=lambda test: test["pvalue_adjusted"], default=None)
    if worst and worst["pvalue_adjusted"] < IMBALANCE_THRESHOLD:
        yield (
            "pre_period_imbalance",
            f"Before the experiment, {worst['metric']!r} was already {'higher' if worst['effect'] > 0 else 'lower'} "
            f"with {worst['treatment']!r} (p = {worst['pvalue_adjusted']:.2g} after Holm). If the assignments are an "
            "exposure log, treated users may have pulled their partners in: list everyone in the buckets, with "
            "unexposed: keep. Otherwise check the randomization.",
        )
