"""The effect of a launch, to everyone or to an audience: of the whole, and of each segment."""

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
    """Those on enrolled pairs have asked for theirs, in `Analysis.request`."""
    analysis = inference.analysis
    return replace(
        needs, audience=analysis.may_count_outside and (analysis.names_audience or needs.pairs.lead_is_counted)
    )


def rows(inference: Inference, sums: ReadoutSums) -> Iterator[Row]:
    analysis, rest = inference.analysis, inference.for_slices
    for name, moments in sums.segments.items():
        users = inference.segment_units.get(name or "") if analysis.layout.has_members else None
        own = _per_member(rest, users / moments.units) if users else rest if name else inference
        yield from (row | {"segment": name} for row in own.rows(moments))
    if analysis.readout.compare == "all":
        fits: Fits = {}
        for metric, comparison in product(analysis.metrics, between_treatments(len(inference.variants))):
            readout = rest.readouts_for(metric, sums.whole)[0]
            yield rest.row(
                metric, comparison, readout, partial(rest.contrast, sums.whole, metric, readout, comparison, fits)
            )


def _per_member(inference: Inference, share: float) -> Inference:
    """That is a ratio, for which only our variances have a formula."""
    readouts = [
        each if each.is_ours else Readout("hajek" if each.is_comparator else each.estimator, "linearized")
        for each in inference.readouts
    ]
    return replace(inference, readouts=readouts, member_share=share)
