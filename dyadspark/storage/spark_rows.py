"""A run's few rows into a Spark frame, and stored ones back out, while other runs do the same."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from typing import TypeVar

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from dyadspark.engines.failures import ENGINE_ERRORS
from dyadspark.inputs.frames import constant_frame
from dyadspark.storage.record import KEYS, MAX_HISTORY_ROWS, SCHEMAS, Day

Found = TypeVar("Found")
_ATTEMPTS = 4
# A file that goes while it is open fails in its store's own way: S3 says that it changed. So any failed task counts.
_SIGNS_OF_REMOVAL = "FileNotFound|FILE_NOT_EXIST|NoSuchFile|not exist|FAILED_READ_FILE|stage failure"
_SIGNS_OF_CONFLICT = (
    r"Concurrent\w+Exception|(Metadata|Protocol)Changed|CommitFailed|ValidationException"
    r"|DELTA_(CONCURRENT_|METADATA_CHANGED|PROTOCOL_CHANGED)"
)
_SQL_TYPES = {pa.string(): "STRING", pa.bool_(): "BOOLEAN", pa.float64(): "DOUBLE", pa.int32(): "INT"}


def column_list(schema: pa.Schema) -> str:
    return ", ".join(f"`{field.name}` {_SQL_TYPES[field.type]}" for field in schema)


def as_frame(spark: SparkSession, rows: pa.Table) -> DataFrame:
    return constant_frame(spark, rows.to_pylist(), {field.name: _SQL_TYPES[field.type] for field in rows.schema})


def to_pandas(frame: DataFrame, dataset: str, experiment: str | None, days: Collection[Day] | None) -> pd.DataFrame:
    """A stray copy of a file adds no row."""
    frame = _of(frame, experiment)
    if days is not None:
        frame = frame.where(F.concat("run_date", "experiment").isin(["", *(day + name for name, day in days)]))
    rows = [row.asDict() for row in frame.limit(MAX_HISTORY_ROWS + 1).collect()]
    found = pa.Table.from_pylist(rows, SCHEMAS[dataset]).to_pandas()
    return found if len(found) > MAX_HISTORY_ROWS else found.drop_duplicates()


def dates_in(frame: DataFrame, experiment: str | None) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for name, day in _of(frame, experiment).select(*KEYS).dropna().distinct().limit(MAX_HISTORY_ROWS).collect():
        found.setdefault(name, []).append(day)
    return found


def _of(frame: DataFrame, experiment: str | None) -> DataFrame:
    return frame if experiment is None else frame.where(F.col("experiment") == experiment)


def despite_reruns(read: Callable[[], Found]) -> Found:
    """Another run may remove a file after its listing, and even while it is read."""
    return _retried(read, (Exception,), _SIGNS_OF_REMOVAL)


def despite_conflicts(commit: Callable[[], object]) -> None:
    """A commit that lost to another writer's has changed nothing, and can be made again."""
    _retried(commit, ENGINE_ERRORS, _SIGNS_OF_CONFLICT)


def _retried(work: Callable[[], Found], errors: tuple[type[Exception], ...], signs: str) -> Found:
    for _ in range(_ATTEMPTS - 1):
        try:
            return work()
        except errors as error:
            if not re.search(signs, str(error)):
                raise
    return work()
