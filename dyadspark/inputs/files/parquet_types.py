"""The Parquet types that an engine would refuse or misread if it were left to itself."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from dyadspark.errors import InputError
from dyadspark.inputs.arrow_types import spark_type
from dyadspark.inputs.files.file_systems import File
from dyadspark.inputs.files.reading import Reading

_SPARKS_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
_ONLY_BY_CAST = "dictionary|duration|halffloat"  # Sail reads these only as they are, and not with a schema
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}

Conversion = Callable[[Column], Column]


@dataclass(frozen=True)
class Stored:
    field: T.StructField  # what to read
    convert: Conversion | None = None  # from that to the column's value
    needs_cast: bool = False


def needs_care(footer: pa.parquet.FileMetaData) -> bool:
    types = str(footer.schema.to_arrow_schema().types)
    return bool(re.search(rf"{_ONLY_BY_CAST}|uint|timestamp\[ns", types) or _intervals(footer))


def stored_columns(footer: pa.parquet.FileMetaData, file: File, reading: Reading) -> dict[str, Stored]:
    """A column that cannot be read is left out, so that it stops only a job that names it."""
    schema, columns = footer.schema.to_arrow_schema(), {}
    used, intervals = reading.usage.columns(schema.names), _intervals(footer)
    # Spark's own form of timestamp. It is an instant, though Arrow takes it to have no zone.
    legacy = {column.path.partition(".")[0] for column in footer.schema if column.physical_type == "INT96"}
    kind: T.DataType | None
    convert: Conversion | None
    for column in schema:
        needs_cast = reading.engine.reads_arrow_types and bool(re.search(_ONLY_BY_CAST, str(column.type)))
        if column.name in intervals and not reading.engine.reads_arrow_types:
            kind, convert = intervals[column.name], None
        elif column.name in intervals:
            kind, convert = T.LongType(), partial(_as_duration, "us")
        elif column.name in legacy:
            kind, convert = _with_zone(spark_type(column.type)), None
        else:
            kind, convert = _to_read(column.type, reading.engine.reads_arrow_types)
        if kind is None and column.name in used:
            raise InputError(
                f"the column {column.name!r} ({column.type}) of {file.path} cannot be read. Write it as text."
            )
        if kind is not None and (column.name in used or not needs_cast):
            columns[column.name] = Stored(T.StructField(column.name, kind), convert, needs_cast)
    return columns


def _to_read(kind: pa.DataType, reads_arrow_types: bool) -> tuple[T.DataType | None, Conversion | None]:
    if reads_arrow_types:
        return spark_type(kind), None
    if pa.types.is_duration(kind):
        return T.LongType(), partial(_as_duration, kind.unit)
    if pa.types.is_timestamp(kind) and kind.unit == "ns":
        return T.LongType(), partial(_from_nanoseconds, kind.tz is not None)
    return spark_type(kind, times_as_longs=True), None


def _intervals(footer: pa.parquet.FileMetaData) -> dict[str, T.DataType]:
    """Spark writes a duration as microseconds, and notes what it is where only Spark looks."""
    fields = json.loads((footer.metadata or {}).get(_SPARKS_SCHEMA, "{}")).get("fields", ())
    is_duration = re.compile("interval (day|hour|minute|second)").match
    return {each["name"]: T.StructField.fromJson(each).dataType for each in fields if is_duration(str(each["type"]))}


def _with_zone(kind: T.DataType | None) -> T.DataType | None:
    if kind is None:
        return None
    text = T.StructField("", kind).json().replace('"timestamp_ntz"', '"timestamp"')
    return T.StructField.fromJson(json.loads(text)).dataType


def _as_duration(unit: str, count: Column) -> Column:
    micros = F.call_function("div", count, F.lit(1000)) if unit == "ns" else count * (10**6 // _PER_SECOND[unit])
    return F.expr("INTERVAL '0.000001' SECOND") * micros


def _from_nanoseconds(has_zone: bool, count: Column) -> Column:
    micros = F.call_function("div", count, F.lit(1000))
    wall_clock = F.expr("TIMESTAMP_NTZ '1970-01-01 00:00:00'") + F.expr("INTERVAL '0.000001' SECOND") * micros
    return F.timestamp_micros(micros) if has_zone else wall_clock
