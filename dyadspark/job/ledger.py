"""What a run asks of its store before it is computed, and what it leaves there and tells afterwards."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from dyadspark.engines.failures import first_line
from dyadspark.errors import examples, explain
from dyadspark.inference.past import NO_PAST, Past
from dyadspark.job.batch import BatchRun
from dyadspark.job.load import Job, Stored
from dyadspark.job.notify import tell
from dyadspark.job.stops import StopCheck, stored_stops
from dyadspark.log import log
from dyadspark.redact import for_storage
from dyadspark.result import Result
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.results import ResultData
from dyadspark.spec.warnings import Notice, warning
from dyadspark.spec.window import DAY
from dyadspark.storage.record import Run, last_run
from dyadspark.storage.states import has_ended, latest_states, save_state, state_rows


def leave_alone_if_ended(run: BatchRun) -> None:
    """Gives it the stored final run, as the inputs may since have been purged."""
    job = run.job
    if not (job and run.place and run.may_be_left_alone and run.is_pending):
        return
    if not job.schedule.is_over(job.schedule.reached(None, job.analysis.now)):
        return
    stored = last_run(run.place.output.open(), job.experiment)
    if not (stored and has_ended(stored)):
        return
    day = stored.run_date
    if job.is_final or run.run_date <= day:
        log.info("%s has ended, so its run of %s stands", job.experiment, day)
        warnings = [*stored.diagnostics["warnings"], *_changes(job, stored)]
        run.result, run.is_left_alone = (
            Result(stored.rows, stored.diagnostics | {"warnings": warnings}, stored.job),
            True,
        )
        run.report = _report_place(run.place, Run(job.experiment, day, ""))


def past_of(run: BatchRun, compute: Callable[[Analysis], Result]) -> Past:
    """What the stored runs mean for this one, as far as they counted the same rows."""
    job = run.job
    assert job is not None
    if not (run.place and (stored := last_run(store := run.place.output.open(), run.experiment, run.run_date))):
        return NO_PAST
    stops = {} if run.starts_afresh else stored_stops(job, stored)
    if stored.run_date == run.run_date:
        if run.has_overrides and (what := _what_changed(job, stored)):
            log.warning(
                "This replaces the stored run of %s. %s since. For a what-if run, use --no-store.", run.run_date, what
            )
        # Or to run a date again would hide the rows that came late before it.
        stored = last_run(store, run.experiment, (job.run_date - DAY).isoformat()) or stored
    is_alike = len(job.changes_since(stored)) < len(job.definitions)
    return Past(stored if is_alike else None, stops, StopCheck(job.analysis, compute))


def record(run: BatchRun) -> None:
    """Stores its state, and tells its channels what is new. Only a state that cannot be stored fails the run."""
    if run.is_recorded or not run.place:
        return
    run.is_recorded, before, store = True, [], None
    try:
        store = run.place.output.open()
        if run.place.experiment is None:
            names = [row["experiment"] for row in latest_states(store) if row["job_file"] == run.file.name]
            run.place = replace(run.place, experiment=next(iter(names), None))
        before = latest_states(store, run.experiment, recorded=True)
    except Exception as error:
        store, run.error = None, run.error or error
    failure = for_storage(explain(run.error)) if run.error else None
    common = {"state": run.state, "error": failure, "job_file": run.file.name, "duration_seconds": run.seconds}
    rows = [row | common for row in state_rows(run.result.findings if run.result else None)]
    notified = tell(run, rows, before, failure)
    stands = (
        run.is_left_alone and before and before[0]["state"] == "ended" and notified == (before[0]["notified"] or "{}")
    )
    try:
        if store and not stands:
            day = max(run.run_date, before[0]["run_date"]) if run.is_left_alone and before else run.run_date
            save_state(store, run.experiment, day, [row | {"notified": notified} for row in rows])
    except Exception as error:
        log.warning("The state of %s could not be stored: %s", run.experiment, first_line(error))
        run.error = run.error or error


def _report_place(place: Stored, run: Run) -> str | None:
    return place.output.path and f"{place.output.path}/{run.report}"


def _changes(job: Job, stored: ResultData) -> list[Notice]:
    return [warning("definition_changed", what=what)] if (what := _what_changed(job, stored)) else []


def _what_changed(job: Job, stored: ResultData) -> str:
    if changed := job.changes_since(stored):
        return f"The definition of {examples(changed)} has changed"
    now, then = job.stamp(Result(stored.rows, {})).job, stored.job
    aims = {name: aim for name, metric in job.analysis.metrics.items() if (aim := metric.aim)}
    sections = [key for key in ("design", "monitor", "pre_window") if now.get(key) != then.get(key)]
    sections += ["window"] if not job.analysis.monitor and now.get("window") != then.get("window") else []
    sections += ["goals or guardrails"] if aims != stored.findings["aims"] else []
    return f"The definition of its {' and '.join(sections)} has changed" if sections else ""
