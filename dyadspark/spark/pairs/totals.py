"""Rows to unordered pairs, in one scan that also accounts for every row that is dropped.

A pair's `kind` is lo_cell × cells + hi_cell. A dropped row keeps no ids and gets a negative kind that
says why, so it is counted by the same sums as the rest. Counters that Spark keeps beside a query would
count a retried task twice.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.inputs.fields import as_id
from dyadspark.inputs.resolve import Inputs
from dyadspark.inputs.times import is_undated
from dyadspark.moments.counts import DROPS
from dyadspark.spark.lookup.attach import ENDS, attach_cells
from dyadspark.spark.lookup.sieve import sift
from dyadspark.spark.pairs.key import PairKey
from dyadspark.spark.plan import Plan
from dyadspark.spark.segments import probe_segments, segment_keys
from dyadspark.spark.sql import aggregate
from dyadspark.spark.units.enrol import EnrolledUnits
from dyadspark.spec.analysis import Analysis, Request

# Dropped rows go through the shuffle under this many keys, so that no one task gets them all.
_SPREAD = 256


@dataclass(frozen=True)
class Pairs:
    """`lo`, `hi`, `kind`, `link` (1 with a row in the window) and `s0`, `s1`, ... for the layout's columns.

    For the comparators, `f0`, `f1`, ... are the parts of the totals that went from `lo` to `hi`.
    """

    frame: DataFrame
    slices: list[str]  # the keys under which a pair comes more than once: `segment`, `draw`
    attributes: list[str]  # each end has these, as `lo_chance` and `hi_chance`
    totals: list[str]
    counters: dict[str, str]  # what is added up for the diagnostics, and the column that has it
    has_mixed: bool
    has_loops: bool


def drop_kind(reason: str) -> int:
    return -1 - DROPS.index(reason)


def sum_to_pairs(inputs: Inputs, enrolled: EnrolledUnits, analysis: Analysis, request: Request, plan: Plan) -> Pairs:
    has_mixed = request.mixed_pairs or any(metric.cap for metric in analysis.layout.additive.values())
    events = _events(inputs, long_ids=enrolled.id_range is not None)
    slices = ["segment"] if inputs.segments else []
    if slices:
        probe_segments(events, analysis.segments)
    totals, counters = _pair_sums(inputs, request)
    sums = [f"{sql} AS {name}" for name, sql in (totals | counters).items()]
    ends = [f"{end}_{name}" for end in ENDS for name in enrolled.attributes]

    def classify(frame: DataFrame) -> DataFrame:
        return _classify(attach_cells(frame, enrolled, plan.lookup), enrolled, analysis.keeps_loops, has_mixed)

    rows, spread = _screen(events, enrolled, plan), None if plan.precombine else "source, target"
    if plan.lookup == "shuffle":
        # Pairs are fewer than rows, and a hub has at most one with each partner.
        frame = _sum(_forget_dropped(rows, [], spread), ENDS, ["kind"], sums, plan)
        frame = _forget_dropped(classify(frame), ends, "lo, hi")
    else:
        rows = _forget_dropped(classify(rows), ends, spread)
        if key := PairKey.fitting(enrolled, _SPREAD):
            frame = _sum(rows.selectExpr("*", f"{key.packed} AS pair"), ["pair"], ends, sums, plan)
            frame = frame.selectExpr("*", *key.unpacked).drop("pair")
        else:
            frame = _sum(rows, ENDS, ["kind", *ends], sums, plan)
    if "link" not in totals:
        frame = frame.withColumn("link", F.lit(1.0))
    names = [name for name in totals if name != "link"]
    # A plain count is the row counter too, which spares every later step a column.
    plain = [f"s{k}" for k, metric in enumerate(analysis.layout.additive.values()) if not metric.cap]
    columns = {name: next((s for s in plain if totals[s] == sql), name) for name, sql in counters.items()}
    return Pairs(frame, slices, enrolled.attributes, names, columns, has_mixed, analysis.keeps_loops)


def collapse_clusters(pairs: Pairs, cells: int) -> Pairs:
    """Pairs of units to pairs of clusters. A pair inside one cluster becomes that cluster's self-loop."""
    attributes = [name for name in pairs.attributes if name != "node"]
    ordered = "kind < 0 OR lo_node <= hi_node"
    swapped = [
        f"if({ordered}, {end}_{name}, {other}_{name}) AS {end if name == 'node' else f'{end}_{name}'}"
        for name in pairs.attributes
        for end, other in (ENDS, ENDS[::-1])
    ]
    kind = f"if({ordered}, kind, CAST(kind % {cells} * {cells} + kind DIV {cells} AS INT)) AS kind"
    added = list(dict.fromkeys([*pairs.totals, *pairs.counters.values()]))
    frame = pairs.frame.selectExpr(*pairs.slices, *swapped, kind, "link", *added)
    keys = [*pairs.slices, *ENDS, "kind", *(f"{end}_{name}" for end in ENDS for name in attributes)]
    sums = ["max(link) AS link", *(f"sum({name}) AS {name}" for name in added)]
    return replace(pairs, frame=aggregate(frame, keys, sums), attributes=attributes, has_loops=True)


