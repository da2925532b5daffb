"""Keeping a pair's rows apart by their rounded value, for percentiles. moments/percentiles.py has the codes."""

from __future__ import annotations

from pyspark.sql import DataFrame

from dyadspark.inputs.events import Events
from dyadspark.moments.percentiles import CODES_PER_DECADE, EXPONENT_OFFSET, HALF_UP, SMALLEST
from dyadspark.spark.sql import double


def value_terms(column: str) -> dict[str, str]:
    """As SQL, the steps from a column to its code, `value`."""
    digits = f"floor(magnitude / pow(10D, exponent) + {double(HALF_UP)})"
    sign = f"if(magnitude = {double(SMALLEST)}, 0, if({column} < 0, -1, 1))"
    return {
        "magnitude": f"greatest(abs(CAST({column} AS DOUBLE)), {double(SMALLEST)})",
        "exponent": "floor(log10(magnitude)) - 2",
        "value": f"CAST({sign} * ((exponent + {EXPONENT_OFFSET}) * {CODES_PER_DECADE} + {digits}) AS INT)",
    }


def with_value(rows: DataFrame, events: Events) -> DataFrame:
    """The window's rows that have a value, with its code. The events have one tally."""
    (column,) = events.value_columns
    return with_code(
        rows.where(f"dropped = 0 AND {column} IS NOT NULL" + (" AND NOT pre" if events.has_pre else "")), column
    )


def with_code(rows: DataFrame, column: str) -> DataFrame:
    for name, sql in value_terms(column).items():
        rows = rows.selectExpr("*", f"{sql} AS {name}")
    return rows
