"""A funnel step by step: how many begin, and what share of each step's pairs or users reach the next. Ours."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import product

from dyadspark.inference.rows import Fits, Inference
from dyadspark.moments.readouts import ReadoutSums
from dyadspark.spec.request import Needs
from dyadspark.spec.results import Row


def ask(inference: Inference, needs: Needs) -> Needs:
    """Each step is in the layout, as a metric with its tally's name."""
    return needs


def rows(inference: Inference, sums: ReadoutSums) -> Iterator[Row]:
    metrics, fits = inference.analysis.metrics, Fits()
    names = [key for name, metric in metrics.items() for key, tally in metric.tallies(name).items() if tally.step]
    for name, comparison in product(names, inference.comparisons):
        readout = inference.readouts_for(name, sums.whole)[0]
        contrast = partial(inference.contrast, sums.whole, name, readout, comparison, fits)
        yield inference.row(name, comparison, readout, contrast, "step")
