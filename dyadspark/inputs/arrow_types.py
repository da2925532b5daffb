"""Arrow's types as Spark's."""

from __future__ import annotations

import pyarrow as pa
from pyspark.sql import types as T

_SAME = {
    pa.bool_(): T.BooleanType(),
    pa.int8(): T.ByteType(),
    pa.int16(): T.ShortType(),
    pa.int32(): T.IntegerType(),
    pa.int64(): T.LongType(),
    pa.uint8(): T.ShortType(),
    pa.uint16(): T.IntegerType(),
    pa.uint32(): T.LongType(),
    pa.uint64(): T.DecimalType(20, 0),
    pa.float32(): T.FloatType(),
    pa.float64(): T.DoubleType(),
    pa.date32(): T.DateType(),
    pa.date64(): T.DateType(),
}


def spark_type(kind: pa.DataType, times_as_longs: bool = False) -> T.DataType | None:
    """None where Spark has no such type. A time with no zone stays a wall-clock time, placed by the window's zone."""
    if isinstance(kind, pa.BaseExtensionType):
        return spark_type(kind.storage_type, times_as_longs)
    if pa.types.is_dictionary(kind):
        return spark_type(kind.value_type, times_as_longs)
    if pa.types.is_struct(kind):
        parts = {part.name: spark_type(part.type, times_as_longs) for part in kind}
        return T.StructType([T.StructField(name, part) for name, part in parts.items() if part]) or None
    if pa.types.is_map(kind):
        key, item = spark_type(kind.key_type, times_as_longs), spark_type(kind.item_type, times_as_longs)
        return T.MapType(key, item) if key and item else None
    if pa.types.is_nested(kind):
        element = spark_type(kind.value_type, times_as_longs) if hasattr(kind, "value_type") else None
        return T.ArrayType(element) if element else None
    if pa.types.is_duration(kind):
        return None if times_as_longs else T.DayTimeIntervalType()
    if pa.types.is_timestamp(kind):
        if times_as_longs and kind.unit == "ns":
            return T.LongType()
        return T.TimestampType() if kind.tz else T.TimestampNTZType()
    if pa.types.is_decimal(kind):
        return T.DecimalType(kind.precision, kind.scale) if kind.precision <= 38 else None
    if "string" in str(kind):
        return T.StringType()
    return T.BinaryType() if "binary" in str(kind) else _SAME.get(kind)
