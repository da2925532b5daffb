"""What a command prints, and the code that it exits with."""

from __future__ import annotations

import json
import os
import sys
import textwrap
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import typer

from dyadspark.cli.progress import clear_progress, showing_progress
from dyadspark.cli.submitted_stderr import submitted_stderr
from dyadspark.errors import DyadsparkError, InputError
from dyadspark.job.batch import BatchRun
from dyadspark.log import log
from dyadspark.redact import redact
from dyadspark.result import Result

if TYPE_CHECKING:
    import pandas as pd

FAILED, BAD_INPUT, GATE_FAILED = 1, 2, 3
Format = Literal["table", "json", "csv"]


def show(
    result: Result,
    form: Format,
    page: Path | None = None,
    history: pd.DataFrame | None = None,
    everything: bool = False,
) -> None:
    from dyadspark.report.formats import as_csv
    from dyadspark.report.sentences import briefly
    from dyadspark.report.terminal import as_text

    clear_progress()
    if form == "table":
        print(as_text(result, "--all", everything, with_warnings=False))
    else:
        print(result.to_json() if form == "json" else as_csv(result.rows).rstrip("\n"))
    sys.stdout.flush()
    for message in briefly(result._found["warnings"]):
        log.warning("%s", message)
    if page:
        from dyadspark.storage.local import write_page

        log.info("Report: %s", write_page(page, result.to_html(history=history)))


def show_runs(runs: Sequence[BatchRun], form: Format) -> None:
    """As a table, one line for each. The reports, JSON and CSV have the figures."""
    from dyadspark.report.formats import as_csv
    from dyadspark.report.terminal import plain_table

    clear_progress()
    if form == "json":
        print(json.dumps({"runs": [_as_json(run) for run in runs]}, allow_nan=False, indent=2))
    elif form == "csv":
        print(as_csv([row for run in runs if run.result for row in run.result.rows]).rstrip("\n"))
    lines = [[run.experiment, run.run_date, *_outcome(run)] for run in runs]
    summary = plain_table(["experiment", "date", "outcome", "warnings", "goals"], lines, ["warnings"])
    if form == "table":
        print(summary)
    else:
        log.info("The runs:\n%s", summary)
    sys.stdout.flush()


def _as_json(run: BatchRun) -> dict[str, Any]:
    if run.result:
        return {"results": run.result.rows, "diagnostics": run.result.diagnostics}
    return {"experiment": run.experiment, "run_date": run.run_date, "job": str(run.file), "error": _explain(run.error)}


def _outcome(run: BatchRun) -> list[str]:
    from dyadspark.report.sentences import goal_changes, headline

    if not run.result:
        return [f"FAILED: {textwrap.shorten(_explain(run.error), 80)}", "", ""]
    found = run.result._found
    texts = [f"FAILED GATE {gate['gate']}" for gate in found["failed_gates"]]
    texts = texts or [headline(decision, found["monitor"]) for decision in found["decisions"]]
    goals = "; ".join(" ".join(goal) for goal in goal_changes(run.result))
    return ["; ".join(dict.fromkeys(texts)) or "done", str(len(found["warnings"])), goals]


def finish_runs(runs: Sequence[BatchRun]) -> None:
    """Logs each one's warnings and failures, and exits with the worst code."""
    from dyadspark.report.sentences import briefly

    codes = set()
    for run in runs:
        name = f"{run.experiment}, {run.run_date}: "
        if run.result:
            for message in briefly(run.result._found["warnings"]):
                log.warning("%s%s", name, message)
            codes.add(gate_code(run.result, name))
        else:
            log.error("%s%s", name, _explain(run.error))
            codes.add(_code(run.error))
    raise typer.Exit(min(codes - {0}, default=0))


def gate_code(result: Result, name: str = "") -> int:
    from dyadspark.inference.gates import describe_failure

    for failure in result._found["failed_gates"]:
        log.error("%s%s", name, describe_failure(failure))
    return GATE_FAILED if result._found["failed_gates"] else 0


@contextmanager
def command(quiet: bool) -> Iterator[None]:
    """Progress, no warnings from libraries, and each kind of failure as its exit code."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with submitted_stderr(), showing_progress(quiet):
            try:
                yield
            except (typer.Exit, BrokenPipeError):
                raise
            except Exception as error:
                log.error("%s", _explain(error))
                raise typer.Exit(_code(error)) from None


def _code(error: Exception | None) -> int:
    return BAD_INPUT if isinstance(error, InputError) else FAILED


def _explain(error: Exception | None) -> str:
    if isinstance(error, DyadsparkError):
        return redact(str(error))
    detail = "".join(traceback.format_exception(error)) if os.environ.get("DYADSPARK_SPARK_LOG") else repr(error)[:200]
    return redact(f"{detail}\n{str(error)[:1500]}\nSet DYADSPARK_SPARK_LOG=1 for the full log.")
