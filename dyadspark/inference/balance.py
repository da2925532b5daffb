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
from dyadspark.moments.sums import Moments
from dyadspark.python_names import set_to
from dyadspark.spec.diagnostics import BalanceTest, BalanceTests
from dyadspark.spec.readouts import Readout
from dyadspark.spec.warnings import Notice, warning

IMBALANCE_THRESHOLD = 0.01


def balance_tests(inference: Inference, moments: Moments) -> BalanceTests:
    layout = inference.analysis.layout
    early = {"rows": layout.numbers("early", None)}
    return {
        "pre_period": list(_tests(inference, moments, {name: layout.numbers("pre", name) for name in layout.checked})),
        "before_exposure": list(_tests(inference, moments, early)),
        "change": list(_tests(inference, moments, {name: layout.halves(name) for name in layout.checked})),
    }


def _tests(inference: Inference, moments: Moments, columns: Mapping[str, list[int]]) -> Iterator[BalanceTest]:
    """The primary read-out, unadjusted, on one column or on the ratio of two."""
    analysis, readout = inference.analysis, inference.readouts[0]
    if not readout.is_ours:  # the degree variances and the comparators have no sums for these columns
        readout = Readout("hajek" if readout.is_comparator else readout.estimator, "plugin")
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


def balance_warnings(tests: BalanceTests) -> Iterator[Notice]:
    for test in _failed(tests["pre_period"])[:1]:
        yield _warning("pre_period_imbalance", test, "higher", "lower", keep=set_to("unexposed", "keep"))
    yield from (_warning("exposure_imbalance", test, "more", "fewer") for test in _failed(tests["before_exposure"]))
    yield from (_warning("effect_changes", test, "higher", "lower") for test in _failed(tests["change"]))


def _failed(tests: Sequence[BalanceTest]) -> list[BalanceTest]:
    """The worst first."""
    return sorted((test for test in tests if test["pvalue_adjusted"] < IMBALANCE_THRESHOLD), key=lambda t: t["pvalue"])


def _warning(code: str, test: BalanceTest, up: str, down: str, **values: str) -> Notice:
    way, pvalue = up if test["effect"] > 0 else down, test["pvalue_adjusted"]
    return warning(code, metric=test["metric"], treatment=test["treatment"], way=way, pvalue=pvalue, **values)
