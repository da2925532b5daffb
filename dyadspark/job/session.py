"""The session that a job's inputs and output call for."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from pyspark.sql import SparkSession

from dyadspark.engines.spark import HIVE
from dyadspark.engines.start import Done, Needs, on_engine
from dyadspark.inputs.files.file_systems import LocalFiles
from dyadspark.inputs.files.listing import list_files
from dyadspark.inputs.files.source import Source
from dyadspark.inputs.paths import is_uri
from dyadspark.inputs.sql_text import files_in, reads_only_files
from dyadspark.job.keys import JobKeys
from dyadspark.job.load import Job, Stored

_SAIL_FORMATS = ("parquet", "csv", "json", "workbook")


def on_job_engine(engine: str, job: Job, work: Callable[[SparkSession, Job], Done]) -> Done:
    with job.document.naming_files():
        return on_engine(engine, needs_of(job), lambda spark: work(spark, job))


def needs_of(job: Job) -> Needs:
    keys, sources = job.keys, [source for source, _ in job.inputs.values()]
    settings = (HIVE if _uses_catalog(keys, sources) else {}) | keys.spark
    return Needs(_why_spark(keys, sources), settings, _input_bytes(sources), stops_spark=True, engine=keys.engine)


def needs_of_store(stored: Stored) -> Needs:
    return Needs("the output is not local", (HIVE if stored.output.table else {}) | stored.settings, stops_spark=True)


def _why_spark(keys: JobKeys, sources: Sequence[Source]) -> str | None:
    if keys.spark or _uses_catalog(keys, sources):
        return "the job has Spark settings" if keys.spark else "the job uses a catalog"
    places = [keys.output and keys.output.path, *(source.path for source in sources)]
    places += [
        path.value for source in sources for path in files_in(source.sql or "") if not path.value.startswith("file:")
    ]
    if any(place and is_uri(place) for place in places):
        return "the job has a URI"
    # Sail would pass over an option that it does not know, and read the files in another way.
    if any(source.options for source in sources):
        return "an input has reader options"
    formats = {list_files(source, LocalFiles()).format for source in sources if source.path} - set(_SAIL_FORMATS)
    return f"an input is {formats.pop()}" if formats else None


def _uses_catalog(keys: JobKeys, sources: Sequence[Source]) -> bool:
    named = any(s.table or (s.sql and not reads_only_files(s.sql)) for s in sources if s.format != "jdbc")
    return bool(named or (keys.output and keys.output.table))


def _input_bytes(sources: Sequence[Source]) -> int | None:
    paths = [source.path for source in sources]
    if any(path is None or is_uri(path) for path in paths):
        return None
    return sum(file.size for path in paths if path for file in LocalFiles().files(path))
