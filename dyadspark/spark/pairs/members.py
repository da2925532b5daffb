"""The users of each segment by user, beside their events, so that a total can be divided by their number."""

from __future__ import annotations

from dataclasses import replace

from dyadspark.spark.lookup.attach import ENDS
from dyadspark.spark.pairs.totals import PairTotals
from dyadspark.spark.sql import project
from dyadspark.spark.units.enrol import EnrolledUnits
from dyadspark.spec.layout import MEMBERS, Layout


def with_members(pairs: PairTotals, enrolled: EnrolledUnits, layout: Layout) -> PairTotals:
    """Each user gets one more self-loop in each of their segments, which has nothing but that they are a member."""
    keys = f"explode(array({', '.join(enrolled.segments)})) AS segment"
    columns = dict.fromkeys(map(str, (*pairs.totals, *pairs.counters, "link", "dropped")), "0")
    columns[f"S{layout.columns[MEMBERS]}"] = "1D"
    for end in ENDS:
        columns |= {end: "id"} | {f"{end}_{name}": name for name in ("cell", *pairs.attributes)}
    members = project(enrolled.units.selectExpr("*", keys), ["segment"], columns)
    return replace(pairs, frame=pairs.frame.unionByName(members, allowMissingColumns=True))
