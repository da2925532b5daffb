"""Which rows go to no arm. They get a number in `dropped` that says why, and 0 means that a row is kept.

A dropped row is counted by the same sums as the rest, as counters that Spark keeps beside a query would count a
retried task twice. The plan may instead leave the rows of one reason out, and count them by subtraction.
"""

from __future__ import annotations

from collections.abc import Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.inputs.events import Events
from dyadspark.moments.counts import Dropped, Uncounted
from dyadspark.spark.pairs.clocks import Clocks
from dyadspark.spark.sql import aliased, any_of, project

# Dropped rows go through the shuffle under the number of their task, so that no one task gets those of many.
DROPPED_KEYS = 2**20
# The reasons that show in the events themselves.
FAULTS = {
    Dropped.null_time: "undated",
    Dropped.other_unit: "other_unit",
    Dropped.null_id: "source IS NULL OR target IS NULL",
}
FAULTY = any_of(list(FAULTS.values()))


def has_null_value(events: Events) -> str:
    """Such a row is never left out, so that the count of nulls covers every row."""
    return any_of([f"{name} IS NULL" for name in events.value_columns])


def order_ends(events: DataFrame) -> DataFrame:
    """Adds `lo` and `hi`, `forward` (the row went from `lo` to `hi`), and `dropped` as far as it shows by now."""
    faults = " ".join(f"WHEN {condition} THEN {reason.value}" for reason, condition in FAULTS.items())
    ends = {
        "lo": "if(dropped > 0, NULL, least(source, target))",
        "hi": "if(dropped > 0, NULL, greatest(source, target))",
        "forward": "source <= target",
    }
    return project(project(events, ["*"], {"dropped": f"CASE {faults} ELSE 0 END"}), ["*"], ends)


def mark(frame: DataFrame, reason: Dropped, condition: str) -> DataFrame:
    """A row keeps the first reason that it meets."""
    return frame.withColumn("dropped", F.expr(f"if(dropped = 0 AND ({condition}), {reason.value}, dropped)"))


def mark_repeats(rows: DataFrame, events: Events, more_keys: Sequence[str] = ()) -> DataFrame:
    """Of rows with the same event id and ends, the earliest or the latest counts.

    Where several have that time, each metric takes its own least value among them, so no metric sways another.
    Adds `differs` for a copy with other values, and `apart`, the microseconds between it and the one that counts.
    """
    copies = f"PARTITION BY {', '.join(['event_id', 'source', 'target', *more_keys])}"
    is_copy = "dropped = 0 AND event_id IS NOT NULL"
    time = f"coalesce({'-time' if events.keeps_last else 'time'}, {2**63 - 1}L)" if events.has_time else "0"
    order = ", ".join(["dropped", time] if events.has_time else ["dropped"])
    counted = {
        name: f"min(struct(dropped, {time} AS at, {name} IS NULL AS is_null, {name})) OVER ({copies}).{name}"
        for name in (*events.value_columns, *events.slices)
    }
    windows = {f"counted_{name}": sql for name, sql in counted.items()}
    windows["copy"] = f"row_number() OVER ({copies} ORDER BY {order})"
    windows["counted_at"] = f"min(struct(dropped, {time} AS at)) OVER ({copies}).at"
    # A copy that was sent again may fall in another period of the timeline.
    differs = any_of([f"NOT ({name} <=> counted_{name})" for name in counted if name != "period"])
    marks = {
        "differs": f"{is_copy} AND ({differs})",
        "apart": f"if({is_copy}, CAST({time} AS DOUBLE) - counted_at, 0D)",
    }
    rows = project(rows.selectExpr("*", *aliased(windows)), ["*"], marks)
    rows = (
        rows.withColumns({name: F.expr(f"if({is_copy}, counted_{name}, {name})") for name in counted})
        if counted
        else rows
    )
    return mark(rows, Dropped.duplicate, "copy > 1 AND event_id IS NOT NULL").drop(*windows)


def why_uncounted(clocks: Clocks, within: int | None) -> str:
    """SQL that is not 0 for a row in the window that lies outside its pair's own time."""
    tests = {}
    if "since" in clocks.times:
        tests[Uncounted.before_enrolment] = f"time < {clocks.enrolment}"
    if "exposed_at" in clocks.times:
        tests[Uncounted.before_exposure] = f"coalesce(time < {clocks.exposure}, true)"
    if within:
        tests[Uncounted.after_within] = f"{clocks.age_at('time')} >= {within}L"
    reasons = " ".join(f"WHEN {test} THEN {reason.value}" for reason, test in tests.items())
    return f"CASE {'WHEN pre THEN 0 ' if clocks.events.has_pre else ''}{reasons} ELSE 0 END"


def blank_dropped(
    frame: DataFrame, spread_by: str | None, of_ends: Sequence[str] = (), events: Events | None = None
) -> DataFrame:
    """Dropped rows lose what tells them apart, so that they merge and compress. `spread_by` gives them a key.

    `of_ends` is what the lookup has added, and `events` describes a frame that is not yet summed to pairs.
    """
    blanks = dict.fromkeys(["lo", "hi", *(f"{end}_{name}" for end in ("lo", "hi") for name in of_ends)], "NULL")
    if spread_by:
        blanks["lo"] = f"CAST({spread_by} & {DROPPED_KEYS - 1} AS {frame.schema['lo'].dataType.simpleString()})"
    if events:
        blanks |= dict.fromkeys(events.slices, "NULL")
    if events and spread_by:  # these rows are shuffled before they are summed
        blanks |= {name: f"if({name} IS NULL, NULL, 0)" for name in events.value_columns}
    return frame.withColumns({name: F.expr(f"if(dropped > 0, {blank}, {name})") for name, blank in blanks.items()})
