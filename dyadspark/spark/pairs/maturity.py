"""Counting the users who have had the time for each metric's span."""

from __future__ import annotations

from datetime import timedelta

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
    for name, horizon in layout.horizons.items():
        spans = (layout.tallies[tally].between for tally in layout.metrics[name].reads(name))
        is_mature = f"{clocks.age_at_end} >= {horizon}L"
        has_begun = f"{clocks.age_at(f'({window.start}L)')} > {min(span[0] for span in spans if span)}L"
        has_begun = "false" if window.start is None else has_begun
        asked[name] = sums(f"count_if({is_mature})"), sums(f"count_if({is_mature} AND {has_begun})")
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
            "began_before_window": found[early],
        }
        for name, (mature, early) in asked.items()
    }
