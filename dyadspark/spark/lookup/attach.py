"""How one end of a row or a pair finds its unit.

That adds `lo_cell` or `hi_cell`, −1 where the end is not enrolled. Where `lo` is not enrolled the row is
dropped anyway, and `hi` may be left unsought. The units stand on the left of each join, which Sail holds in memory.
"""

from __future__ import annotations

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.engines.keep import broadcast
from dyadspark.spark.units.enrol import EnrolledUnits

ENDS = ("lo", "hi")


def look_up(frame: DataFrame, end: str, enrolled: EnrolledUnits, lookup: str) -> DataFrame:
    return join_units(frame, end, enrolled.units, fits=lookup == "broadcast")


def join_units(frame: DataFrame, end: str, units: DataFrame, fits: bool) -> DataFrame:
    """Also adds the units' other columns, as in `lo_chance`."""
    attributes = [f"{name} AS {end}_{name}" for name in units.columns if name not in ("id", "cell")]
    table = units.selectExpr(f"id AS {end}_id", f"cell AS {end}_found", *attributes)
    # A sort-merge join spills, so it needs neither the units nor a hub's rows to fit in memory.
    table, key = (broadcast(table, f"{end}_id"), _sought(end)) if fits else (table.hint("merge"), end)
    joined = table.join(frame, F.expr(f"{key} = {end}_id"), how="right")
    return joined.withColumn(f"{end}_cell", F.expr(f"coalesce({end}_found, -1)")).drop(f"{end}_id", f"{end}_found")


def _sought(end: str) -> str:
    return "lo" if end == "lo" else "if(lo_cell < 0, NULL, hi)"
