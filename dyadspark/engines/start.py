"""Choosing the engine, and doing a piece of work on it."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from dyadspark.engines.engine import FALLBACK_KEY
from dyadspark.engines.failures import first_line
from dyadspark.engines.sail import refuse_forked, sail_session, why_not_sail
from dyadspark.engines.scratch import removed_on_sigterm
from dyadspark.engines.spark import apply_settings, find_java, get_session, site_settings
from dyadspark.engines.submitted import is_on_databricks, is_submitted
from dyadspark.errors import EngineRefusal, InputError, check_choice
from dyadspark.log import log, step
from dyadspark.spec.options import EngineChoice

Done = TypeVar("Done")
ENGINE_VARIABLE = "DYADSPARK_ENGINE"
# Sail's session and settings are the whole process's, so other threads wait until it has closed.
_choosing = threading.RLock()


@dataclass(frozen=True)
class Needs:
    why_spark: str | None = None  # what about the inputs or the output rules Sail out
    settings: Mapping[str, str] = field(default_factory=dict)
    input_bytes: int | None = None
    stops_spark: bool = False  # afterwards, if it was started here. A notebook keeps it for its next call
    engine: str | None = None  # the job's own preference


@removed_on_sigterm()
def on_engine(choice: str, needs: Needs, work: Callable[[SparkSession], Done]) -> Done:
    """Under `auto`, Sail runs only where the job or the environment prefers it.

    Work that Sail turns out unable to do is begun again on Spark.
    """
    check_choice("engine", choice, EngineChoice)
    refuse_forked()
    with _choosing:
        reason = "asked for" if choice != "auto" else _why_spark(needs)
        if choice == "sail" or reason is None:
            log.info("Engine: sail (%s)", reason or "it is preferred, and nothing calls for Spark")
            falls_back = choice == "auto" and find_java() is not None
            try:
                return _on_sail(needs, work, falls_back)
            except Exception as error:
                if not (falls_back and spark_might_succeed(error)):
                    raise
                reason = f"Sail is not fit for this job: {first_line(error)[:200]}"
        log.info("Engine: spark (%s)", reason)
        if (running := _running_session()) is None:
            step("Starting Spark")
        else:
            apply_settings(running, needs.settings)
        spark = running or get_session(needs.settings, needs.input_bytes)
    try:
        return work(spark)
    finally:
        # On Databricks the session belongs to the cluster, and under spark-submit it ends with the process.
        if needs.stops_spark and not (running or is_submitted() or is_on_databricks()):
            spark.stop()


def spark_might_succeed(error: Exception) -> bool:
    """After Sail has failed with this error."""
    return isinstance(error, EngineRefusal) or not isinstance(error, InputError | BrokenPipeError)


def _on_sail(needs: Needs, work: Callable[[SparkSession], Done], falls_back: bool) -> Done:
    with sail_session(needs.input_bytes) as spark:
        spark.conf.set(FALLBACK_KEY, "spark" if falls_back else "none")
        return work(spark)


def _why_spark(needs: Needs) -> str | None:
    if _running_session() is not None:
        return "a session is running"
    if is_submitted() or "SPARK_REMOTE" in os.environ:
        return "started by spark-submit, or with SPARK_REMOTE"
    check_choice(ENGINE_VARIABLE, preferred := needs.engine or os.environ.get(ENGINE_VARIABLE) or "auto", EngineChoice)
    if preferred != "sail":  # any account on the machine can reach Sail's port
        return "asked for" if preferred == "spark" else "the default"
    return needs.why_spark or ("the environment has Spark settings" if site_settings() else why_not_sail())


def _running_session() -> SparkSession | None:
    """Another thread's too."""
    try:
        return SparkSession.active()
    except PySparkException:
        return None
