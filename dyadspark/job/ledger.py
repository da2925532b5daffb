"""What a run asks of its store before it is computed, and what it leaves there and tells afterwards."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import cast

from dyadspark.engines.failures import first_line
from dyadspark.errors import InputError, explain, fault
from dyadspark.inference.past import NO_PAST, Past
from dyadspark.job.batch import BatchRun
from dyadspark.job.changes import is_extended, redefinitions, starts_anew, what_changed
from dyadspark.job.load import Job, Stored
from dyadspark.job.notify import tell
from dyadspark.job.reports import write_reports
from dyadspark.job.stops import StopCheck, stored_stops
from dyadspark.log import log
from dyadspark.redact import for_storage
from dyadspark.result import Result
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.results import ResultData, Row
from dyadspark.spec.warnings import warning
from dyadspark.spec.window import DAY
from dyadspark.storage.reading import last_run, run_dates
from dyadspark.storage.record import Run, Store
from dyadspark.storage.states import has_ended, is_recorded, latest_states, save_state, state_rows


def consult(run: BatchRun) -> None:
    """Without --rerun, nothing may replace a final run, or one of another definition."""
    job = run.job
    if not (job and run.place and run.is_pending) or run.reruns or run.is_consulted:
        return
    store, run.is_consulted = run.place.output.open(), True
    stored, states = last_run(store, job.experiment), latest_states(store, job.experiment)
    # Before format 4, a window that slides with the date may look as if it had ended.
    may_slide = stored and "is_final" not in stored.findings and job.schedule.span.end is None
    final = stored if stored and has_ended(stored) and not may_slide else None
    if final and starts_anew(job, final):
        return
    if final:
        _consult_final(run, job, final, states[0])
    elif states and states[0]["state"] == "ended" and not may_slide and run.run_date >= states[0]["run_date"]:
        _store_nothing(run, "The experiment has ended, though its final run can no longer be read")
    if run.is_pending and not run.is_what_if and stored:
        replaced = stored if stored.run_date <= run.run_date else last_run(store, job.experiment, run.run_date)
        is_same_date = replaced and replaced.run_date == run.run_date
        if replaced and (is_same_date or run.has_overrides) and (what := what_changed(job, replaced)):
            _store_nothing(run, f"{what} since the stored run of {replaced.run_date}")
        elif replaced and is_same_date and final and has_ended(replaced):
            _store_nothing(run, f"The stored run of {replaced.run_date} is final")


def _consult_final(run: BatchRun, job: Job, final: ResultData, state: Row) -> None:
    """A job that is left alone gets the stored final run, as its inputs may since have been purged."""
    day, look = final.run_date, final.findings["monitor"]
    if look and is_extended(job, final):
        run.keeps_ended, run.is_what_if, end = True, run.has_overrides, look["end"].rpartition(" ")[0]
        raise InputError(
            fault(
                "monitor.until",
                f": the last look was at {look['end']}, and it spent all of alpha, so more looks would find effects "
                f"that are not there. Put the plan back. To go on, start the window at {end}, which is a new "
                "test on new rows, and keep the pre-period where it is.",
            )
        )
    run.is_unfinished = not (run.has_overrides or (state["state"] == "ended" and is_recorded(state)))
    if run.is_scheduled or (run.is_unfinished and run.run_date >= day):
        assert run.place is not None
        log.info("%s has ended, so its run of %s stands", job.experiment, day)
        changes = [warning("definition_changed", what=what)] if (what := what_changed(job, final)) else []
        diagnostics = final.diagnostics | {"warnings": [*final.diagnostics["warnings"], *changes]}
        run.result, run.is_left_alone = Result(final.rows, diagnostics, final.job), True
        run.report = _report_place(run.place, place := Run(job.experiment, day, ""))
        if run.is_unfinished and run.place.output.path:
            store = run.place.output.open()
            run.report = write_reports(
                Result(final.rows, final.diagnostics, final.job), store, [partial(store.write_report, place)]
            )
    elif run.run_date >= day:
        _store_nothing(run, f"The experiment has ended, with the run of {day}")


def _store_nothing(run: BatchRun, why: str) -> None:
    run.is_what_if = True
    log.warning("%s, %s: this run is not stored. %s. To replace that, use --rerun.", run.experiment, run.run_date, why)


def past_of(run: BatchRun, compute: Callable[[Analysis], Result]) -> Past:
    """What the stored runs mean for this one, as far as they counted the same rows."""
    job = run.job
    assert job is not None
    if not (run.place and (stored := last_run(store := run.place.output.open(), run.experiment, run.run_date))):
        return NO_PAST
    stops, earlier = {} if run.starts_afresh else stored_stops(job, stored), cast(ResultData | None, stored)
    if stored.run_date == run.run_date:  # or to run a date again would hide the rows that came late before it
        earlier = last_run(store, run.experiment, (job.run_date - DAY).isoformat())
    redefined = redefinitions(job, earlier, not run.starts_afresh) if earlier else []
    is_alike = len(job.changes_since(earlier or stored)) < len(job.definitions)
    return Past((earlier or stored) if is_alike else None, stops, StopCheck(job.analysis, compute), redefined)


def record(run: BatchRun, claimed: Collection[str] = ()) -> None:
    """Stores its state, and tells its channels what is new. Only a state that cannot be stored fails the run.

    `claimed` has the names of the command's sound jobs.
    """
    if run.is_recorded or run.is_what_if or not run.place:
        return
    run.is_recorded, before, store = True, [], None
    try:
        store = run.place.output.open()
        if not run.job:
            run.place = replace(run.place, experiment=_name_of_faulty(run, store, claimed))
        before = latest_states(store, run.experiment, recorded=True)
    except Exception as error:
        store, run.error = None, run.error or error
    had_ended = bool(before) and before[0]["state"] == "ended"
    if had_ended and not (run.job or run.reruns):
        return
    failure = for_storage(explain(run.error)) if run.error else None
    common = {"state": run.state, "error": failure, "job_file": run.file.name, "duration_seconds": run.seconds}
    rows = [row | common for row in state_rows(run.result.findings if run.result else None)]
    notified = tell(run, rows, before, failure)
    if run.keeps_ended and had_ended:
        rows = [row | common | {"state": "ended"} for row in before]
    is_same = had_ended and (notified, failure) == (before[0]["notified"] or "{}", before[0]["error"])
    stands = run.is_left_alone or run.keeps_ended
    try:
        if store and not (stands and is_same and not run.is_unfinished):
            latest = [row["run_date"] for row in before] + [run.result.run_date] if run.result else []
            day = max([run.run_date, *latest]) if stands else run.run_date
            save_state(store, run.experiment, day, [row | {"notified": notified} for row in rows])
    except Exception as error:
        log.warning("The state of %s could not be stored: %s", run.experiment, first_line(error))
        run.error = run.error or error


def _name_of_faulty(run: BatchRun, store: Store, claimed: Collection[str]) -> str:
    """The name that its file last had, and never another job's. With none, it is the file's own."""
    file = run.file
    last = latest_states(store, run.experiment)
    has_run = last and last[0]["job_file"] == file.name and run_dates(store, "results", run.experiment)
    if has_run and run.experiment not in claimed:
        return run.experiment
    states = sorted(latest_states(store), key=lambda row: row["run_id"], reverse=True)
    taken = {*claimed, *(row["experiment"] for row in states if row["job_file"] not in (None, file.name))}
    own = [row["experiment"] for row in states if row["job_file"] == file.name]
    names = [*own, file.stem] if run.experiment == file.stem else [run.experiment, *own, file.stem]
    return next((name for name in names if name not in taken), file.name)


def _report_place(place: Stored, run: Run) -> str | None:
    return place.output.path and f"{place.output.path}/{run.report}"
