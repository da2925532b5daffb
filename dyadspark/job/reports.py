"""A run's report: beside its results, in a file that the user names, or drawn later from the store."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module

import pandas as pd

from dyadspark.engines.spark import HIVE
from dyadspark.engines.start import Needs, on_engine
from dyadspark.inputs.paths import is_uri
from dyadspark.job.load import Stored
from dyadspark.log import log, step
from dyadspark.result import Result
from dyadspark.storage.history import open_store
from dyadspark.storage.record import Store, current_results, stored_run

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


def read_stored(stored: Stored) -> tuple[Result, pd.DataFrame]:
    """The run and its history. The inputs may be gone by now, and a local folder needs no session."""
    path, table = stored.output.path, stored.output.table

    def read(_: object = None) -> tuple[Result, pd.DataFrame]:
        run, history = stored_run(open_store(path, table), stored.experiment, stored.run_date)
        return Result(run.rows, run.diagnostics, run._job), history

    if path is not None and not is_uri(path):
        return read()
    return on_engine("spark", Needs(settings=(HIVE if table else {}) | stored.settings, stops_spark=True), read)
