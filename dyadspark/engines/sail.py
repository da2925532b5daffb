"""Starting Sail: a Spark Connect server inside this process, with no Java."""

from __future__ import annotations

import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec

import pyspark
from pyspark.sql import SparkSession

from dyadspark.engines.engine import ENGINE_KEY, PARTITIONS_KEY
from dyadspark.engines.quiet import mute_version_notice
from dyadspark.engines.scratch import scratch_folder
from dyadspark.engines.spark import SMALL_INPUT_BYTES, memory_bytes
from dyadspark.errors import DyadsparkError, InputError

# Sail spills, or stops, past this share of the machine's memory. It does not count all that it holds.
MEMORY_SHARE = 0.5
BYTES_PER_PARTITION, MOST_PARTITIONS = 2**27, 32
_started_in: set[int] = set()  # the ids of processes. A forked one inherits its parent's


def refuse_forked() -> None:
    """Sail's threads, and its client's, do not survive a fork. A call would wait for them for ever."""
    if _started_in - {os.getpid()}:
        raise DyadsparkError(
            "this process was forked from one that has used Sail, and would hang. Start the workers with spawn, "
            'as in multiprocessing.get_context("spawn").'
        )


def why_not_sail() -> str | None:
    if find_spec("pysail") is None:
        return "Sail is not installed"
    if tuple(map(int, pyspark.__version__.split(".")[:2])) > (4, 2):
        return f"Sail does not work with pyspark {pyspark.__version__}"
    return None


@contextmanager
def sail_session(input_bytes: int | None = None) -> Iterator[SparkSession]:
    """It leaves no trace, so a notebook can go on to start a Spark of its own."""
    if obstacle := why_not_sail():
        raise InputError(f'{obstacle}. Run pip install ".[sail]" in the checkout, or use the engine spark.')
    _started_in.add(os.getpid())
    mute_version_notice()
    from pyspark.sql.connect.client import DefaultChannelBuilder
    from pyspark.sql.connect.session import SparkSession as ConnectSession

    with ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(dir=scratch_folder()))
        stack.enter_context(_environment_defaults(_settings(scratch, input_bytes)))
        from pysail.spark import SparkConnectServer  # its allocator reads the environment as it loads

        server = SparkConnectServer("127.0.0.1", 0)
        server.start()
        stack.callback(server.stop)
        assert server.listening_address is not None
        channel = DefaultChannelBuilder(f"sc://127.0.0.1:{server.listening_address[1]}")
        channel.setChannelOption("grpc.enable_http_proxy", 0)  # or https_proxy would get the calls to loopback
        spark = ConnectSession.builder.channelBuilder(channel).create()
        stack.callback(spark.stop)
        # Ctrl-C ends the server too, and the client would keep calling it for ten minutes.
        spark.client.set_retry_policies([])
        spark.release_session_on_close = False
        spark.conf.set(ENGINE_KEY, "sail")
        spark.conf.set(PARTITIONS_KEY, os.environ["SAIL_EXECUTION__DEFAULT_PARALLELISM"])
        spark.conf.set("spark.sql.session.timeZone", "UTC")  # as local Spark has, so that expressions agree
        yield spark  # type: ignore[misc]


def _settings(scratch: str, input_bytes: int | None) -> dict[str, str]:
    partitions = MOST_PARTITIONS if input_bytes is None else max(input_bytes // BYTES_PER_PARTITION, 8)
    partitions = 2 if input_bytes is not None and input_bytes < SMALL_INPUT_BYTES else min(partitions, MOST_PARTITIONS)
    return {
        "RUST_LOG": "off",
        "SPARK_CONNECT_MODE_ENABLED": "1",
        "MIMALLOC_PURGE_DELAY": "10000",  # in ms. The next query reuses the memory, and fresh pages are slow
        # More partitions than cores keep each hash table small, and large batches still fill them all.
        "SAIL_EXECUTION__DEFAULT_PARALLELISM": str(max(partitions, os.cpu_count() or 1)),
        "SAIL_EXECUTION__BATCH_SIZE": "32768",
        # A join holds its left side in memory. Ours have the smaller one there, and Sail's guesses may be far off.
        "SAIL_OPTIMIZER__ENABLE_JOIN_SWAP": "false",
        "SAIL_EXECUTION__CHECKPOINT__PATH": f"file://{scratch}",
        "SAIL_PARQUET__COMPRESSION": "snappy",  # kept frames are written once and soon read, so quick beats small
        "SAIL_RUNTIME__TEMPORARY_FILES__PATHS": json.dumps([scratch]),
        "SAIL_RUNTIME__MEMORY_POOL__TYPE": "fair",
        "SAIL_RUNTIME__MEMORY_POOL__FAIR__MAX_SIZE": str(int(memory_bytes() * MEMORY_SHARE)),
    }


@contextmanager
def _environment_defaults(defaults: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in (*defaults, "SPARK_REMOTE")}
    os.environ.update({name: value for name, value in defaults.items() if name not in os.environ})
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
