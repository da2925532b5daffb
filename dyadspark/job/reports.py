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
from dyadspark.errors import DyadsparkError, InputError
from dyadspark.inputs.paths import is_uri
from dyadspark.job.load import Stored
from dyadspark.job.session import needs_of_store
from dyadspark.log import log, step
from dyadspark.result import Result
from dyadspark.spec.results import Row
from dyadspark.storage.local import write_page
from dyadspark.storage.record import Run, Store, current_results, stored_runs
from dyadspark.storage.states import latest_states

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
        page = result.to_html(history=current_results(store, result.rows[0]["experiment"]) if store else None)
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


def with_store(stored: Stored, work: Callable[[Store], Done]) -> Done:
    """A local folder needs no session."""

    def read(_: object = None) -> Done:
        return work(stored.output.open())

    return read() if stored.is_local else on_engine("spark", needs_of_store(stored), read)


def read_stored(store: Store, stored: Stored) -> tuple[list[tuple[Result, pd.DataFrame]], list[Row]]:
    """Each experiment's run and history, and the states. The inputs may be gone by now."""
    states = latest_states(store, stored.experiment, stored.run_date)
    try:
        runs = stored_runs(store, stored.experiment, stored.run_date)
    except InputError:
        if stored.experiment or not any(row["state"] in ("failed", "upcoming") for row in states):
            raise
        runs = stored_runs(store, None, None) if store.has("results") and not stored.run_date else []
    return [(Result(run.rows, run.diagnostics, run.job), history) for run, history in runs], states


def write_overview(
    page: Path, stored: Stored, runs: Sequence[tuple[Result, pd.DataFrame]], states: Sequence[Row]
) -> None:
    """It links to the reports in a local output. Any other is drawn into a folder beside the page."""
    from dyadspark.report.overview import render_overview

    linked, root = [], stored.output.path
    for result, history in runs:
        place = Path(Run(result.rows[0]["experiment"], result.run_date, "").folder, "report.html")
        if not (root and not is_uri(root) and (report := Path(root, "reports", place)).is_file()):
            step("Drawing the report of %s", result.rows[0]["experiment"])
            write_page(report := page.parent / f"{page.stem}-reports" / place, result.to_html(history=history))
        linked.append((result, quote(Path(os.path.relpath(report, page.parent)).as_posix())))
    log.info("Overview: %s", write_page(page, render_overview(linked, states, runs[0][1] if len(runs) == 1 else None)))
