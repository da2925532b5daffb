"""Users beside their events, so that a total can be divided by those of a segment, or by the mature ones."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from pyspark.sql import functions as F

from dyadspark.inputs.events import Events
from dyadspark.spark.lookup.attach import ENDS
from dyadspark.spark.pairs.clocks import Clocks
from dyadspark.spark.pairs.totals import PairTotals
from dyadspark.spark.segments import IS_BY_USER
from dyadspark.spark.sql import project
from dyadspark.spark.units.enrol import EnrolledUnits
from dyadspark.spec.layout import MEMBERS, Layout


def with_members(pairs: PairTotals, enrolled: EnrolledUnits, events: Events, layout: Layout) -> PairTotals:
    """Each user gets a self-loop in each of their segments by user. Mature users are counted in every slice."""
    units = listed = enrolled.units
    if pairs.slices:
        keys = [*enrolled.segments, *(["''"] if layout.counts_mature else [])]
        listed = units.selectExpr("*", f"explode(array({', '.join(keys)})) AS segment")
    if layout.counts_mature and events.slices:
        others = pairs.frame.where(f"dropped = 0 AND segment != '' AND NOT {IS_BY_USER}").select("segment").distinct()
        listed = listed.unionByName(F.broadcast(others).crossJoin(units))
    columns = member_columns(enrolled, events, layout, map(str, (*pairs.totals, *pairs.counters, "link", "dropped")))
    for end in ENDS:
        columns |= {end: "id"} | {f"{end}_{name}": name for name in ("cell", *pairs.attributes)}
    frame = pairs.frame.unionByName(project(listed, pairs.slices, columns), allowMissingColumns=True)
    return replace(pairs, frame=frame).merged() if layout.counts_mature else replace(pairs, frame=frame)


def member_columns(enrolled: EnrolledUnits, events: Events, layout: Layout, sums: Iterable[str]) -> dict[str, str]:
    """As SQL on the units: each of the `sums` is 0, but those that count users."""
    columns, clocks = dict.fromkeys(sums, "0"), Clocks(events, enrolled.times, ("", ""))
    for column, k in layout.columns.items():
        if column == MEMBERS:
            columns[f"S{k}"] = "1D"
        elif column.tally and (tally := layout.tallies[column.tally]).takes == "mature":
            tests = [f"{clocks.age_at_end} >= {tally.horizon}L" if tally.horizon else "true"]
            if column.rows == "pre" and enrolled.has_founders:
                tests.append("founder")
            columns[f"S{k}"] = f"if({' AND '.join(tests)}, 1D, 0D)"
    # Sail refuses to group a union whose columns it first took for never null, and then does not.
    return {name: f"if(id IS NULL, NULL, {sql})" for name, sql in columns.items()}
