"""The command line. Heavy imports wait inside the commands, so that help and job errors come at once."""

import atexit
import gc
import os
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from dyadspark.cli.progress import clear_progress, showing_progress
from dyadspark.cli.submitted_stderr import submitted_stderr
from dyadspark.errors import DyadsparkError, InputError
from dyadspark.job.load import load_job, locate_stored
from dyadspark.log import log
from dyadspark.result import Result
from dyadspark.spec.options import EngineChoice
from dyadspark.version import VERSION

if TYPE_CHECKING:
    import pandas as pd

FAILED, BAD_INPUT, GATE_FAILED = 1, 2, 3

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)


Format = Literal["table", "json", "csv"]
JobFile = Annotated[Path, typer.Argument(metavar="JOB.yaml", help="The job file.")]
Date = Annotated[
    str | None,
    typer.Option(metavar="YYYY-MM-DD", help="Fills ${date} and names the run. Default: today, in UTC."),
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY.PATH=VALUE", help="Overrides a key; may be repeated."),
]
FormatOption = Annotated[Format, typer.Option("--format", help="How to print the result.")]
EngineOption = Annotated[
    EngineChoice, typer.Option(help="sail runs on one machine, without Java; auto takes it where it can.")
]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show only warnings and errors on standard error.")]


def _checked_page(page: Path | None) -> Path | None:
    """Before the scan, so that it is not in vain."""
    if page:
        from dyadspark.storage.local import check_page

        with _command(quiet=True):
            check_page(page)
    return page


Page = Annotated[
    Path | None, typer.Option("--html", metavar="FILE", callback=_checked_page, help="Write the report to this file.")
]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"dyadspark {VERSION}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Analyses A/B tests whose outcomes happen between two users. Start with: dyadspark demo"""


@app.command()
def run(
    job_file: JobFile,
    output: Annotated[str | None, typer.Option(metavar="DIR", help="Where to store results and report.")] = None,
    date: Date = None,
    overrides: Overrides = None,
    form: FormatOption = "table",
    page: Page = None,
    engine: EngineOption = "auto",
    quiet: Quiet = False,
) -> None:
    """Estimate the effect of launching to everyone."""
    with _command(quiet):
        job = load_job(job_file, date, overrides or (), output)
        from dyadspark.job.run import run_job
        from dyadspark.job.session import on_job_engine

        result = on_job_engine(engine, job, partial(run_job, page=page))
        _show(result, form)
        for failure in result.diagnostics["failed_gates"]:
            log.error("The gate %s failed. %s", failure["gate"], failure["message"])
        if result.diagnostics["failed_gates"]:
            raise typer.Exit(GATE_FAILED)


@app.command()
def report(
    job_file: Annotated[Path | None, typer.Argument(metavar="[JOB.yaml]", help="Gives the name and output.")] = None,
    output: Annotated[str | None, typer.Option(metavar="DIR", help="The folder or URI with the results.")] = None,
    table: Annotated[str | None, typer.Option(metavar="NAME", help="The table with the results.")] = None,
    experiment: Annotated[str | None, typer.Option(metavar="NAME", help="Where several are stored.")] = None,
    date: Annotated[str | None, typer.Option(metavar="YYYY-MM-DD", help="Default: the latest run.")] = None,
    overrides: Overrides = None,
    form: FormatOption = "table",
    page: Page = Path("report.html"),
    quiet: Quiet = False,
) -> None:
    """Show a stored run and write its report, with no scan."""
    with _command(quiet):
        flags = {"output": output, "table": table, "experiment": experiment}
        stored = locate_stored(job_file, date, overrides or (), flags)
        from dyadspark.job.reports import read_stored

        result, history = read_stored(stored)
        _show(result, form, page, history)


@app.command()
def demo(
    folder: Annotated[Path, typer.Option("--dir", help="Where to put its files.")] = Path("dyadspark-demo"),
    seed: Annotated[int, typer.Option(min=0, help="Seeds the users, their messages and their variants.")] = 0,
    engine: EngineOption = "auto",
) -> None:
    """Make an experiment with a known effect, and analyse it."""
    with _command(quiet=False):
        from dyadspark.cli.demo import compare_with_truth, write_demo
        from dyadspark.job.run import run_job
        from dyadspark.job.session import on_job_engine

        truth = write_demo(folder, seed)
        job = load_job(folder / "job.yaml")
        result = on_job_engine(engine, job, run_job)
        _show(result, "table")
        if truth:
            print("\n" + compare_with_truth(result, truth))
        log.info("Edit %s, then: dyadspark run %s", folder / "job.yaml", folder / "job.yaml")


@app.command()
def check(job_file: JobFile, date: Date = None, overrides: Overrides = None, engine: EngineOption = "auto") -> None:
    """Check a job and its inputs' columns, without scanning them."""
    with _command(quiet=False):
        job = load_job(job_file, date, overrides or ())
        from dyadspark.job.run import check_job
        from dyadspark.job.session import on_job_engine

        on_job_engine(engine, job, check_job)
        clear_progress()
        print(f"{job_file}: the job and its inputs' columns are valid.")


