"""Percentiles from pairs that were summed by value. moments/percentiles.py has the same in NumPy.

One query gives each arm's histogram, which has at most 900 values for each power of ten. A second sums the marks.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.inputs.frames import constant_frame
from dyadspark.moments.counts import NodeCounts
from dyadspark.moments.percentiles import Cut, Histogram, Marking
from dyadspark.moments.sums import Moments
from dyadspark.spark.pairs.totals import PairField, PairTotals
from dyadspark.spark.plan import Plan
from dyadspark.spark.sql import Collected, Slice, aggregate, double, project
from dyadspark.spark.sums.moments import moments_by_slice
from dyadspark.spark.sums.stages import to_ends
from dyadspark.spark.sums.weights import Counted, Planned, Weights
from dyadspark.spark.units.count import Chances
from dyadspark.spec.request import Request


def percentiles_by_slice(
    pairs: PairTotals, counts_by_draw: Sequence[NodeCounts], chances: Chances, request: Request, plan: Plan
) -> Callable[[Slice], Moments]:
    """`S0` is a pair's number of rows with that `value`. The pairs are read twice."""
    pairs = replace(pairs, frame=pairs.frame.where("dropped = 0 AND S0 > 0"))
    slices = [name for name in pairs.slices if name != "value"]
    weights = lead_weights(counts_by_draw, chances, request)
    found, marking = (
        _weights_by_value(pairs, weights, chances.arms),
        Marking(request.percentiles, chances.arms, request.segments),
    )

    def histograms(key: Slice) -> list[Histogram]:
        return histograms_of(found.in_slice(key), chances.arms)

    keys: Sequence[Slice] = range(len(counts_by_draw)) if "draw" in slices else sorted({"", *found.segments})
    marked = _marked(pairs, slices, {key: marking.cuts(histograms(key)) for key in keys}, marking)
    of_marks = request.for_lead(marking.layout)
    with ExitStack() as stack:
        marked = marked.kept_in(stack) if request.segments else marked
        marks = moments_by_slice(marked, counts_by_draw, chances, of_marks, plan, shares_covariates=True)
    return lambda key: marking.moments(histograms(key), marks(key))


def lead_weights(counts_by_draw: Sequence[NodeCounts], chances: Chances, request: Request) -> Weights:
    return Counted([each.nodes for each in counts_by_draw]) if request.lead_is_counted else Planned(chances)


def histograms_of(found: Collected, arms: int) -> list[Histogram]:
    """From the `weight` and the `rows` of each `arm` and `value`."""
    found = found.where(np.argsort(found["value"]))
    by_arm = (found.where(found["arm"] == arm) for arm in range(arms))
    return [Histogram(each.whole("value"), each["weight"], each["rows"].sum()) for each in by_arm]


def _weights_by_value(pairs: PairTotals, weights: Weights, arms: int) -> Collected:
    inside = to_ends(pairs.frame, pairs.attributes, both=False).where(f"cell % {arms} = far_cell % {arms}")
    weight = f"sum(S0 * if(is_loop, {weights.node()}, {weights.pair()})) AS weight"
    rows = f"S0 * if(is_loop, 1D, {double(pairs.traffic or 1)})"  # as they were before any scaling to a launch
    summed = aggregate(
        inside.selectExpr("*", f"cell % {arms} AS arm"), [*pairs.slices, "arm"], [weight, f"sum({rows}) AS rows"]
    )
    return Collected.fetch(summed, [*pairs.slices, "arm", "weight", "rows"])


def _marked(pairs: PairTotals, slices: list[str], cuts: Mapping[Slice, list[Cut]], marking: Marking) -> PairTotals:
    """Each pair once in each slice, with its marks as the layout's columns."""
    frame, columns = pairs.frame.withColumnRenamed("S0", "at_value"), range(len(marking.layout.tallies))
    if slices:
        frame = _with_cuts(frame, slices[0], cuts)
        terms = [[f"{field}{k}" for field in Cut._fields] for k in columns]
    else:
        terms = [list(map(double, cut)) for cut in cuts[""]]
    marks = [f"at_value * (if(value <= {highest}, 1D, 0D) - {mean})" for highest, mean in terms]
    totals = {PairField("S", k): marks[k % len(marks)] for k in range(marking.layout.width)}
    frame = project(frame, ["*"], {str(name): sql for name, sql in totals.items()})
    return replace(pairs, frame=frame, slices=slices, totals=list(totals), counters=[], is_kept=False).merged()


def _with_cuts(frame: DataFrame, slice_name: str, cuts: Mapping[Slice, list[Cut]]) -> DataFrame:
    """A slice with no row inside any arm has no cuts, and needs no marks."""
    rows = [
        {"slice": key} | {f"{field}{k}": float(v) for k, cut in enumerate(own) for field, v in cut._asdict().items()}
        for key, own in cuts.items()
    ]
    types = dict.fromkeys(rows[0], "DOUBLE") | {"slice": "INT" if slice_name == "draw" else "STRING"}
    table = constant_frame(frame.sparkSession, rows, types)
    return F.broadcast(table).join(frame, F.expr(f"slice = {slice_name}"), how="inner")
