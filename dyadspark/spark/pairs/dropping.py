"""Which rows go to no arm. They get a number in `dropped` that says why, and 0 means that a row is kept.

A dropped row is counted by the same sums as the rest, as counters that Spark keeps beside a query would count a
retried task twice. The plan may instead leave the rows of one reason out, and count them by subtraction.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.moments.counts import Dropped
from dyadspark.spark.pairs.key import DROPPED_KEYS


def faults(columns: Sequence[str]) -> dict[Dropped, str]:
    """The reasons that show in the events themselves."""
    found = {Dropped.null_time: "undated", Dropped.other_unit: "other_unit" if "other_unit" in columns else "false"}
    return found | {Dropped.null_id: "source IS NULL OR target IS NULL"}


def has_null_value(columns: Sequence[str]) -> str:
    """Such a row is never left out, so that the count of nulls covers every row. It serves for rows and for pairs."""
    tests = [f"{name} IS NULL" for name in columns if name.startswith("value")]
    return " OR ".join(tests + [f"{name} > 0" for name in columns if name.startswith("nulls")]) or "false"


def order_ends(events: DataFrame) -> DataFrame:
    """Adds `lo` and `hi`, `forward` (the row went from `lo` to `hi`), and `dropped` as far as it shows by now."""
    return events.selectExpr("*", f"CASE {_first_of(faults(events.columns))} ELSE 0 END AS dropped").selectExpr(
        "*",
        "if(dropped > 0, NULL, least(source, target)) AS lo",
        "if(dropped > 0, NULL, greatest(source, target)) AS hi",
        "source <= target AS forward",
    )


def mark(frame: DataFrame, reasons: Mapping[Dropped, str]) -> DataFrame:
    """A row keeps the first reason that it meets."""
    return frame.withColumn("dropped", F.expr(f"CASE WHEN dropped > 0 THEN dropped {_first_of(reasons)} ELSE 0 END"))


def mark_repeats(rows: DataFrame) -> DataFrame:
    """Of rows with the same event id and ends, the one of the earlier period counts, and then the least in value."""
    order = ["dropped > 0", *(["pre DESC"] if "pre" in rows.columns else [])]
    order += [name for name in rows.columns if name == "time"]
    order += [f"{name} NULLS LAST" for name in rows.columns if name.startswith("value") or name == "segments"]
    copy = f"row_number() OVER (PARTITION BY event_id, source, target ORDER BY {', '.join(order)}) AS copy"
    return mark(rows.selectExpr("*", copy), {Dropped.duplicate: "copy > 1 AND event_id IS NOT NULL"}).drop("copy")


def mark_outside_arms(frame: DataFrame, arms: int, keeps_loops: bool, keeps_mixed: bool) -> DataFrame:
    reasons = {
        Dropped.self_loop: "false" if keeps_loops else "lo = hi",
        Dropped.before_exposure: _before_exposure(frame.columns),
        Dropped.mixed: "false" if keeps_mixed else f"lo_cell % {arms} != hi_cell % {arms}",
    }
    return mark(frame, reasons).drop("lo_exposed_at", "hi_exposed_at")


def _before_exposure(columns: Sequence[str]) -> str:
    """Until the first of the two is exposed. The second's time is itself an outcome. `least` skips a null."""
    if "lo_exposed_at" not in columns:
        return "false"
    return f"{'NOT pre AND ' * ('pre' in columns)}coalesce(time < least(lo_exposed_at, hi_exposed_at), true)"


def leave_out(frame: DataFrame, reason: Dropped) -> DataFrame:
    return frame.where(f"dropped != {reason.value} OR {has_null_value(frame.columns)}")


def blank_dropped(frame: DataFrame, spread_by: str | None) -> DataFrame:
    """Dropped rows lose what tells them apart, so that they merge and compress. `spread_by` gives them a key."""
    blanks = {name: "NULL" for name in frame.columns if name.startswith(("lo", "hi")) and name[2:3] in ("", "_")}
    if spread_by:
        blanks["lo"] = f"CAST({spread_by} & {DROPPED_KEYS - 1} AS {frame.schema['lo'].dataType.simpleString()})"
    blanks |= {name: f"if({name} IS NULL, NULL, 0)" for name in frame.columns if name.startswith("value")}
    if "segments" in frame.columns:
        blanks["segments"] = "slice(segments, 1, 1)"
    return frame.withColumns({name: F.expr(f"if(dropped > 0, {blank}, {name})") for name, blank in blanks.items()})


def _first_of(reasons: Mapping[Dropped, str]) -> str:
    return " ".join(f"WHEN {condition} THEN {reason.value}" for reason, condition in reasons.items())