@app.command()
def aa(
    job_file: JobFile,
    repeats: Annotated[int, typer.Option(min=2, help="How many times to re-randomize.")] = 1000,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the re-randomization.")] = 0,
    date: Date = None,
    overrides: Overrides = None,
    form: FormatOption = "table",
    page: Page = None,
    engine: EngineOption = "auto",
    quiet: Quiet = False,
) -> None:
    """Measure each read-out's false positives on your own data."""
    with _command(quiet):
        job = load_job(job_file, date, overrides or (), command="aa")
        from dyadspark.job.run import plan_job
        from dyadspark.planning.aa import run_aa

        _show(plan_job(engine, job, partial(run_aa, repeats=repeats, seed=seed)), form, page)


@app.command()
def power(
    job_file: JobFile,
    traffic: Annotated[str | None, typer.Option(metavar="0.1,0.5", help="Shares of all users to enrol.")] = None,
    mde: Annotated[float | None, typer.Option(help="A relative effect to detect: 0.02 is 2%.")] = None,
    chance: Annotated[float, typer.Option("--power", help="The chance of detecting it.")] = 0.8,
    date: Date = None,
    overrides: Overrides = None,
    form: FormatOption = "table",
    page: Page = None,
    engine: EngineOption = "auto",
    quiet: Quiet = False,
) -> None:
    """Plan from history how much traffic a test needs."""
    with _command(quiet):
        from dyadspark.planning.targets import check_targets, parse_shares

        shares = None if traffic is None else parse_shares(traffic)
        check_targets(shares, mde, chance)
        job = load_job(job_file, date, overrides or (), command="power")
        from dyadspark.job.run import plan_job
        from dyadspark.planning.power import run_power

        _show(plan_job(engine, job, partial(run_power, traffic=shares, mde=mde, power=chance)), form, page)


@app.command()
def study(
    name: Annotated[
        str,
        typer.Argument(
            help="bias, coverage, designs, perturbation, clusters, subsampling, spillover, star, exposure, "
            "beyond_pair, logs, roles, false_alarms or all."
        ),
    ],
    output: Annotated[Path, typer.Option(metavar="DIR", help="Where to write tables and figures.")] = Path("studies"),
    graph: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Matrix Market or an edge list, for designs and perturbation."),
    ] = None,
    logs: Annotated[
        list[Path] | None,
        typer.Option("--log", metavar="FILE", help="An interaction log; may be repeated."),
    ] = None,
    columns: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B[,TIME]", help="Each log's columns, by name or by number. Default: 1,2."),
    ] = None,
    repeats: Annotated[int | None, typer.Option(min=2, help="Default: the paper's, 500 or 1,000.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Seeds graphs, outcomes and assignments.")] = 0,
) -> None:
    """Rerun one of the paper's simulation studies."""
    with _command(quiet=False):
        from dyadspark.studies.catalog import run_studies
        from dyadspark.studies.simulate import Settings

        for table in run_studies(name, Settings(repeats, seed, graph, logs or (), columns or ()), output):
            clear_progress()
            print(table)


def _show(result: Result, form: Format, page: Path | None = None, history: "pd.DataFrame | None" = None) -> None:
    from dyadspark.report.formats import as_csv
    from dyadspark.report.terminal import as_text

    clear_progress()
    if form == "table":
        print(as_text(result, with_warnings=False))
    else:
        print(result.to_json() if form == "json" else as_csv(result.rows).rstrip("\n"))
    sys.stdout.flush()
    for warning in result.diagnostics["warnings"]:
        log.warning("%s", warning["message"])
    if page:
        from dyadspark.storage.local import write_page

        log.info("Report: %s", write_page(page, result.to_html(history=history)))


@contextmanager
def _command(quiet: bool) -> Iterator[None]:
    """Progress, no warnings from libraries, and each kind of failure as its exit code."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with submitted_stderr(), showing_progress(quiet):
            try:
                yield
            except DyadsparkError as error:
                log.error("%s", error)
                raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else FAILED) from None
            except (typer.Exit, BrokenPipeError):
                raise
            except Exception as error:
                detail = traceback.format_exc() if os.environ.get("DYADSPARK_SPARK_LOG") else repr(error)[:200]
                log.error("%s\n%s\nSet DYADSPARK_SPARK_LOG=1 for the full log.", detail, str(error)[:1500])
                raise typer.Exit(FAILED) from None


def main(arguments: Sequence[str] | None = None) -> None:
    # Searching the libraries' objects for garbage, as they load and at the exit, takes a quarter of a small job.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(args=arguments, prog_name="dyadspark")
    except SystemExit as stop:
        if stop.code:  # Databricks takes any SystemExit for a failure, even that of code 0
            raise
