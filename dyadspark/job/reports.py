"""A run's report: beside its results, in a file that the user names, or drawn later from the store."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path
from urllib.parse import quote

import pandas as pd

from dyadspark.engines.spark import HIVE
from dyadspark.engines.start import Needs, on_engine
from dyadspark.inputs.paths import is_uri
from dyadspark.job.load import Stored
from dyadspark.log import log, step
from dyadspark.result import Result
from dyadspark.storage.history import open_store
from dyadspark.storage.local import write_page
from dyadspark.storage.record import Run, Store, current_results, stored_runs

_NO_REPORT = "<!doctype html><title>No report</title><p>This run has results, but its report could not be drawn."


def prepare_to_draw() -> None:
    """Loads the charts' library while the engine works."""
    loader = ThreadPoolExecutor(1)
    loader.submit(import_module, "dyadspark.report.charts")
    loader.shutdown(wait=False)


def write_reports(result: Result, store: Store | None, writers: list[Callable[[str], str | None]]) -> None:
    """The results stand by now, and no fault in drawing may fail the run or leave an older run's page."""
    if not writers:
        return
    step("Drawing the report")
    try:
        page = result.to_html(history=current_results(store, result.rows[0]["experiment"]) if store else None)
    except Exception as error:
        log.warning("The results stand, but the report could not be drawn: %r", error)
        page = _NO_REPORT
    for write in writers:
        try:
            log.info("Report: %s", write(page))
        except Exception as error:
            log.warning("The results stand, but the report could not be written: %r", error)


def read_stored(stored: Stored) -> list[tuple[Result, pd.DataFrame]]:
    """Each experiment's run and history. The inputs may be gone by now, and a local folder needs no session."""
    path, table = stored.output.path, stored.output.table

    def read(_: object = None) -> list[tuple[Result, pd.DataFrame]]:
        runs = stored_runs(open_store(path, table), stored.experiment, stored.run_date)
        return [(Result(run.rows, run.diagnostics, run._job), history) for run, history in runs]

    if path is not None and not is_uri(path):
        return read()
    return on_engine("spark", Needs(settings=(HIVE if table else {}) | stored.settings, stops_spark=True), read)


def write_overview(page: Path, stored: Stored, runs: Sequence[tuple[Result, pd.DataFrame]]) -> None:
    """It links to the reports in a local output. Any other is drawn into a folder beside the page."""
    from dyadspark.report.overview import render_overview

    linked, root = [], stored.output.path
    for result, history in runs:
        place = Path(Run(result.rows[0]["experiment"], result.rows[0]["run_date"], "").folder, "report.html")
        if not (root and not is_uri(root) and (report := Path(root, "reports", place)).is_file()):
            step("Drawing the report of %s", result.rows[0]["experiment"])
            write_page(report := page.parent / f"{page.stem}-reports" / place, result.to_html(history=history))
        linked.append((result, quote(Path(os.path.relpath(report, page.parent)).as_posix())))
    log.info("Overview: %s", write_page(page, render_overview(linked, runs[0][1] if len(runs) == 1 else None)))
