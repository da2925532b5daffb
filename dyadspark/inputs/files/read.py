"""A job's inputs as Spark DataFrames."""

from __future__ import annotations

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from dyadspark.engines.failures import data_faults, first_line
from dyadspark.errors import InputError
from dyadspark.inputs.fields import resolve
from dyadspark.inputs.files.delimited import read_delimited
from dyadspark.inputs.files.json_lines import read_json
from dyadspark.inputs.files.local import content_format, local_files, local_form, local_format, named_format, read_head
from dyadspark.inputs.files.source import Source
from dyadspark.inputs.files.text_form import HEAD_BYTES, detect_form
from dyadspark.inputs.files.usage import Usage
from dyadspark.inputs.paths import for_spark, is_uri

HEAD_LINES = 2_000


def read_source(spark: SparkSession, source: Source, usage: Usage) -> DataFrame:
    with data_faults():
        try:
            return _filtered(_open(spark, source, usage), source.where)
        except PySparkException as error:
            raise InputError(f"Spark cannot open it. {first_line(error)}") from None


def _filtered(frame: DataFrame, where: str | None) -> DataFrame:
    _ = frame.schema  # Spark Connect looks for the input only now
    if where is None:
        return frame
    condition = resolve(frame, where, "where")
    if not isinstance(condition.type, T.BooleanType):
        raise InputError(f"where: {where!r} is not a condition. Write one such as country = 'DK'.")
    return frame.where(condition.column)


def _open(spark: SparkSession, source: Source, usage: Usage) -> DataFrame:
    if source.sql:
        return spark.sql(source.sql)
    if source.table:
        return spark.read.options(**source.options).table(source.table)
    if not source.path:
        return spark.read.format(source.format or "").options(**source.options).load()
    remote = is_uri(source.path)
    kind = _remote_format(spark, source) if remote else local_format(source)
    if kind == "csv":
        form = detect_form(_remote_head(spark, source), source, usage) if remote else local_form(source, usage)
        return read_delimited(spark, source, usage, form)
    if kind == "json":
        local_heads = (read_head(path) for path in local_files(source.path))
        head = _remote_head(spark, source) if remote else next(filter(None, local_heads), b"")
        return read_json(spark, source, usage, head)
    return spark.read.format(kind).options(**source.options).load(for_spark(source.path))


def _remote_format(spark: SparkSession, source: Source) -> str:
    assert source.path is not None
    if named := named_format(source, source.path):
        return named
    delta_log = spark.read.format("binaryFile")
    try:
        if delta_log.load(source.path.rstrip("/") + "/_delta_log/*.json").select("path").take(1):
            return "delta"
    except PySparkException:
        pass  # there is no such folder
    first = _remote_lines(spark, source).inputFiles()[:1]
    return named_format(source, "".join(first)) or content_format(_remote_head(spark, source))


def _remote_lines(spark: SparkSession, source: Source) -> DataFrame:
    return spark.read.format("text").options(**source.options).load(source.path)


def _remote_head(spark: SparkSession, source: Source) -> bytes:
    """The first lines of a file as they are stored, read by Spark since only it knows the file system."""
    lines = _remote_lines(spark, source).select(F.col("value").cast("binary")).take(HEAD_LINES)
    return b"\n".join(bytes(line[0]) for line in lines)[:HEAD_BYTES]
