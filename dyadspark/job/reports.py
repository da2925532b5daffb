"""A run's report: beside its results, in a file that the user names, or drawn later from the store."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path
from urllib.parse import quote

import pandas as pd

from dyadspark.engines.failures import first_line
from dyadspark.engines.start import Done, on_engine
from dyadspark.errors import DyadsparkError, InputError, examples
from dyadspark.job.load import Stored
from dyadspark.job.session import needs_of_store
from dyadspark.log import log, step
from dyadspark.result import Result
from dyadspark.spec.results import Row
from dyadspark.storage.local import write_page
from dyadspark.storage.reading import latest_runs, recent_results, run_dates
from dyadspark.storage.record import Run, Store
from dyadspark.storage.states import current_states

_NO_REPORT = "<!doctype html><title>No report</title><p>This run has results, but its report could not be drawn."


def prepare_to_draw() -> None:
    """Loads the charts' library while the engine works."""
    loader = ThreadPoolExecutor(1)
    loader.submit(import_module, "dyadspark.report.charts")
    loader.shutdown(wait=False)


def write_reports(result: Result, store: Store | None, writers: list[Callable[[str], str | None]]) -> str | None:
    """Tells where the last one went. A fault leaves no older run's page in its place."""
    if not writers:
        return None
    step("Drawing the report")
    page, place, faults = _NO_REPORT, None, []
    try:
        page = result.to_html(history=recent_results(store, result) if store else None)
    except Exception as error:
        faults.append(f"could not be drawn: {error!r}")
    for write in writers:
        try:
            log.info("Report: %s", place := write(page))
        except Exception as error:
            faults.append(f"could not be written: {first_line(error)}")
    if faults:
        raise DyadsparkError(f"the results stand, but the report {faults[0]}")
    return place


def with_store(engine: str, stored: Stored, work: Callable[[Store], Done]) -> Done:
    """A local folder needs no session."""

    def read(_: object = None) -> Done:
        return work(stored.output.open())

    return read() if stored.is_local else on_engine(engine, needs_of_store(stored), read)


def read_stored(store: Store, stored: Stored) -> tuple[list[tuple[Result, pd.DataFrame | None]], list[Row]]:
    """Each experiment's run, its history where a report is to be drawn, and the states. The inputs may be gone by now.

    With a date, one experiment must have a run of that day, and of several each gives its latest by then.
    """
    states, day = current_states(store, stored.experiment, stored.run_date), stored.run_date
    runs = [Result(run.rows, run.diagnostics, run.job) for run in latest_runs(store, stored.experiment, day)]
    is_awaited = not stored.experiment and any(row["state"] != "running" for row in states)
    if not (runs[1:] or is_awaited or (runs and day in (None, runs[0].run_date))):
        known = run_dates(store, "results", None)
        if dates := sorted({each for name in known if stored.experiment in (None, name) for each in known[name]}):
            raise InputError(
                f"no run{f' of {day}' if day else ''} is stored whole. The latest dates are {examples(dates[::-1])}."
            )
        whose = f" of {stored.experiment!r}" if stored.experiment else ""
        advice = f"It has: {examples(sorted(known))}" if known else "Name the folder or table that `run` wrote to"
        raise InputError(f"no results{whose} are stored there. {advice}.")
    return [
        (run, None if runs[1:] and _own_report(stored, run) else recent_results(store, run)) for run in runs
    ], states


def _own_report(stored: Stored, result: Result) -> Path | None:
    """Where a local output has it."""
    report = Path(stored.output.path or "", Run(result.rows[0]["experiment"], result.run_date, "").report)
    return report if stored.is_local and report.is_file() else None


def write_overview(
    page: Path, stored: Stored, runs: Sequence[tuple[Result, pd.DataFrame | None]], states: Sequence[Row]
) -> None:
    """It links to the reports in a local output. Any other is drawn into a folder beside the page."""
    from dyadspark.report.overview import render_overview

    linked = []
    for result, history in runs:
        place = Path(Run(result.rows[0]["experiment"], result.run_date, "").folder, "report.html")
        if not (report := _own_report(stored, result)):
            step("Drawing the report of %s", result.rows[0]["experiment"])
            write_page(report := page.parent / f"{page.stem}-reports" / place, result.to_html(history=history))
        linked.append((result, quote(Path(os.path.relpath(report, page.parent)).as_posix())))
    log.info("Overview: %s", write_page(page, render_overview(linked, states, runs[0][1] if len(runs) == 1 else None)))