def _events(inputs: Inputs, long_ids: bool) -> DataFrame:
    """The rows in the windows, and those with no time."""
    dyads, fields = inputs.dyads, inputs.fields
    undated = is_undated(fields["time"]) if inputs.within else F.lit(False)
    if inputs.within:
        dyads = dyads.where(reduce(or_, inputs.within.values()) | undated)
    columns = [as_id(fields[end], long_ids).alias(end) for end in ("source", "target")]
    columns += [value.alias(f"v{k}") for k, value in enumerate(inputs.values.values()) if value is not None]
    if "pre_window" in inputs.within:
        columns.append((inputs.within["pre_window"] & ~undated).alias("pre"))
    if inputs.segments:
        columns.append(segment_keys(inputs.segments).alias("segments"))
    return dyads.select(*columns, undated.alias("undated"))


def _pair_sums(inputs: Inputs, request: Request) -> tuple[dict[str, str], dict[str, str]]:
    """The totals and the counters. Totals are doubles, which no number of rows can overflow."""
    has_pre = "pre_window" in inputs.within
    now = ["NOT pre"] if has_pre else []

    def total(value: str | None, conditions: list[str]) -> str:
        if not conditions:
            return f"coalesce(sum(CAST({value} AS DOUBLE)), 0D)" if value else "CAST(count(1) AS DOUBLE)"
        return f"coalesce(sum(if({' AND '.join(conditions)}, CAST({value or 1} AS DOUBLE), 0D)), 0D)"

    values = [None if value is None else f"v{k}" for k, value in enumerate(inputs.values.values())]
    totals = {f"s{k}": total(value, now) for k, value in enumerate(values)}
    counters = {"rows": total(None, [])}
    counters |= {f"nulls{k}": f"count(1) - count({value})" for k, value in enumerate(values) if value}
    if has_pre:
        totals |= {f"s{k}": total(value, ["pre"]) for k, value in enumerate(values, len(values))}
        totals["link"] = "max(if(pre, 0D, 1D))"
        counters["pre_rows"] = total(None, ["pre"])
    if request.comparators:
        totals |= {f"f{k}": total(value, [*now, "forward"]) for k, value in enumerate(values)}
    return totals, counters


def _screen(events: DataFrame, enrolled: EnrolledUnits, plan: Plan) -> DataFrame:
    """Adds `kind`: why a row is dropped, where that shows before the lookup. Other rows get 0, and ordered ends."""
    reasons = {"null_time": "undated", "null_id": "source IS NULL OR target IS NULL"}
    if plan.sieve_words:
        events, reasons["unassigned"] = sift(events, enrolled.units, plan.sieve_words), "NOT passes"
    return events.selectExpr("*", f"CASE {_drops(reasons)} ELSE 0 END AS kind").selectExpr(
        "*",
        "if(kind < 0, NULL, least(source, target)) AS lo",
        "if(kind < 0, NULL, greatest(source, target)) AS hi",
        "source <= target AS forward",
    )


def _classify(frame: DataFrame, enrolled: EnrolledUnits, keeps_loops: bool, has_mixed: bool) -> DataFrame:
    arms = enrolled.chances.arms
    reasons = {
        "unassigned": "lo_cell < 0 OR hi_cell < 0",
        "self_loop": "false" if keeps_loops else "lo = hi",
        "mixed": "false" if has_mixed else f"lo_cell % {arms} != hi_cell % {arms}",
    }
    kind = f"CASE WHEN kind < 0 THEN kind {_drops(reasons)} ELSE lo_cell * {enrolled.cells} + hi_cell END"
    return frame.withColumn("kind", F.expr(kind))


def _drops(reasons: dict[str, str]) -> str:
    return " ".join(f"WHEN {condition} THEN {drop_kind(reason)}" for reason, condition in reasons.items())


def _forget_dropped(frame: DataFrame, ends: list[str], spread: str | None) -> DataFrame:
    """Dropped rows lose what tells them apart, so that they merge and compress. `spread` names their ids."""
    id_type = frame.schema["lo"].dataType.simpleString()
    blanks = dict.fromkeys([*ends, *ENDS], "NULL")
    if spread:
        blanks["lo"] = f"CAST(hash({spread}) & {_SPREAD - 1} AS {id_type})"
    blanks |= {name: f"if({name} IS NULL, NULL, 0)" for name in frame.columns if re.fullmatch(r"v\d+", name)}
    if "segments" in frame.columns:
        blanks["segments"] = "slice(segments, 1, 1)"
    return frame.withColumns({name: F.expr(f"if(kind < 0, {blank}, {name})") for name, blank in blanks.items()})


def _sum(rows: DataFrame, pair: Sequence[str], keys: list[str], sums: list[str], plan: Plan) -> DataFrame:
    if not plan.precombine:
        # A pair's rows are scattered, so summing them before the shuffle would cost more than it saves.
        rows = rows.repartition(*pair)
    if "segments" in rows.columns:
        rows, keys = rows.selectExpr("*", "explode(segments) AS segment"), [*keys, "segment"]
    return aggregate(rows, [*pair, *keys], sums)
