"""What a command prints, and the code that it exits with."""

from __future__ import annotations

import json
import sys
import textwrap
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import typer

from dyadspark.cli.progress import clear_progress, showing_progress
from dyadspark.cli.submitted_stderr import submitted_stderr
from dyadspark.errors import InputError, explain
from dyadspark.job.batch import BatchRun
from dyadspark.log import log
from dyadspark.report.formats import as_csv, printable
from dyadspark.result import Result
from dyadspark.spec.results import Row

if TYPE_CHECKING:
    import pandas as pd

FAILED, BAD_INPUT, GATE_FAILED, DECIDED = 1, 2, 3, 4
Format = Literal["table", "json", "csv"]


def show(
    result: Result,
    form: Format,
    page: Path | None = None,
    history: pd.DataFrame | None = None,
    everything: bool = False,
) -> None:
    from dyadspark.report.sentences import briefly
    from dyadspark.report.terminal import as_text

    clear_progress()
    if form == "table":
        print(as_text(result, "--all", everything, with_warnings=False))
    else:
        print(result.to_json() if form == "json" else as_csv(result.rows).rstrip("\n"))
    sys.stdout.flush()
    for message in briefly(result.findings["warnings"]):
        log.warning("%s", message)
    if page:
        from dyadspark.storage.local import write_page

        log.info("Report: %s", write_page(page, result.to_html(history=history)))


def show_run(run: BatchRun, form: Format, everything: bool) -> None:
    if run.result:
        show(run.result, form, everything=everything)
    elif not run.error and form != "csv":
        clear_progress()
        print(
            json.dumps(_as_json(run) | {"results": [], "diagnostics": {}})
            if form == "json"
            else f"{printable(run.experiment)}: {_outcome(run)[0]}"
        )


def show_runs(runs: Sequence[BatchRun], form: Format) -> None:
    """As a table, one line for each. The reports, JSON and CSV have the figures."""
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


def show_states(states: Sequence[Row], form: Format) -> None:
    from dyadspark.report.sentences import withholding
    from dyadspark.report.terminal import plain_table

    rows = [{name: value for name, value in row.items() if name != "notified"} for row in states]
    clear_progress()
    if form == "json":
        listed: list[Row] = [
            row | {key: row[key].split(",") if row[key] else [] for key in ("cautions", "failed_gates", "withheld")}
            for row in rows
        ]
        print(json.dumps({"experiments": listed}, allow_nan=False, indent=2))
    elif form == "csv":
        print(as_csv(rows).rstrip("\n"))
    else:
        names = [
            "experiment",
            "run_date",
            "last_ran",
            "state",
            "treatment",
            "decision",
            "cautions",
            "failed_gates",
            "error",
        ]
        withheld = [row for row in rows if row["would_be"]]
        for row in withheld:
            print(printable(f"{row['experiment']}: {withholding(row['treatment'], row['would_be'])}. {row['fault']}"))
        print(
            ("\n" if withheld else "")
            + plain_table(names, [[textwrap.shorten(row[name] or "", 100) for name in names] for row in rows], ())
        )


def _as_json(run: BatchRun) -> dict[str, Any]:
    found: dict[str, Any] = {"experiment": run.experiment, "run_date": run.run_date, "state": run.state}
    found |= {"results": run.result.rows, "diagnostics": run.result.diagnostics} if run.result else {}
    return found | ({"job": str(run.file), "error": explain(run.error)} if run.error else {})


def _outcome(run: BatchRun) -> list[str]:
    from dyadspark.report.sentences import goal_changes, headline

    if run.error:
        return [f"FAILED: {textwrap.shorten(explain(run.error), 80)}", "", ""]
    if not run.result:
        return [f"upcoming, with its first run on {run.job and run.job.schedule.first_day}", "", ""]
    found = run.result.findings
    texts = [f"FAILED GATE {gate['gate']}" for gate in found["failed_gates"]]
    texts = texts or [headline(decision, found["monitor"]) for decision in found["decisions"]]
    goals = "; ".join(" ".join(goal) for goal in goal_changes(run.result))
    outcome = ("; ".join(dict.fromkeys(texts)) or "done") + (" (ended)" if run.state == "ended" else "")
    return [outcome, str(len(found["warnings"])), goals]


def finish_runs(runs: Sequence[BatchRun], decisions: Collection[str], names_runs: bool) -> None:
    """Logs each one's failures, and exits with the worst code. A job that had ended before adds none."""
    from dyadspark.inference.faults import describe_failure
    from dyadspark.report.sentences import briefly

    codes = set()
    for run in runs:
        name = f"{run.experiment}, {run.run_date}: " if names_runs else ""
        if run.result and names_runs:
            news = [
                w for w in run.result.findings["warnings"] if not run.is_left_alone or w["code"] == "definition_changed"
            ]
            for message in briefly(news):
                log.warning("%s%s", name, message)
        if run.result and (run.is_unfinished or not run.is_left_alone):
            for failure in run.result.findings["failed_gates"]:
                log.error("%s%s", name, describe_failure(failure))
                codes.add(GATE_FAILED)
            codes |= {DECIDED for each in run.result.decisions if each["decision"] in decisions}
        if run.error:
            log.error("%s%s", name, explain(run.error))
            codes.add(_code(run.error))
    raise typer.Exit(min(codes, default=0))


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
                log.error("%s", explain(error))
                raise typer.Exit(_code(error)) from None


def _code(error: Exception | None) -> int:
    return BAD_INPUT if isinstance(error, InputError) else FAILED
