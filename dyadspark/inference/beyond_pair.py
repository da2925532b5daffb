"""Whether a pair responds to a third user's variant, which the paper assumes that it does not. Ours."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from dyadspark.inference.contrast import two_sided
from dyadspark.inference.multiplicity import with_holm
from dyadspark.moments.sums import BeyondSums, Scatter
from dyadspark.spec.comparison import Comparison, against_control
from dyadspark.spec.diagnostics import SpilloverTest
from dyadspark.spec.layout import Layout
from dyadspark.spec.warnings import Notice, warning

SPILLOVER_THRESHOLD = 0.01


def difference(b: Scatter, column: int, comparison: Comparison) -> tuple[float, float]:
    """Mean b in the treatment less that in the control, and its variance s²(1/m₁ + 1/m₀) under the randomization."""
    everyone, (control, treatment) = b.pooled(np.zeros(len(b.weight), np.int64), 1), comparison
    spread = everyone.squares[0, column] / (everyone.weight[0] - 1)
    gap = b.mean[treatment, column] - b.mean[control, column]
    return float(gap), float(spread * (1 / b.weight[treatment] + 1 / b.weight[control]))


def spillover_tests(beyond: BeyondSums | None, layout: Layout, variants: Sequence[str]) -> list[SpilloverTest]:
    if beyond is None:
        return []
    tests, b = list[SpilloverTest](), beyond.test
    for name, column in layout.checked.items():
        if layout.tallies[name].horizon:
            continue
        for comparison in (each for each in against_control(len(variants)) if b.weight[list(each)].all()):
            gap, variance = difference(b, column, comparison)
            if 0 < variance < math.inf:
                pvalue = two_sided(gap, math.sqrt(variance))
                tests.append(
                    {
                        "metric": name,
                        "treatment": variants[comparison.treatment],
                        "pvalue": pvalue,
                        "pvalue_adjusted": pvalue,
                        "direction": "up" if gap > 0 else "down",
                    }
                )
    return with_holm(tests)


def spillover_warnings(tests: Sequence[SpilloverTest]) -> Iterator[Notice]:
    for test in tests:
        if (pvalue := test["pvalue_adjusted"]) < SPILLOVER_THRESHOLD:
            amount, way = ("more", "higher") if test["direction"] == "up" else ("less", "lower")
            yield warning(
                "spillover", metric=test["metric"], treatment=test["treatment"], amount=amount, way=way, pvalue=pvalue
            )
