"""The effect of a launch, from the pairs with one variant at both ends: of the whole, and of each segment."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product

from dyadspark.inference.rows import Fits, Inference
from dyadspark.moments.readouts import ReadoutSums
from dyadspark.spec.comparison import between_treatments
from dyadspark.spec.readouts import Readout
from dyadspark.spec.request import Needs
from dyadspark.spec.results import Row


def ask(inference: Inference, needs: Needs) -> Needs:
    """The estimators and variances have asked for theirs, in `Analysis.request`."""
    return needs


def rows(inference: Inference, sums: ReadoutSums) -> Iterator[Row]:
    analysis, rest = inference.analysis, inference.for_slices
    for name, moments in sums.segments.items():
        users = inference.segment_units.get(name or "") if analysis.layout.has_members else None
        own = _per_member(rest, users / moments.units) if users else rest if name else inference
        yield from (row | {"segment": name} for row in own.rows(moments))
    if analysis.readout.compare == "all":
        fits: Fits = {}
        for metric, comparison in product(analysis.metrics, between_treatments(len(inference.variants))):
            contrast = partial(rest.contrast, sums.whole, metric, rest.primary(metric), comparison, fits)
            yield rest.row(metric, comparison, rest.primary(metric), contrast)


def _per_member(inference: Inference, share: float) -> Inference:
    """That is a ratio, for which only our variances have a formula."""
    readouts = [
        each if each.is_ours else Readout("hajek" if each.is_comparator else each.estimator, "linearized")
        for each in inference.readouts
    ]
    return replace(inference, readouts=readouts, member_share=share)
