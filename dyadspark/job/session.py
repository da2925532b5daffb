"""The session that a job's inputs and output call for."""

from __future__ import annotations

import re
from contextlib import AbstractContextManager

from pyspark.sql import SparkSession

from dyadspark.engines.spark import HIVE
from dyadspark.engines.start import engine_session
from dyadspark.inputs.files.local import local_files
from dyadspark.inputs.paths import is_uri
from dyadspark.job.keys import JobKeys


def job_session(engine: str, keys: JobKeys) -> AbstractContextManager[SparkSession]:
    settings = (HIVE if _uses_catalog(keys) else {}) | keys.spark
    return engine_session(engine, settings, _input_bytes(keys))


def _uses_catalog(keys: JobKeys) -> bool:
    sources = (keys.dyads, keys.assignments)
    named = any(s.table or (s.sql and not re.search(r"(?i)\b(parquet|orc|csv|json)\.`", s.sql)) for s in sources)
    return bool(named or (keys.output and keys.output.table))


def _input_bytes(keys: JobKeys) -> int | None:
    paths = [source.path for source in (keys.dyads, keys.assignments)]
    if any(path is None or is_uri(path) for path in paths):
        return None
    return sum(file.stat().st_size for path in paths if path for file in local_files(path))
