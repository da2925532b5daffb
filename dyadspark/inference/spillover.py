"""The test of whether a pair responds to a third user's variant, with the size of what the estimate then misses."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import product

import numpy as np

from dyadspark.errors import Undefined
from dyadspark.inference.contrast import two_sided
from dyadspark.inference.readouts.beyond_pair import difference
from dyadspark.inference.rows import Inference
from dyadspark.moments.sums import Moments
from dyadspark.spec.diagnostics import SpilloverTest


def spillover_tests(inference: Inference, moments: Moments) -> Iterator[SpilloverTest]:
    analysis, beyond, arms = inference.analysis, moments.beyond, len(inference.variants)
    readout = inference.for_checks
    for name, comparison in product(analysis.tested_beyond, inference.comparisons):
        with suppress(Undefined), np.errstate(over="ignore", invalid="ignore"):
            assert beyond is not None
            column = analysis.layout.checked[name]
            gap, variance = difference(beyond.test, column, comparison, arms)
            size, size_variance = difference(beyond.size, column, comparison, arms)
            control, treatment = (float(fit.mean[column]) for fit in inference.fitted(moments, readout, comparison, {}))
            ends = [(size + way * inference.z * math.sqrt(size_variance)) / (analysis.traffic or 1) for way in (-1, 1)]
            if 0 < variance < math.inf and math.isfinite(size_variance):
                pvalue = two_sided(gap, math.sqrt(variance))
                yield {
                    "metric": name,
                    "treatment": inference.variants[comparison.treatment],
                    "pvalue": pvalue,
                    "pvalue_adjusted": pvalue,
                    "direction": "up" if gap > 0 else "down",
                    "missed": [end / treatment for end in ends] if treatment else None,
                    "has_power": max(map(abs, ends)) < abs(treatment - control),
                }
