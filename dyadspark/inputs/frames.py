"""The caller's frames, pandas or Spark, as Spark DataFrames of one session."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

from pyspark.sql import DataFrame, SparkSession

from dyadspark.engines.spark import get_session
from dyadspark.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa


def to_spark(*frames: Any) -> list[DataFrame]:
    """pandas frames go to the session of a Spark frame beside them, or else to the active or a new session."""
    import pandas as pd

    sessions = [frame.sparkSession for frame in frames if hasattr(type(frame), "sparkSession")]
    for frame in frames:
        if not (isinstance(frame, pd.DataFrame) or hasattr(type(frame), "sparkSession")):
            raise InputError(f"expected a Spark or pandas DataFrame, and got {type(frame).__name__}.")
    if not sessions:
        sessions = [get_session()]
    return [from_arrow(sessions[0], _to_arrow(f)) if isinstance(f, pd.DataFrame) else f for f in frames]


def from_arrow(spark: SparkSession, table: pa.Table) -> DataFrame:
    import pyspark
    from pyspark.sql.pandas.types import from_arrow_type
    from pyspark.sql.types import StructField, StructType

    # A time with no zone stays a wall-clock time, which the window's zone then places.
    schema = StructType([StructField(f.name, from_arrow_type(f.type, True)) for f in table.schema])
    if pyspark.__version__.startswith("3.") or not table.num_rows:
        rows = zip(*(column.to_pylist() for column in table.columns), strict=True)
        return spark.createDataFrame(list(rows), schema)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        plain = StructType([StructField(f"c{i}", field.dataType) for i, field in enumerate(schema)])
        return spark.createDataFrame(table.rename_columns(plain.names), plain).toDF(*schema.names)


def _to_arrow(frame: pd.DataFrame) -> pa.Table:
    import pyarrow as pa

    names = [str(name) for name in frame.columns]
    return pa.table([_to_array(frame.iloc[:, index]) for index in range(len(names))], names=names)


def _to_array(series: pd.Series) -> pa.Array:
    import pyarrow as pa

    try:
        array = pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        array = None
    if array is None or isinstance(array.type, pa.BaseExtensionType):
        # Mixed types, UUIDs and integers beyond 64 bits are all exact as text.
        return pa.array(series.astype(object).map(str, na_action="ignore"), pa.string(), from_pandas=True)
    if pa.types.is_dictionary(array.type):
        array = array.cast(array.type.value_type)
    kind = array.type
    if pa.types.is_timestamp(kind):
        return array.cast(pa.timestamp("us", kind.tz and "UTC"), safe=False)
    if pa.types.is_duration(kind):
        return array.cast(pa.duration("us"), safe=False)
    if pa.types.is_unsigned_integer(kind):
        return array.cast(pa.decimal128(20, 0) if kind == pa.uint64() else pa.int64())
    if pa.types.is_float16(kind):
        return array.cast(pa.float32())
    if pa.types.is_null(kind) or pa.types.is_large_string(kind) or pa.types.is_time(kind):
        return array.cast(pa.string())
    return array
