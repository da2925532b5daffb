"""Which rows go to no arm. They keep a number in `dropped` that says why, and 0 means that a row is kept.

A dropped row is counted by the same sums as the rest. Counters that Spark keeps beside a query would count a
retried task twice.
"""

from __future__ import annotations

from collections.abc import Mapping

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.moments.counts import Dropped
from dyadspark.spark.pairs.key import DROPPED_KEYS


def order_ends(events: DataFrame) -> DataFrame:
    """Adds `lo` and `hi`, `forward` (the row went from `lo` to `hi`), and `dropped` as far as it shows by now."""
    reasons = {Dropped.null_time: "undated", Dropped.null_id: "source IS NULL OR target IS NULL"}
    if "passes" in events.columns:
        reasons[Dropped.unassigned] = "NOT passes"
    return events.selectExpr("*", f"CASE {_first_of(reasons)} ELSE 0 END AS dropped").selectExpr(
        "*",
        "if(dropped > 0, NULL, least(source, target)) AS lo",
        "if(dropped > 0, NULL, greatest(source, target)) AS hi",
        "source <= target AS forward",
    )


def mark_dropped(frame: DataFrame, arms: int, keeps_loops: bool, keeps_mixed: bool) -> DataFrame:
    """Completes `dropped`, for rows or pairs whose ends have been looked up."""
    reasons = {
        Dropped.unassigned: "lo_cell < 0 OR hi_cell < 0",
        Dropped.self_loop: "false" if keeps_loops else "lo = hi",
        Dropped.mixed: "false" if keeps_mixed else f"lo_cell % {arms} != hi_cell % {arms}",
    }
    return frame.withColumn("dropped", F.expr(f"CASE WHEN dropped > 0 THEN dropped {_first_of(reasons)} ELSE 0 END"))


def blank_dropped(frame: DataFrame, spread: bool) -> DataFrame:
    """Dropped rows lose what tells them apart, so that they merge and compress. `spread` leaves them a few keys."""
    blanks = {name: "NULL" for name in frame.columns if name.startswith(("lo", "hi")) and name[2:3] in ("", "_")}
    if spread:
        ids = "source, target" if "source" in frame.columns else "lo, hi"
        blanks["lo"] = f"CAST(hash({ids}) & {DROPPED_KEYS - 1} AS {frame.schema['lo'].dataType.simpleString()})"
    blanks |= {name: f"if({name} IS NULL, NULL, 0)" for name in frame.columns if name.startswith("value")}
    if "segments" in frame.columns:
        blanks["segments"] = "slice(segments, 1, 1)"
    return frame.withColumns({name: F.expr(f"if(dropped > 0, {blank}, {name})") for name, blank in blanks.items()})


def _first_of(reasons: Mapping[Dropped, str]) -> str:
    return " ".join(f"WHEN {condition} THEN {reason.value}" for reason, condition in reasons.items())
