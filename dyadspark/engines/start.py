"""The command line's session: started without Spark's noise, and stopped if it was ours."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from pyspark.sql import SparkSession

from dyadspark.engines.sail import sail_session
from dyadspark.engines.spark import get_session
from dyadspark.engines.submitted import is_submitted
from dyadspark.errors import DyadsparkError
from dyadspark.log import step, terminal_lock


@contextmanager
def engine_session(engine: str, settings: dict[str, str], input_bytes: int | None) -> Iterator[SparkSession]:
    if engine == "sail":
        with sail_session() as spark:
            yield spark
        return
    if (active := SparkSession.getActiveSession()) is not None:
        yield active
        return
    step("Starting Spark")
    if is_submitted() or "SPARK_REMOTE" in os.environ or os.environ.get("DYADSPARK_SPARK_LOG"):
        spark = get_session(settings, input_bytes)
    else:
        spark = _start_quietly(settings, input_bytes)
    try:
        yield spark
    finally:
        if "DATABRICKS_RUNTIME_VERSION" not in os.environ:  # there the session belongs to the cluster
            spark.stop()


def _start_quietly(settings: dict[str, str], input_bytes: int | None) -> SparkSession:
    """The JVM inherits a scratch file in place of the terminal."""
    with tempfile.TemporaryFile() as scratch:
        try:
            with _output_to(scratch):
                return get_session(settings, input_bytes)
        except DyadsparkError:
            raise
        except Exception as error:
            scratch.seek(0)
            said = scratch.read().decode(errors="replace")[-2000:].strip()
            raise DyadsparkError(f"Spark did not start; it needs Java 17 or 21. {str(error)[:500]}\n{said}") from None


@contextmanager
def _output_to(file: IO[bytes]) -> Iterator[None]:
    saved = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
    with terminal_lock:
        try:
            for descriptor in saved:
                os.dup2(file.fileno(), descriptor)
            yield
        finally:
            for descriptor, original in saved.items():
                os.dup2(original, descriptor)
                os.close(original)
