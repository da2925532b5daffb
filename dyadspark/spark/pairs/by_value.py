"""Keeping a pair's rows apart by their rounded value, for percentiles. moments/percentiles.py has the codes."""

from __future__ import annotations

from pyspark.sql import DataFrame

from dyadspark.inputs.events import Events
from dyadspark.moments.percentiles import CODES_PER_DECADE, EXPONENT_OFFSET, HALF_UP, SMALLEST
from dyadspark.spark.sql import double


def with_value(rows: DataFrame, events: Events) -> DataFrame:
    """The window's rows that have a value, with its code as `value`. The events have one tally."""
    (column,) = events.value_columns
    rows = rows.where(f"dropped = 0 AND {column} IS NOT NULL" + (" AND NOT pre" if events.has_pre else ""))
    rows = rows.selectExpr("*", f"greatest(abs(CAST({column} AS DOUBLE)), {double(SMALLEST)}) AS magnitude")
    rows = rows.selectExpr("*", "floor(log10(magnitude)) - 2 AS exponent")
    digits = f"floor(magnitude / pow(10D, exponent) + {double(HALF_UP)})"
    sign = f"if(magnitude = {double(SMALLEST)}, 0, if({column} < 0, -1, 1))"
    code = f"{sign} * ((exponent + {EXPONENT_OFFSET}) * {CODES_PER_DECADE} + {digits})"
    return rows.selectExpr("*", f"CAST({code} AS INT) AS value")
