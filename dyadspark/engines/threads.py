"""Running an engine's queries side by side."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from pyspark import inheritable_thread_target
from pyspark.sql import SparkSession

from dyadspark.engines.engine import Engine

Item = TypeVar("Item")
Done = TypeVar("Done")


def in_two_threads(spark: SparkSession, work: Callable[[Item], Done], items: Sequence[Item]) -> list[Done]:
    """The queries keep the caller's job group and tags, so that cancelling those stops them too."""
    threads, has_jvm = ThreadPoolExecutor(2), Engine.of(spark).has_jvm
    try:
        futures = [threads.submit(_as_the_caller(spark, has_jvm, work), item) for item in items]
        return [future.result() for future in futures]
    finally:
        threads.shutdown(cancel_futures=True)


def _as_the_caller(spark: SparkSession, has_jvm: bool, work: Callable[[Item], Done]) -> Callable[[Item], Done]:
    if has_jvm:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Spark 4 would rather have the session, which 3.5 does not take
            return inheritable_thread_target(work)
    tags = spark.getTags()

    def tagged(item: Item) -> Done:
        for tag in tags:
            spark.addTag(tag)
        return work(item)

    return tagged
