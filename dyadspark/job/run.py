"""A job from its inputs to its stored results."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from dyadspark.engines.engine import setting
from dyadspark.engines.failures import data_faults
from dyadspark.errors import InputError, Problems, concerning, fault
from dyadspark.inputs.doubts import questions_about_nulls
from dyadspark.inputs.events import in_any_window
from dyadspark.inputs.files.read import read_source
from dyadspark.inputs.input import Given
from dyadspark.inputs.paths import is_uri
from dyadspark.inputs.standard import check_columns
from dyadspark.job.load import Job
from dyadspark.job.notify import check_channels
from dyadspark.job.reports import prepare_to_draw, write_reports
from dyadspark.job.session import on_job_engine
from dyadspark.log import log, step
from dyadspark.pipeline import Prepared
from dyadspark.result import Result
from dyadspark.spec.analysis import Analysis
from dyadspark.storage.clusters import ClusterFile
from dyadspark.storage.local import write_page
from dyadspark.storage.reading import last_run
from dyadspark.storage.record import keep_replaced, save


def read_inputs(spark: SparkSession, job: Job, scans: bool = True) -> Given:
    """Without `scans`, files that lack a column are not searched for rows."""
    problems, given = Problems(), {}
    for name, (source, usage) in job.inputs.items():
        part = job.analysis.parts.get(name)
        is_needed = partial(in_any_window, analysis=part) if part else lambda _: F.lit(True)
        with problems.gather(), concerning(usage.section):
            given[name] = read_source(spark, source, usage, is_needed if scans else None)
    problems.raise_any()
    return given


def plan_job(engine: str, job: Job, work: Callable[[Given, Analysis], Result]) -> Result:
    """Does `work` that stores nothing, such as an A/A test, on the job's inputs."""
    return job.stamp(on_job_engine(engine, job, lambda spark, _: work(read_inputs(spark, job), job.analysis)))


def cluster_job(spark: SparkSession, job: Job, traffic: float | None, file: ClusterFile | None) -> Result:
    from dyadspark.planning.cluster import run_cluster

    if file:
        file.check(spark)
    result, clusters = run_cluster(read_inputs(spark, job), job.analysis, traffic)
    if file:
        step("Writing the clusters")
        file.write(clusters)
        log.info("Clusters: %s", file.path or file.table)
    return job.stamp(result)


def check_job(spark: SparkSession, job: Job) -> None:
    """Resolves every column and expression, and reads at most the first rows of a table."""
    _check_store(spark, job)
    check_channels(job.keys.notify)
    with data_faults():
        given = read_inputs(spark, job, scans=False)
        resolved, warnings = check_columns(given, job.analysis)
        for warning in warnings:
            log.warning("%s", warning["message"])
        for name, part in job.analysis.readers.items():
            in_any_window(given[name].frame, part)
            for question in questions_about_nulls(resolved[name][0], part, given[name].origin):
                log.warning("%s", question)


def prepare_job(spark: SparkSession, job: Job, stack: ExitStack) -> Prepared:
    _check_store(spark, job)
    if job.keys.output and job.keys.output.path:
        prepare_to_draw()
    return Prepared.of(read_inputs(spark, job), job.analysis, stack)


def store_result(job: Job, result: Result, page: Path | None, stores: bool, reruns: bool) -> Callable[[], str | None]:
    """Gives the step that writes its reports, and tells where. The results stand whatever becomes of that."""
    output = job.keys.output
    store = output.open() if output else None
    writers: list[Callable[[str], str | None]] = [partial(write_page, page)] if page else []
    if store and output and stores:
        step("Storing the results")
        if reruns and (old := last_run(store, job.experiment, result.run_date)) and old.run_date == result.run_date:
            keep_replaced(store, old, job.experiment)
        run = save(store, result, job.experiment, job.run_date.isoformat())
        log.info("Results: %s", output.table or f"{output.path}/results/{run.folder}")
        writers += [partial(store.write_report, run)] if output.path else []
    return partial(write_reports, result, store, writers)


def _check_store(spark: SparkSession, job: Job) -> None:
    path = job.keys.output and job.keys.output.path
    # In its pod, Kubernetes submits the driver a second time, in client mode.
    modes = {"spark.submit.deployMode": "cluster", "spark.kubernetes.submitInDriver": "true"}
    if path and not is_uri(path) and any(setting(spark, key, "") == value for key, value in modes.items()):
        fix = "Give a URI or a table. Write a folder that is mounted there as file:///..."
        raise InputError(fault("output.path", f" would be inside the driver's container, and lost. {fix}"))
    if job.keys.output:
        job.keys.output.open().check()
