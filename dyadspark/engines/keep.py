"""Keeping a frame for a second use. Where an engine cannot, that use only takes longer."""

from __future__ import annotations

import secrets
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from pyspark import StorageLevel
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.engines.engine import Engine, setting
from dyadspark.engines.failures import first_line
from dyadspark.log import log

_ONE = "dyadspark_one"
_unused: list[DataFrame] = []


def as_view(frame: DataFrame) -> DataFrame:
    """The same frame, known to the server by a name. Only for a session that ends with the job."""
    frame.createTempView(name := f"dyadspark_{secrets.token_hex(8)}")
    return frame.sparkSession.table(name)


def computed_once(frame: DataFrame) -> DataFrame:
    """For a frame that one query uses twice. Spark reuses it by itself."""
    if not Engine.of(frame.sparkSession).keeps_by_checkpoint:
        return frame
    return _freed_safely(as_view(frame).localCheckpoint())  # the client cannot ask this for a plan of over 50 steps


def _freed_safely(checkpoint: DataFrame) -> DataFrame:
    """Spark Connect's client tells the server when a checkpoint is freed. If that happens deep inside the freeing of a
    long plan, protobuf frees a message twice and the process aborts. So it waits for the next call of this function.
    """
    _unused.clear()
    frame = checkpoint.select("*")
    weakref.finalize(frame._plan, _unused.append, checkpoint)
    return frame


def checkpointed(frame: DataFrame) -> DataFrame:
    """Computed now, and free of its plan, which in a loop would otherwise double with each round.

    It outlives an executor only where `spark.checkpoint.dir` names a folder for it.
    """
    spark = frame.sparkSession
    if (engine := Engine.of(spark)).keeps_by_checkpoint:
        return computed_once(frame)
    if (folder := setting(spark, "spark.checkpoint.dir", "")) and engine.checkpoints_to_folders:
        if engine.has_jvm and not spark.sparkContext.getCheckpointDir():  # Spark 3.5 has no such setting
            spark.sparkContext.setCheckpointDir(folder)
        with kept(frame, engine):  # or it would be computed once more to be written
            return frame.checkpoint()
    try:
        lazy = frame.localCheckpoint(eager=False)
    except Exception:  # Spark Connect 3.5 and serverless platforms have none
        return frame
    lazy.count()
    return lazy if engine.has_jvm else _freed_safely(lazy)


@contextmanager
def kept(frame: DataFrame, engine: Engine) -> Iterator[DataFrame | None]:
    """None where the platform keeps no frames."""
    if engine.keeps_by_checkpoint:
        yield computed_once(frame)
        return
    try:
        frame.persist(StorageLevel.MEMORY_AND_DISK)
    except Exception as error:  # serverless platforms refuse, each with an error of its own
        log.info("This platform keeps no frames, so the table may be read more than once: %s", first_line(error))
        yield None
        return
    try:
        yield frame
    finally:
        frame.unpersist()


def kept_in(stack: ExitStack, frame: DataFrame) -> DataFrame:
    """Kept until the stack closes, where the platform allows that."""
    return stack.enter_context(kept(frame, Engine.of(frame.sparkSession))) or frame


def broadcast(frame: DataFrame, key: str) -> DataFrame:
    """For the left side of a join, which every task then holds whole. Its `key` is never null."""
    if Engine.of(frame.sparkSession).takes_hints:
        return F.broadcast(frame)
    # Sail would shuffle every row to meet this frame, unless it expects one row of it.
    one_row = frame.sparkSession.range(1).toDF(_ONE)
    return one_row.join(frame, F.expr(f"{_ONE} = if({key} IS NULL, 1L, 0L)"), how="inner").drop(_ONE)
