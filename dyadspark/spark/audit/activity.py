"""The rows that enrolled users sent, by day, arm and bucket, in one pass.

A sample of the senders' minutes keeps its rows apart at first, which shows rows that come twice and events that go to
many. It goes by a hash, so that such rows stay together wherever they lie in the table.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from dyadspark.inputs.events import Events
from dyadspark.moments.audit import BUCKETS, COPIES, Activity
from dyadspark.moments.counts import ScanCounts
from dyadspark.moments.sums import Floats
from dyadspark.spark.pairs.clocks import Clocks
from dyadspark.spark.passes.days import day_of, first_day
from dyadspark.spark.passes.ends import EndsQuery
from dyadspark.spark.sql import Collected, aggregate, aliased
from dyadspark.spark.table_scan import Scan

SAMPLED_A_DAY = 2_000  # about, of the rows that enrolled users sent
SECOND, MINUTE = 1_000_000, 60_000_000
_KEYS = ["day", "arm", "bucket"]


class ActivityQuery:
    def __init__(self, scan: Scan, counts: ScanCounts, tallies: Sequence[str]) -> None:
        events, enrolled = scan.events.only(tallies), scan.enrolled
        self._tallies, self._arms = tallies, enrolled.chances.arms
        self._is_picked = {"rows": "true"} | {f"picked{k}": _adds(events, name) for k, name in enumerate(tallies)}
        tests = self._is_picked | {
            f"valued{k}": f"{column} IS NOT NULL" if (column := events.values[name].column) else "true"
            for k, name in enumerate(tallies)
        }
        clocks = Clocks(events, enrolled.times, ("lo_", "lo_"))
        tests |= {
            "on_clock": f"time >= {clocks.start}" if enrolled.times and events.spans else "true",
            "inside": f"hi_cell >= 0 AND hi_cell % {self._arms} = lo_cell % {self._arms}",
            "inside_clusters": "lo_node = hi_node" if "node" in enrolled.attributes else "false",
        }
        if events.has_recipients:
            tests |= {f"listed_{name}": f"extra_recipient AND {test}" for name, test in self._is_picked.items()}
        self.query = _sent_rows(scan, counts)
        self._sums = {name: self.query.sums(f"count_if({test})") for name, test in tests.items()}

    def read(self) -> Activity:
        by_row = self.query.summed.selectExpr(*self.query.keys, *aliased(self._sums)).where("day IS NOT NULL")
        sums = {name: f"sum({name})" for name in self._sums} | {"distinct_rows": "count(moment)"}
        sums |= {f"times{copies}": f"count_if(moment IS NOT NULL AND `rows` % {copies} = 0)" for copies in COPIES}
        by_moment = aggregate(by_row, [*_KEYS, "sender", "moment"], aliased(sums))
        # A sender who was busy a second before may have reached several users in this one by chance.
        in_order = "OVER (PARTITION BY day, arm ORDER BY sender, moment)"
        is_busy = f"lag(sender) {in_order} = sender AND moment - lag(moment) {in_order} <= {SECOND}"
        further = f"if(moment IS NULL OR ({is_busy}), 0D, 1D - 1D / distinct_rows) AS further"
        sums = {name: f"sum({name})" for name in sums} | {"exact_times": f"count_if(pmod(moment, {MINUTE}) > 0)"}
        for name in self._is_picked:
            sums[f"sampled_{name}"] = f"sum(if(moment IS NULL, 0L, {name}))"
            sums[f"further_{name}"] = f"sum(further * {name})"
        found = aggregate(by_moment.selectExpr("*", further), _KEYS, aliased(sums))
        return _read(Collected.fetch(found, [*_KEYS, *sums]), self._arms, self._tallies)


def _adds(events: Events, tally: str) -> str:
    value = events.values[tally]
    return f"{value.column} {'IS NOT NULL' if value.is_flag else '!= 0'}" if value.column else "true"


def _sent_rows(scan: Scan, counts: ScanCounts) -> EndsQuery:
    events, enrolled = scan.events, scan.enrolled
    time = "time" if events.has_time else "CAST(NULL AS BIGINT)"
    is_sampled = f"pmod(xxhash64(source, time DIV {MINUTE}L), one_in) = 0 AND target IS NOT NULL"
    terms = {"one_in": f"{_one_in(scan, counts)}L", "is_sampled": is_sampled if events.has_time else "false"}
    terms |= {"first_day": f"{first_day(events.spans[0])}L"} if events.spans else {}
    day = day_of(events.zone, "first_day", "first_day") if events.spans else "0L"
    keys = {
        "day": f"if(undated OR other_unit, NULL, {day})",
        "arm": f"lo_cell % {enrolled.chances.arms}",
        "bucket": f"pmod(xxhash64({'lo_node' if 'node' in enrolled.attributes else 'lo'}), {BUCKETS})",
    }
    keys |= {
        name: f"if(is_sampled, {sql}, NULL)"
        for name, sql in (("sender", "source"), ("moment", time), ("recipient", "target"))
    }
    return EndsQuery(scan, "the checks", keys, terms=terms, senders_only=True)


def _one_in(scan: Scan, counts: ScanCounts) -> int:
    """Where users meet at random, the rows that they sent lie midway between all and those among them, in ratio."""
    days, sent = counts.extents[0].days if counts.extents else {}, counts.enrolled_rows
    if days and not scan.inputs.analysis.table.user:
        sent = min(math.isqrt(sent * sum(days.values())), 10 * sent)
    return max(1, sent // (max(len(days), 1) * SAMPLED_A_DAY))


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
