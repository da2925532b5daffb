"""Whether the arms differ in the pre-period or before their exposures, and whether an effect changes. Ours."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

import numpy as np

from dyadspark.errors import Undefined
from dyadspark.inference.contrast import column_contrast, two_sided
from dyadspark.inference.estimators import fit
from dyadspark.inference.rows import CONSTANT_BELOW, Inference
from dyadspark.inference.shares import compare_ratios
from dyadspark.moments.audit import Audit
from dyadspark.moments.sums import Moments
from dyadspark.spec.diagnostics import BalanceTest, BalanceTests
from dyadspark.spec.readouts import AUDIENCE
from dyadspark.spec.warnings import Notice, warning

CHANGE_THRESHOLD = 0.01


def balance_tests(inference: Inference, moments: Moments, audit: Audit) -> BalanceTests:
    layout = inference.analysis.layout
    return {
        "pre_period": list(_tests(inference, moments, {name: layout.numbers("pre", name) for name in layout.checked})),
        "before_exposure": list(_before_exposure(inference, audit)),
        "change": list(_tests(inference, moments, {name: layout.halves(name) for name in layout.checked})),
    }


def _before_exposure(inference: Inference, audit: Audit) -> Iterator[BalanceTest]:
    """A user's own variant cannot have touched their rows before their own exposure, whoever the partner."""
    for comparison in inference.comparisons:
        if audit.before_exposure and (gap := compare_ratios(audit.before_exposure, comparison)):
            yield {
                "metric": "rows",
                "treatment": inference.variants[comparison.treatment],
                "effect": gap.treatment - gap.control,
                "pvalue": gap.pvalue,
                "pvalue_adjusted": gap.pvalue,
            }


def _tests(inference: Inference, moments: Moments, columns: Mapping[str, list[int]]) -> Iterator[BalanceTest]:
    """The primary read-out, unadjusted, on one column or on the ratio of two."""
    analysis, readout = inference.analysis, AUDIENCE if inference.leads_with_audience(moments) else inference.for_checks
    for name, own in columns.items():
        for comparison in inference.comparisons if own else ():
            with suppress(Undefined), np.errstate(over="ignore", invalid="ignore"):
                arms = [fit(moments, arm, readout.estimator, analysis.design) for arm in comparison]
                found = column_contrast(analysis.layout, own, readout, arms)
                effect, se = found.effect, math.sqrt(found.variance)
                if se > CONSTANT_BELOW * abs(found.control_mean):
                    pvalue = two_sided(effect, se)
                    yield {
                        "metric": name,
                        "treatment": inference.variants[comparison.treatment],
                        "effect": effect,
                        "pvalue": pvalue,
                        "pvalue_adjusted": pvalue,
                    }


def change_warnings(tests: Sequence[BalanceTest]) -> Iterator[Notice]:
    """The clearest first."""
    for test in sorted(tests, key=lambda test: test["pvalue"]):
        if (pvalue := test["pvalue_adjusted"]) < CHANGE_THRESHOLD:
            way = "higher" if test["effect"] > 0 else "lower"
            yield warning("effect_changes", metric=test["metric"], treatment=test["treatment"], way=way, pvalue=pvalue)
