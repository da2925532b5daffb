"""Several runs in one session. Each gives what it would alone, and none can stop another."""

from __future__ import annotations

import gc
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from pyspark.sql import SparkSession

from dyadspark.engines.engine import Engine
from dyadspark.engines.spark import HIVE
from dyadspark.engines.start import Needs, on_engine, spark_might_succeed
from dyadspark.errors import InputChanged, NobodyExposed
from dyadspark.inference.past import NO_PAST, Past
from dyadspark.job.batch import BatchRun
from dyadspark.job.ledger import consult, past_of, record
from dyadspark.job.load import Job
from dyadspark.job.run import prepare_job, store_result
from dyadspark.job.session import needs_of, needs_of_store
from dyadspark.log import log
from dyadspark.pipeline import Prepared, before_any_exposure, sum_together
from dyadspark.result import Result
from dyadspark.spec.analysis import Analysis

# So many runs share their passes, and hold their sums until all have them.
MOST_TOGETHER = 64


def run_batch(engine: str, runs: Sequence[BatchRun], page: Path | None = None) -> None:
    """Gives each run its result or its error. Runs that need another engine or other settings get another session."""
    claimed = {run.experiment for run in runs if run.job}
    groups: dict[object, list[tuple[BatchRun, Needs]]] = {}
    for run in runs:
        needs = None
        try:
            if run.place and run.place.is_local:
                consult(run)
            needs = _needs(run)
        except Exception as error:
            run.error = error
        if needs:
            groups.setdefault((bool(needs.why_spark), needs.engine, *sorted(needs.settings.items())), []).append(
                (run, needs)
            )
    # Where the first session has to serve all, it must have any catalog.
    for group in sorted(groups.values(), key=lambda group: not HIVE.keys() & group[0][1].settings):
        own, sizes = [run for run, _ in group], [needs.input_bytes for _, needs in group]
        needs = replace(group[0][1], input_bytes=None if None in sizes else max(size or 0 for size in sizes))
        try:
            on_engine(engine, needs, partial(_run_pending, runs=own, page=page, claimed=claimed))
        except Exception as error:
            for run in own:
                run.error = error if run.is_pending else run.error
    for run in runs:
        record(run, claimed)


def _needs(run: BatchRun) -> Needs | None:
    """A run with nothing to compute needs a session only to reach its store."""
    if run.job and run.is_pending:
        if not run.place or run.place.is_local:
            run.job.check_files()
        return needs_of(run.job)
    return needs_of_store(run.place) if run.place and not run.place.is_local else None


def _run_pending(spark: SparkSession, runs: Sequence[BatchRun], page: Path | None, claimed: set[str]) -> None:
    pending, refusals = [run for run in runs if run.is_pending], list[Exception]()
    for first in range(0, len(pending), MOST_TOGETHER):
        with ExitStack() as stack:
            _run_together(spark, pending[first : first + MOST_TOGETHER], page, bool(runs[1:]), refusals, stack)
    if refusals:
        raise refusals[0]
    for run in runs:
        record(run, claimed)


def _run_together(
    spark: SparkSession,
    runs: Sequence[BatchRun],
    page: Path | None,
    is_batch: bool,
    refusals: list[Exception],
    stack: ExitStack,
) -> None:
    prepared = list[tuple[BatchRun, Prepared, ExitStack]]()
    for run in runs:
        with _failing_alone(spark, run, "Preparing" if is_batch else "", refusals) as job:
            if run.place and not run.place.is_local:
                consult(run)
            try:
                kept = stack.enter_context(ExitStack())
                prepared += [(run, prepare_job(spark, job, kept), kept)] if run.is_pending else []
            except NobodyExposed as error:
                _finish(run, job, before_any_exposure(error, job.analysis), page)
    start = time.monotonic()
    summed = sum_together([each for _, each, _ in prepared])
    seconds_each = (time.monotonic() - start) / max(len(prepared), 1)
    for (run, each, kept), sums in zip(prepared, summed, strict=True):
        run.seconds += seconds_each
        with _failing_alone(spark, run, "Running" if is_batch else "", refusals) as job:
            past = past_of(run, partial(_at_another_look, spark, job))
            try:
                with kept:
                    result = each.run(sums, past)
            except InputChanged as error:
                log.warning("The run starts again, as %s", error)
                result = _afresh(spark, job, past)
            _finish(run, job, result, page)
        if not run.is_pending:
            record(run)


def _finish(run: BatchRun, job: Job, result: Result, page: Path | None) -> None:
    result = job.stamp(result)
    report = store_result(job, result, page, not run.is_what_if, run.reruns)
    run.result = result
    run.report = report()


def _at_another_look(spark: SparkSession, job: Job, analysis: Analysis) -> Result:
    return _afresh(spark, replace(job, analysis=analysis), NO_PAST)


def _afresh(spark: SparkSession, job: Job, past: Past) -> Result:
    with ExitStack() as stack:
        return prepare_job(spark, job, stack).run(past=past)


@contextmanager
def _failing_alone(spark: SparkSession, run: BatchRun, doing: str, refusals: list[Exception]) -> Iterator[Job]:
    """A run that Spark might manage after Sail has failed stays pending, and adds to the `refusals`."""
    assert run.job is not None
    if doing:
        log.info("%s %s, %s", doing, run.experiment, run.run_date)
    start = time.monotonic()
    try:
        with run.job.document.naming_files():
            yield run.job
    except Exception as error:
        if run.is_pending and Engine.of(spark).has_spark_behind and spark_might_succeed(error):
            refusals.append(error)
        else:
            run.error = error
    run.seconds += time.monotonic() - start
    if doing:
        gc.collect(1)  # charts are left in cycles, which the command line seldom looks for by itself
