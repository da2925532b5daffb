"""Several runs in one session. Each gives what it would alone, and none can stop another."""

from __future__ import annotations

import gc
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from pyspark.sql import SparkSession

from dyadspark.engines.engine import Engine
from dyadspark.engines.failures import first_line
from dyadspark.engines.start import Needs, on_engine, spark_might_succeed
from dyadspark.errors import EngineRefusal
from dyadspark.job.batch import BatchRun
from dyadspark.job.load import Job
from dyadspark.job.run import prepare_job, store_result
from dyadspark.job.session import needs_of
from dyadspark.log import log
from dyadspark.pipeline import Prepared
from dyadspark.result import Result
from dyadspark.spark.shared_pass import shared_passes
from dyadspark.spark.table_scan import Scan


def run_batch(engine: str, runs: Sequence[BatchRun]) -> None:
    """Gives each run its result or its error. Runs that need another engine or other settings get another session."""
    groups: dict[object, list[tuple[BatchRun, Needs]]] = {}
    for run in runs:
        try:
            if run.job and run.is_pending:
                needs = needs_of(run.job)
                groups.setdefault((bool(needs.why_spark), *sorted(needs.settings.items())), []).append((run, needs))
        except Exception as error:
            run.error = error
    for group in groups.values():
        own = [run for run, _ in group]
        sizes = [needs.input_bytes for _, needs in group]
        needs = replace(group[0][1], input_bytes=None if None in sizes else max(size or 0 for size in sizes))
        try:
            on_engine(engine, needs, partial(_run_pending, runs=own))
        except Exception as error:
            for run in own:
                run.error = error if run.is_pending else run.error


def _run_pending(spark: SparkSession, runs: Sequence[BatchRun]) -> None:
    prepared: list[tuple[BatchRun, Prepared]] = []
    for run in runs:
        if run.is_pending:
            with _failing_alone(spark, run, "Preparing") as job:
                prepared.append((run, prepare_job(spark, job)))
    with shared_passes([scan for _, each in prepared for scan in each.scans.values()]) as scans:
        remaining = iter(scans)
        for run, alone in prepared:
            shared = {name: next(remaining) for name in alone.scans}
            with _failing_alone(spark, run, "Running") as job:
                run.result = store_result(job, _result(alone, shared))
    if left := [run.experiment for run in runs if run.is_pending]:
        raise EngineRefusal(f"it could not run {', '.join(dict.fromkeys(left))}")


def _result(prepared: Prepared, shared: Mapping[str, Scan]) -> Result:
    if all(scan is prepared.scans[name] for name, scan in shared.items()):
        return prepared.run()
    try:
        return prepared.run(shared)
    except Exception as error:  # its own scan then decides, and words any error
        log.warning("The run failed on the shared pass's rows, so it reads the table by itself: %s", first_line(error))
    return prepared.run()


@contextmanager
def _failing_alone(spark: SparkSession, run: BatchRun, doing: str) -> Iterator[Job]:
    """A run that Spark might manage after Sail has failed stays pending."""
    assert run.job is not None
    log.info("%s %s, %s", doing, run.experiment, run.run_date)
    try:
        with run.job.document.naming_files():
            yield run.job
    except Exception as error:
        if not (Engine.of(spark).has_spark_behind and spark_might_succeed(error)):
            run.error = error
    gc.collect(1)  # charts are left in cycles, which the command line seldom looks for by itself
