"""The command line's session: started without Spark's noise, and stopped if it was ours."""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from pyspark.sql import SparkSession

from dyadspark.cli.progress import paused
from dyadspark.engines.spark import ENGINE_KEY, get_session
from dyadspark.engines.submitted import is_submitted
from dyadspark.errors import DyadsparkError, InputError
from dyadspark.inputs.files.local import local_files
from dyadspark.inputs.paths import is_uri
from dyadspark.job.keys import JobKeys
from dyadspark.log import step


@contextmanager
def engine_session(engine: str, keys: JobKeys) -> Iterator[SparkSession]:
    if engine == "sail":
        with sail_session() as spark:
            yield spark
        return
    if (active := SparkSession.getActiveSession()) is not None:
        yield active
        return
    step("Starting Spark")
    settings = ({"spark.sql.catalogImplementation": "hive"} if _uses_catalog(keys) else {}) | keys.spark
    if is_submitted() or "SPARK_REMOTE" in os.environ or os.environ.get("DYADSPARK_SPARK_LOG"):
        spark = get_session(settings, _input_bytes(keys))
    else:
        spark = _start_quietly(settings, _input_bytes(keys))
    try:
        yield spark
    finally:
        if "DATABRICKS_RUNTIME_VERSION" not in os.environ:  # there the session belongs to the cluster
            spark.stop()


def _uses_catalog(keys: JobKeys) -> bool:
    sources = (keys.dyads, keys.assignments)
    named = any(s.table or (s.sql and not re.search(r"(?i)\b(parquet|orc|csv|json)\.`", s.sql)) for s in sources)
    return bool(named or (keys.output and keys.output.table))


def _input_bytes(keys: JobKeys) -> int | None:
    paths = [source.path for source in (keys.dyads, keys.assignments)]
    if any(path is None or is_uri(path) for path in paths):
        return None
    return sum(file.stat().st_size for path in paths if path for file in local_files(path))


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
    with paused():
        try:
            for descriptor in saved:
                os.dup2(file.fileno(), descriptor)
            yield
        finally:
            for descriptor, original in saved.items():
                os.dup2(original, descriptor)
                os.close(original)


@contextmanager
def sail_session() -> Iterator[SparkSession]:
    import pyspark

    os.environ.setdefault("RUST_LOG", "off")
    # More partitions than cores keep each hash table small, and large batches still fill them all.
    os.environ.setdefault("SAIL_EXECUTION__DEFAULT_PARALLELISM", str(max(32, os.cpu_count() or 1)))
    os.environ.setdefault("SAIL_EXECUTION__BATCH_SIZE", "32768")
    try:
        from pysail.spark import SparkConnectServer
    except ImportError:
        raise InputError('--engine sail needs the extra: pip install ".[sail]" in the checkout.') from None
    if tuple(map(int, pyspark.__version__.split(".")[:2])) > (4, 1):
        raise InputError(f'Sail does not work with pyspark {pyspark.__version__}. Run pip install ".[sail]".')
    step("Starting Sail")
    server = SparkConnectServer("127.0.0.1", 0)
    server.start()
    try:
        address = server.listening_address
        assert address is not None
        spark = SparkSession.builder.remote(f"sc://127.0.0.1:{address[1]}").getOrCreate()
        try:
            spark.conf.set(ENGINE_KEY, "sail")
            yield spark
        finally:
            spark.stop()
    finally:
        server.stop()
