"""The caller's frames as Spark DataFrames of one session: Spark's own, pandas', or any that narwhals knows."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa
import pyspark
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from dyadspark.engines.engine import Engine
from dyadspark.engines.keep import as_view
from dyadspark.engines.start import Done, Needs, on_engine
from dyadspark.errors import InputError
from dyadspark.inputs.arrow_types import spark_type
from dyadspark.inputs.input import SAMPLED_ROWS, Given, Input
from dyadspark.log import log

BYTES_PER_REQUEST = 2**24


def with_tables(engine: str, frames: Mapping[str, Any], work: Callable[[Given], Done]) -> Done:
    """Frames in memory go to the session of a Spark frame beside them, or else to the chosen engine."""
    tables = {name: frame if is_spark_frame(frame) else _to_arrow(frame) for name, frame in frames.items()}

    def on(spark: SparkSession) -> Done:
        return work({name: Input(t) if is_spark_frame(t) else _in_memory(spark, t) for name, t in tables.items()})

    sessions = [frame.sparkSession for frame in frames.values() if is_spark_frame(frame)]
    if not sessions:
        return on_engine(engine, Needs(), on)
    if engine not in ("auto", "spark", Engine.of(sessions[0]).name):
        raise InputError(f"engine is {engine!r}, but a Spark frame stays on its own session. Use auto or spark.")
    log.info("Engine: the session of the frames")
    return on(sessions[0])


def _in_memory(spark: SparkSession, table: pa.Table) -> Input:
    return Input(from_arrow(spark, table), spread_sample=partial(_spread, spark, table), changed=lambda: None)


def _spread(spark: SparkSession, table: pa.Table) -> DataFrame | None:
    stride = -(-table.num_rows // SAMPLED_ROWS)
    return from_arrow(spark, table.take(list(range(0, table.num_rows, stride)))) if stride > 1 else None


def like(model: Any, frame: DataFrame) -> Any:
    """The frame in the model's kind. It must have no more rows than the model, as it may be collected."""
    if is_spark_frame(model):
        return frame
    table = to_pandas(frame).sort_values(frame.columns[0], ignore_index=True)
    if isinstance(model, pd.DataFrame):
        return table
    import narwhals as nw

    arrow, wrapped = pa.Table.from_pandas(table, preserve_index=False), nw.from_native(model)
    if isinstance(wrapped, nw.DataFrame):
        return nw.from_arrow(arrow, backend=wrapped.implementation).to_native()
    return nw.from_arrow(arrow, backend="pyarrow").lazy(wrapped.implementation).to_native()  # type: ignore[arg-type]


def to_pandas(frame: DataFrame) -> pd.DataFrame:
    return frame.toArrow().to_pandas() if hasattr(type(frame), "toArrow") else frame.toPandas()


def is_spark_frame(frame: Any) -> bool:
    return hasattr(type(frame), "sparkSession")


def from_arrow(spark: SparkSession, table: pa.Table) -> DataFrame:
    """A column that Spark has no type for is left out, so that it stops only a job that names it."""
    typed = [(name, _plain(column)) for name, column in zip(table.column_names, table.columns, strict=True)]
    kept = [(name, column, kind) for name, column in typed if (kind := spark_type(column.type))]
    schema = T.StructType([T.StructField(f"c{index}", kind) for index, (_, _, kind) in enumerate(kept)])
    plain, names = pa.table([column for _, column, _ in kept], names=schema.names), [name for name, _, _ in kept]
    if pyspark.__version__.startswith("3.") or not table.num_rows:
        rows = zip(*(column.to_pylist() for column in plain.columns), strict=True)
        return spark.createDataFrame(list(rows), schema).toDF(*names)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        send = _as_views if Engine.of(spark).resends_frames else type(spark).createDataFrame
        return send(spark, plain, schema).toDF(*names)


def _as_views(spark: SparkSession, table: pa.Table, schema: T.StructType) -> DataFrame:
    """Sent once, and in pieces that each fit a request."""
    rows = max(1, table.num_rows * BYTES_PER_REQUEST // max(table.nbytes, 1))
    pieces = (spark.createDataFrame(table.slice(start, rows), schema) for start in range(0, table.num_rows, rows))
    return union_all(list(map(as_view, pieces)))


def union_all(frames: Sequence[DataFrame]) -> DataFrame:
    """By the columns' names. As a balanced tree, since a chain of hundreds overflows an engine's stack."""
    if len(frames) == 1:
        return frames[0]
    half = len(frames) // 2
    return union_all(frames[:half]).unionByName(union_all(frames[half:]), allowMissingColumns=True)


def _to_arrow(frame: Any) -> pa.Table:
    if isinstance(frame, pd.DataFrame):
        levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
        columns = [frame.iloc[:, index] for index in range(frame.shape[1])]
        columns += [frame.index.get_level_values(name).to_series() for name in levels]
        return pa.table(list(map(_to_array, columns)), names=[str(name) for name in (*frame.columns, *levels)])
    import narwhals as nw

    try:
        return nw.from_native(frame).lazy().collect().to_arrow()
    except TypeError:
        raise InputError(f"expected a Spark, pandas, polars or Arrow frame, and got {type(frame).__name__}.") from None


def _to_array(series: pd.Series) -> pa.Array:
    try:
        array = pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        array = None
    if array is not None and "extension" not in str(array.type):
        return array
    # Mixed types, UUIDs and integers beyond 64 bits are all exact as text.
    values = series.astype(object)
    if values.dropna().map(pd.api.types.is_list_like).all():
        lists = values.map(lambda items: [None if pd.isna(i) is True else str(i) for i in items], na_action="ignore")
        return pa.array(lists, pa.list_(pa.string()), from_pandas=True)
    return pa.array(values.map(str, na_action="ignore"), pa.string(), from_pandas=True)


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The same values in the types that every engine takes."""
    kind = _plain_type(column.type)
    return column if kind == column.type else column.cast(kind, safe=False)


def _plain_type(kind: pa.DataType) -> pa.DataType:
    if isinstance(kind, pa.BaseExtensionType):
        return kind.storage_type if pa.types.is_nested(kind.storage_type) else _plain_type(kind.storage_type)
    if pa.types.is_dictionary(kind):
        return _plain_type(kind.value_type)
    if pa.types.is_struct(kind):
        return pa.struct([(part.name, _plain_type(part.type)) for part in kind])
    if "list<" in str(kind).partition(":")[0]:
        return pa.list_(_plain_type(kind.value_type))
    if pa.types.is_nested(kind):
        return kind
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz and "UTC")
    if pa.types.is_duration(kind):
        return pa.duration("us")
    if pa.types.is_unsigned_integer(kind):
        return pa.decimal128(20, 0) if kind == pa.uint64() else pa.int64()
    if pa.types.is_null(kind) or pa.types.is_time(kind) or "string" in str(kind):
        return pa.string()
    return (
        pa.binary() if "binary" in str(kind) else {pa.float16(): pa.float32(), pa.date64(): pa.date32()}.get(kind, kind)
    )


def constant_frame(spark: SparkSession, rows: Sequence[Mapping[str, Any]], types: Mapping[str, str]) -> DataFrame:
    """A few rows as one partition, made from a constant: Spark 3.5 would start Python on an executor to read a list."""
    fields = ", ".join(f"`{name}`: {kind}" for name, kind in types.items())
    return spark.range(0, 1, 1, 1).select(F.inline(F.from_json(F.lit(json.dumps(rows)), f"ARRAY<STRUCT<{fields}>>")))
