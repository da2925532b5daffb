"""Starting Sail: a Spark Connect server inside this process, with no Java."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.sql import SparkSession

from dyadspark.engines.engine import ENGINE_KEY
from dyadspark.errors import InputError
from dyadspark.log import step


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
