"""Reading Parquet, ORC and Avro: one batch for each schema among the files."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import partial

from pyspark.sql import DataFrame
from pyspark.sql import types as T

from dyadspark.inputs.fields import quoted
from dyadspark.inputs.files.batches import Batch
from dyadspark.inputs.files.file_systems import File
from dyadspark.inputs.files.headers import parquet_footer
from dyadspark.inputs.files.listing import group_by_trait
from dyadspark.inputs.files.parquet_types import Stored, needs_care, stored_columns
from dyadspark.inputs.files.partitions import load_files
from dyadspark.inputs.files.reading import Reading
from dyadspark.inputs.files.staging import readable_path
from dyadspark.inputs.paths import for_spark, is_uri

# Under a URI, Spark Connect must read a whole file to get at its footer.
LARGEST_FETCHED_BYTES = 2**29


def columnar_batches(reading: Reading) -> list[Batch]:
    listed, file_system = reading.listed, reading.file_system
    has_footers = listed.format == "parquet" and file_system.reads_ranges

    def trait(file: File) -> Hashable:
        if not has_footers:
            return repr([column.field for column in _columns(reading, file).values()])
        schema = parquet_footer(file, file_system).schema
        return str(schema).partition("\n")[2], tuple(schema.to_arrow_schema().types)

    groups = group_by_trait(listed.files, trait)
    batches = []
    for files in groups.values():
        columns = _columns(reading, min(files, key=lambda file: file.size), is_final=True)
        batches.append(Batch(files, partial(_read, reading, columns), list(columns)))
    return batches


def _columns(reading: Reading, file: File, is_final: bool = False) -> dict[str, Stored]:
    """As the engine sees them, unless a Parquet footer shows that it would refuse or misread one."""
    is_parquet, is_local = reading.listed.format == "parquet", not is_uri(file.path)
    footer = parquet_footer(file, reading.file_system) if is_parquet and is_local else None
    if footer and needs_care(footer):
        return stored_columns(footer, file, reading)
    options = {key: value for key, value in reading.source.options.items() if key != "basePath"}
    try:
        reader = reading.spark.read.format(reading.listed.format).options(**options)
        schema = reader.load(for_spark(readable_path(file, reading.engine), exists=True)).schema
    except Exception:  # Spark 3.5 gives a bare Java error
        if not is_parquet:
            raise
        return stored_columns(footer or parquet_footer(file, reading.file_system), file, reading)
    # Spark shows a duration as a long, so only the footer can tell the two apart.
    longs = [column.name for column in schema if isinstance(column.dataType, T.LongType)]
    may_be_duration = is_parquet and not is_local and reading.usage.value_columns(longs)
    if is_final and may_be_duration and (reading.file_system.reads_ranges or file.size <= LARGEST_FETCHED_BYTES):
        footer = parquet_footer(file, reading.file_system)
        if needs_care(footer):
            return stored_columns(footer, file, reading)
    return {column.name: Stored(column) for column in schema}


def _read(reading: Reading, columns: dict[str, Stored], files: Sequence[File]) -> DataFrame:
    def load(paths: list[str], partitions: list[T.StructField], options: dict[str, str]) -> DataFrame:
        reader = reading.spark.read.format(reading.listed.format).options(**reading.options | options)
        fields = [*(column.field for column in columns.values()), *partitions]
        if not any(column.needs_cast for column in columns.values()):
            return reader.schema(T.StructType(fields)).load(paths)
        return reader.load(paths).select(*(quoted(f.name).cast(f.dataType).alias(f.name) for f in fields))

    frame = load_files(reading.listed, files, list(columns), load, reading.engine)
    converted = {name: column.convert(quoted(name)) for name, column in columns.items() if column.convert}
    return (
        frame.select(*(converted.get(name, quoted(name)).alias(name) for name in frame.columns)) if converted else frame
    )
