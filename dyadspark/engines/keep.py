"""Keeping a frame for a second use. Where an engine cannot, that use only takes longer."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from pyspark import StorageLevel
from pyspark.sql import DataFrame

from dyadspark.engines.engine import Engine


@contextmanager
def kept(frame: DataFrame, engine: Engine) -> Iterator[DataFrame]:
    if engine.keeps_by_checkpoint:
        yield frame.localCheckpoint()
        return
    try:
        frame.persist(StorageLevel.MEMORY_AND_DISK)
    except Exception:  # serverless platforms refuse, each with an error of its own
        yield frame
        return
    try:
        yield frame
    finally:
        frame.unpersist()
