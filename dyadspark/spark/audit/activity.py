"""The rows that enrolled users sent, by day, arm and bucket, in one pass.

A sample of the senders' minutes keeps its rows apart at first, which shows rows that come twice and events that go to
many. It goes by a hash, so that such rows stay together wherever they lie in the table.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.inputs.events import Events
from dyadspark.moments.audit import BUCKETS, COPIES, Activity
from dyadspark.moments.counts import ScanCounts
from dyadspark.moments.sums import Floats
from dyadspark.spark.lookup.attach import look_up
from dyadspark.spark.pairs.clocks import Clocks
from dyadspark.spark.passes.days import day_of
from dyadspark.spark.plan import Plan
from dyadspark.spark.sql import Collected, aggregate, aliased, project
from dyadspark.spark.units.enrol import EnrolledUnits

SAMPLED_A_DAY = 2_000  # at least, of the rows between enrolled users
SECOND, MINUTE = 1_000_000, 60_000_000
_KEYS = ["day", "arm", "bucket"]


def count_activity(
    events: Events, enrolled: EnrolledUnits, plan: Plan, counts: ScanCounts, tallies: Sequence[str]
) -> Activity:
    events = events.only(tallies)
    is_picked = {"rows": "true"} | {f"picked{k}": _adds(events, name) for k, name in enumerate(tallies)}
    tests = is_picked | {
        f"valued{k}": f"{events.values[name].column or 1} IS NOT NULL" for k, name in enumerate(tallies)
    }
    clocks = Clocks(events, enrolled.times, ("lo_", "lo_"))
    tests |= {
        "on_clock": f"time >= {clocks.start}" if enrolled.times and events.spans else "true",
        "inside": f"hi_cell >= 0 AND hi_cell % {enrolled.chances.arms} = arm",
        "inside_clusters": "lo_node = hi_node" if "node" in enrolled.attributes else "false",
    }
    if events.has_recipients:
        tests |= {f"listed_{name}": f"extra_recipient AND {test}" for name, test in is_picked.items()}
    days = max(1, len(counts.extents[0].days)) if counts.extents else 1
    rows = _sent_rows(events, enrolled, plan, max(1, counts.enrolled_rows // (days * SAMPLED_A_DAY)))
    sums = {name: f"count_if({test})" for name, test in tests.items()}
    by_row = aggregate(rows, [*_KEYS, "sender", "moment", "recipient"], aliased(sums))
    sums = {name: f"sum({name})" for name in tests} | {"distinct_rows": "count(moment)"}
    sums |= {f"times{copies}": f"count_if(moment IS NOT NULL AND `rows` % {copies} = 0)" for copies in COPIES}
    by_moment = aggregate(by_row, [*_KEYS, "sender", "moment"], aliased(sums))
    # A sender who was busy a second before may have reached several users in this one by chance.
    before = "lag(moment) OVER (PARTITION BY day, arm, bucket, sender ORDER BY moment)"
    further = f"if(moment IS NULL OR moment - {before} <= {SECOND}, 0D, 1D - 1D / distinct_rows) AS further"
    sums = {name: f"sum({name})" for name in sums} | {"exact_times": f"count_if(pmod(moment, {MINUTE}) > 0)"}
    for name in is_picked:
        sums |= {f"sampled_{name}": f"sum(if(moment IS NULL, 0L, {name}))", f"further_{name}": f"sum(further * {name})"}
    found = aggregate(by_moment.selectExpr("*", further), _KEYS, aliased(sums))
    return _read(Collected.fetch(found, [*_KEYS, *sums]), enrolled.chances.arms, tallies)


def _adds(events: Events, tally: str) -> str:
    value = events.values[tally]
    return f"{value.column} {'IS NOT NULL' if value.is_flag else '!= 0'}" if value.column else "true"


def _sent_rows(events: Events, enrolled: EnrolledUnits, plan: Plan, one_in: int) -> DataFrame:
    sift = plan.sieve and partial(plan.sieve.sift, ends=events.ends[:1], exempt=F.lit(False), units=enrolled.units)
    rows = events.of_rows(events.all_rows, sift) if sift else events.of_rows(events.all_rows)
    rows = rows.where("NOT (undated OR other_unit OR pre)" if events.has_pre else "NOT (undated OR other_unit)")
    rows = look_up(rows.selectExpr("*", "source AS lo", "target AS hi"), "lo", enrolled, plan.lookup)
    rows = look_up(rows.where("lo_cell >= 0"), "hi", enrolled, plan.lookup)
    time = "time" if events.has_time else "CAST(NULL AS BIGINT)"
    is_sampled = f"pmod(xxhash64(source, {time} DIV {MINUTE}L), {one_in}) = 0 AND target IS NOT NULL"
    keys = {
        "day": day_of(events.spans[0]) if events.spans else "0L",
        "arm": f"lo_cell % {enrolled.chances.arms}",
        "bucket": f"pmod(xxhash64({'lo_node' if 'node' in enrolled.attributes else 'lo'}), {BUCKETS})",
    }
    keys |= {
        name: f"if(is_sampled, {sql}, NULL)"
        for name, sql in (("sender", "source"), ("moment", time), ("recipient", "target"))
    }
    is_sampled = is_sampled if events.has_time else "false"
    return project(rows.selectExpr("*", f"{is_sampled} AS is_sampled"), ["*"], keys).where("day IS NOT NULL")


def _read(found: Collected, arms: int, tallies: Sequence[str]) -> Activity:
    days, day = np.unique(found.whole("day"), return_inverse=True)

    def by_bucket(name: str) -> Floats:
        table = np.zeros((len(days), arms, BUCKETS))
        table[day, found.whole("arm"), found.whole("bucket")] = found[name]
        return table

    def by_arm(name: str) -> Floats:
        return by_bucket(name).sum(axis=2)

    def fanned_out(name: str) -> float:
        """Where times go by the minute or coarser, only lists of recipients can tell."""
        listed = found[f"listed_{name}"].sum() / max(found[name].sum(), 1) if f"listed_{name}" in found.position else 0
        at_once = found[f"further_{name}"].sum() / max(found[f"sampled_{name}"].sum(), 1)
        return float(max(listed, at_once if found["exact_times"].any() else 0))

    return Activity(
        days.tolist(),
        by_bucket("rows"),
        by_bucket("on_clock"),
        by_arm("inside"),
        by_arm("inside_clusters"),
        {name: by_bucket(f"picked{k}") for k, name in enumerate(tallies)},
        {name: by_arm(f"valued{k}") for k, name in enumerate(tallies)},
        by_arm("distinct_rows"),
        {copies: by_arm(f"times{copies}") for copies in (COPIES if found["exact_times"].any() else COPIES[:1])},
        {None: fanned_out("rows")} | {name: fanned_out(f"picked{k}") for k, name in enumerate(tallies)},
    )
