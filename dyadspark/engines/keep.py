"""Keeping a frame for a second use. Where an engine cannot, that use only takes longer."""

from __future__ import annotations

import secrets
from collections.abc import Iterator
from contextlib import contextmanager

from pyspark import StorageLevel
from pyspark.sql import DataFrame

from dyadspark.engines.engine import Engine


def as_view(frame: DataFrame) -> DataFrame:
    """The same frame, known to the server by a name. Only for a session that ends with the job."""
    frame.createTempView(name := f"dyadspark_{secrets.token_hex(8)}")
    return frame.sparkSession.table(name)


@contextmanager
def kept(frame: DataFrame, engine: Engine) -> Iterator[DataFrame]:
    if engine.keeps_by_checkpoint:
        yield as_view(frame).localCheckpoint()  # the client cannot ask this for a plan of over 50 steps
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
