"""A job from its inputs to its stored results."""

from __future__ import annotations

from dataclasses import replace

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from dyadspark.engines.failures import data_faults
from dyadspark.errors import Problems
from dyadspark.inference.decisions import decide
from dyadspark.inputs.files.read import read_source
from dyadspark.inputs.resolve import in_any_window, resolve_columns
from dyadspark.inputs.table import Table
from dyadspark.job.gates import failed_gates
from dyadspark.job.load import Job
from dyadspark.log import log, step
from dyadspark.pipeline import run_analysis
from dyadspark.result import Result
from dyadspark.storage.history import open_store
from dyadspark.storage.record import Run, Store, current_results, save


def read_inputs(spark: SparkSession, job: Job, scans: bool = True) -> tuple[Table, Table]:
    """Without `scans`, files that lack a column are not searched for rows."""
    problems, tables = Problems(), []
    for source, usage, matters in (
        (job.keys.dyads, job.dyads_usage, lambda frame: in_any_window(frame, job.analysis)),
        (job.keys.assignments, job.assignments_usage, lambda _: F.lit(True)),
    ):
        with problems.gather(f"{usage.section}: "):
            tables.append(read_source(spark, source, usage, matters if scans else None))
    problems.raise_any()
    return tables[0], tables[1]


def check_job(spark: SparkSession, job: Job) -> None:
    """Resolves every column and expression, and scans neither input."""
    _checked_store(job)
    with data_faults():
        dyads, assignments = read_inputs(spark, job, scans=False)
        resolve_columns(dyads.frame, assignments.frame, job.analysis)


def run_job(spark: SparkSession, job: Job) -> Result:
    store = _checked_store(job)
    result = run_analysis(*read_inputs(spark, job), job.analysis, allow_empty=job.keys.gates.no_data)
    failures = failed_gates(job.keys.gates, result.diagnostics)
    mark = {"failed_gates": ",".join(failure["gate"] for failure in failures) or None}
    diagnostics = result.diagnostics | {"failed_gates": failures}
    diagnostics["decisions"] = decide(result.rows, job.analysis.metrics, diagnostics)
    result = job.stamp(replace(result, rows=[row | mark for row in result.rows], diagnostics=diagnostics))
    if store and job.keys.output:
        step("Storing the results")
        run = save(store, result, job.experiment, job.run_date.isoformat())
        log.info("Results: %s", job.keys.output.table or f"{job.keys.output.path}/results/{run.folder}")
        if job.keys.output.path:
            _write_report(store, run, result)
    return result


def _checked_store(job: Job) -> Store | None:
    if job.keys.output is None:
        return None
    store = open_store(job.keys.output.path, job.keys.output.table)
    store.check()
    return store


def _write_report(store: Store, run: Run, result: Result) -> None:
    """The results are stored by now, and no fault in drawing may fail the run or leave an older run's page."""
    step("Drawing the report")
    try:
        page = result.to_html(history=current_results(store, run.experiment))
    except Exception as error:
        log.warning("The results are stored, but the report could not be drawn: %r", error)
        page = "<!doctype html><title>No report</title><p>This run's results are stored, but it has no report."
    try:
        log.info("Report: %s", store.write_report(run, page))
    except Exception as error:
        log.warning("The results are stored, but the report could not be written: %r", error)
