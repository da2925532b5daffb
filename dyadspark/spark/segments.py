"""Segments: a row counts once in the whole, and once more under its value of each segment column."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.errors import InputError, examples
from dyadspark.inputs.events import WHOLE

MAX_VALUES = 50


def check_segments(keys: Iterable[str], names: Sequence[str]) -> None:
    parts = [key.partition("=") for key in set(keys)]
    for index, name in enumerate(names):
        values = sorted(value for column, _, value in parts if column == str(index))
        if len(values) > MAX_VALUES:
            raise InputError(
                f"segments: {name!r} has more than {MAX_VALUES} values, such as {examples(values, 3)}. "
                "Group them with an expression, or drop the segment."
            )


def segment_name(key: str, names: Sequence[str]) -> str | None:
    if key == WHOLE:
        return None
    index, has_value, value = key.partition("=")
    shown = "null" if not has_value else f'"{value}"' if value.strip('"') in ("null", "") else value
    return f"{names[int(index)]}={shown}"


def add_source_segments(rows: DataFrame, names: Sequence[str]) -> DataFrame:
    """Moves the source's segments by user, which the lookup brought, into the row's `segments`."""
    if not names:
        return rows
    keys = ", ".join(f"if(forward, lo_{name}, hi_{name})" for name in names)
    rows = rows.withColumn("segments", F.expr(f"concat(segments, array({keys}))"))
    return rows.drop(*(f"{end}_{name}" for end in ("lo", "hi") for name in names))
