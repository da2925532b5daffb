"""Counting the users who have had the time for each metric's span."""

from __future__ import annotations

from datetime import timedelta

import numpy as np

from dyadspark.inputs.events import Events
from dyadspark.spark.pairs.clocks import Clocks
from dyadspark.spark.sql import Named, aliased
from dyadspark.spark.units.enrol import EnrolledUnits
from dyadspark.spec.diagnostics import Maturity
from dyadspark.spec.layout import Layout


def count_mature(enrolled: EnrolledUnits, events: Events, layout: Layout) -> dict[str, Maturity]:
    if not layout.horizons:
        return {}
    clocks, window, sums = Clocks(events, enrolled.times, ("", "")), events.window, Named("users")
    first, asked = sums(f"min({clocks.start})"), {}
    arms, units = range(enrolled.chances.arms), np.maximum(enrolled.node_counts.units.sum(axis=1), 1)
    for name, horizon in layout.horizons.items():
        spans = (layout.tallies[tally].between for tally in layout.metrics[name].reads(name))
        is_mature = f"{clocks.age_at_end} >= {horizon}L"
        has_begun = f"{clocks.age_at(f'({window.start}L)')} > {min(span[0] for span in spans if span)}L"
        has_begun = "false" if window.start is None else has_begun
        in_arm = (f"{is_mature} AND {has_begun} AND cell % {enrolled.chances.arms} = {arm}" for arm in arms)
        asked[name] = sums(f"count_if({is_mature})"), sums.each("count_if({})", in_arm)
    (found,) = enrolled.units.selectExpr(*aliased(sums.table)).collect()

    def after(horizon: int) -> int:
        return (
            window.after(found[first], timedelta(microseconds=horizon))
            if clocks.goes_by_days
            else found[first] + horizon
        )

    return {
        name: {
            "mature": found[mature],
            "not_yet_mature": enrolled.count - found[mature],
            "first_mature_at": f"{window.text(after(layout.horizons[name]))} {window.zone.key}",
            "began_before_window": sum(found[own] for own in early),
            "share_begun": max(found[own] / int(count) for own, count in zip(early, units, strict=True)),
        }
        for name, (mature, early) in asked.items()
    }
