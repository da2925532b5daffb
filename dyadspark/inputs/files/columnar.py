"""Reading Parquet, ORC and Avro: one batch for each schema among the files."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from functools import partial

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from dyadspark.errors import InputError
from dyadspark.inputs.arrow_types import spark_type
from dyadspark.inputs.fields import quoted
from dyadspark.inputs.files.batches import Batch
from dyadspark.inputs.files.file_systems import File, SparkFiles
from dyadspark.inputs.files.headers import parquet_schema
from dyadspark.inputs.files.listing import group_by_trait
from dyadspark.inputs.files.partitions import load_files
from dyadspark.inputs.files.reading import Reading
from dyadspark.inputs.files.staging import readable_path
from dyadspark.inputs.paths import for_spark, is_uri


def columnar_batches(reading: Reading) -> list[Batch]:
    listed, file_system = reading.listed, reading.file_system
    has_footers = listed.format == "parquet" and not is_uri(listed.root)

    def trait(file: File) -> Hashable:
        if has_footers:
            return str(parquet_schema(file, file_system)[1]).partition("\n")[2]
        return repr(_schema(reading, file))

    groups = group_by_trait(listed.files, trait, file_system.most_probes if has_footers else SparkFiles.most_probes)
    schemas = [_schema(reading, files[0]) for files in groups.values()]
    return [
        Batch(files, partial(_read, reading, schema, nanoseconds), schema.names)
        for files, (schema, nanoseconds) in zip(groups.values(), schemas, strict=True)
    ]


def _schema(reading: Reading, file: File) -> tuple[T.StructType, dict[str, bool]]:
    """The schema to read with; and which columns are nanoseconds read as longs, each with whether it has a zone."""
    options = {key: value for key, value in reading.source.options.items() if key != "basePath"}
    try:
        reader = reading.spark.read.format(reading.listed.format).options(**options)
        return reader.load(for_spark(readable_path(file, reading.engine), exists=True)).schema, {}
    except Exception:  # Spark 3.5 gives a bare Java error
        if reading.listed.format != "parquet":
            raise
    # Engines refuse a whole file for one column of nanoseconds or UUIDs, but read them once told what to make of them.
    arrow, parquet = parquet_schema(file, reading.file_system)
    legacy = {column.path for column in parquet if column.physical_type == "INT96"}
    fields, nanoseconds = [], {}
    for column in arrow:
        kind = T.TimestampType() if column.name in legacy else spark_type(column.type)
        if re.search(r"timestamp\[ns|duration", str(column.type)) and not (
            column.name in legacy or reading.engine.reads_nanoseconds
        ):
            if pa.types.is_timestamp(column.type):
                kind, nanoseconds[column.name] = T.LongType(), column.type.tz is not None
            else:
                kind = spark_type(column.type, times_as_longs=True)
        if kind is not None:
            fields.append(T.StructField(column.name, kind))
        elif column.name in reading.usage.columns(arrow.names):
            raise InputError(
                f"Spark cannot read the column {column.name!r} ({column.type}) of {file.path}. Write it as text."
            )
    return T.StructType(fields), nanoseconds


def _read(reading: Reading, schema: T.StructType, nanoseconds: dict[str, bool], files: Sequence[File]) -> DataFrame:
    def load(paths: list[str], partitions: list[T.StructField], options: dict[str, str]) -> DataFrame:
        reader = reading.spark.read.format(reading.listed.format).schema(T.StructType([*schema, *partitions]))
        return reader.options(**reading.options | options).load(paths)

    frame = load_files(reading.listed, files, schema.names, load, reading.engine)
    if not nanoseconds:
        return frame
    columns = {name: quoted(name) for name in frame.columns}
    for name, has_zone in nanoseconds.items():
        micros = F.call_function("div", columns[name], F.lit(1000))
        wall_clock = F.expr("TIMESTAMP_NTZ '1970-01-01 00:00:00'") + F.expr("INTERVAL '0.000001' SECOND") * micros
        columns[name] = (F.timestamp_micros(micros) if has_zone else wall_clock).alias(name)
    return frame.select(*columns.values())
