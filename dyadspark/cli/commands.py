"""The command line. Heavy imports wait inside the commands, so that help and job errors come at once."""

import atexit
import gc
import json
import re
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from dyadspark.cli.output import Format, command, finish_runs, show, show_run, show_runs, show_states
from dyadspark.cli.progress import clear_progress
from dyadspark.errors import InputError, check_choice
from dyadspark.job.batch import BatchRun, is_batch, load_batch
from dyadspark.job.load import load_job, locate_stored
from dyadspark.log import log
from dyadspark.redact import redact
from dyadspark.spec.diagnostics import Verdict
from dyadspark.spec.options import EngineChoice
from dyadspark.version import VERSION

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)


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
    EngineChoice, typer.Option(help="sail runs on one machine, without Java. Other accounts there can reach it.")
]
Everything = Annotated[bool, typer.Option("--all", help="Also print the timeline and the other read-outs.")]
Audience = Annotated[
    str | None,
    typer.Option(metavar="CONDITION", help="Aim the test at the users who meet this; true for all who are listed."),
]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show only warnings and errors on standard error.")]


def _checked_page(page: Path | None) -> Path | None:
    """Before the scan, so that it is not in vain."""
    if page:
        from dyadspark.storage.local import check_page

        with command(quiet=True):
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
    job_files: Annotated[list[Path], typer.Argument(metavar="JOB.yaml...", help="Job files, or a folder of them.")],
    output: Annotated[str | None, typer.Option(metavar="DIR", help="Where to store results and report.")] = None,
    date: Annotated[
        str | None,
        typer.Option(metavar="DAY[..DAY]", help="The run's date, or a range to backfill. Default: today, in UTC."),
    ] = None,
    overrides: Overrides = None,
    reruns: Annotated[bool, typer.Option("--rerun", help="Replace a final run, or one of another definition.")] = False,
    no_store: Annotated[bool, typer.Option("--no-store", help="Store and send nothing, as for a what-if run.")] = False,
    exit_on: Annotated[
        str | None, typer.Option(metavar="DECISION[,...]", help="Exit with 4 on such a decision, as in stop,invalid.")
    ] = None,
    form: FormatOption = "table",
    everything: Everything = False,
    page: Page = None,
    engine: EngineOption = "auto",
    quiet: Quiet = False,
) -> None:
    """Estimate the effect of launching to everyone."""
    with command(quiet):
        decisions = exit_on.split(",") if exit_on else []
        for decision in decisions:
            check_choice("--exit-on", decision, Verdict)
        if page and is_batch(job_files, date):
            raise InputError("--html takes one run. For a page of all, store them and use: dyadspark report --output")
        runs = load_batch(job_files, date, overrides or (), output, reruns, not no_store)
        if any(run.is_pending or run.place for run in runs):
            from dyadspark.job.run_batch import run_batch

            run_batch(engine, runs, page)
        if is_batch(job_files, date):
            show_runs(runs, form)
        else:
            show_run(runs[0], form, everything)
        finish_runs(runs, decisions, names_runs=is_batch(job_files, date))


@app.command()
def status(
    job_file: Annotated[Path | None, typer.Argument(metavar="[JOB.yaml]", help="Gives the name and output.")] = None,
    output: Annotated[str | None, typer.Option(metavar="DIR", help="The folder or URI with the results.")] = None,
    table: Annotated[str | None, typer.Option(metavar="NAME", help="The table with the results.")] = None,
    form: FormatOption = "table",
    engine: EngineOption = "auto",
    quiet: Quiet = True,
) -> None:
    """Show each experiment's state and latest decision. It scans nothing."""
    with command(quiet):
        stored = locate_stored(job_file, None, (), {"output": output, "table": table, "experiment": None})
        from dyadspark.job.reports import with_store
        from dyadspark.storage.states import current_states

        if not (states := with_store(engine, stored, partial(current_states, experiment=stored.experiment))):
            raise InputError("no run is stored there. Give the path or the table that was the jobs' output.")
        show_states(states, form)


@app.command()
def report(
    job_file: Annotated[Path | None, typer.Argument(metavar="[JOB.yaml]", help="Gives the name and output.")] = None,
    output: Annotated[str | None, typer.Option(metavar="DIR", help="The folder or URI with the results.")] = None,
    table: Annotated[str | None, typer.Option(metavar="NAME", help="The table with the results.")] = None,
    experiment: Annotated[str | None, typer.Option(metavar="NAME", help="Default: one page with them all.")] = None,
    date: Annotated[str | None, typer.Option(metavar="YYYY-MM-DD", help="Default: the latest run.")] = None,
    overrides: Overrides = None,
    form: FormatOption = "table",
    everything: Everything = False,
    page: Page = Path("report.html"),
    engine: EngineOption = "auto",
    quiet: Quiet = False,
) -> None:
    """Show stored results. That is one run's report, or a page with every experiment. It scans nothing."""
    with command(quiet):
        flags = {"output": output, "table": table, "experiment": experiment}
        stored = locate_stored(job_file, date, overrides or (), flags)
        from dyadspark.job.reports import read_stored, with_store, write_overview

        runs, states = with_store(engine, stored, partial(read_stored, stored=stored))
        if len(runs) == 1 and (stored.experiment or len({row["experiment"] for row in states}) == 1):
            show(runs[0][0], form, page if stored.experiment else None, runs[0][1], everything)
        else:
            show_runs([BatchRun(Path(), result.run_date, result=result) for result, _ in runs], form)
        if page and not stored.experiment:
            write_overview(page, stored, runs, states)


@app.command()
def demo(
    folder: Annotated[Path, typer.Option("--dir", help="Where to put its files.")] = Path("dyadspark-demo"),
    seed: Annotated[int, typer.Option(min=0, help="Seeds the users, their messages and their variants.")] = 0,
    engine: EngineOption = "auto",
    quiet: Quiet = False,
) -> None:
    """Make an experiment with a known effect, and analyse it."""
    with command(quiet):
        from dyadspark.cli.demo import compare_with_truth, write_demo
        from dyadspark.job.run_batch import run_batch

        truth = write_demo(folder, seed)
        run_batch(engine, runs := load_batch([folder / "job.yaml"], None, (), None))
        if runs[0].error:
            raise runs[0].error
        show_run(runs[0], "table", everything=True)
        if truth and runs[0].result:
            print("\n" + compare_with_truth(runs[0].result, truth))
        log.info("Edit %s, then: dyadspark run %s", folder / "job.yaml", folder / "job.yaml")


@app.command()
def check(
    job_file: JobFile,
    date: Date = None,
    overrides: Overrides = None,
    engine: EngineOption = "auto",
    quiet: Quiet = False,
) -> None:
    """Check a job and its inputs' columns, without scanning them."""
    with command(quiet):
        job = load_job(job_file, date, overrides or ())
        from dyadspark.job.run import check_job
        from dyadspark.job.session import on_job_engine

        verdict = "the job and its inputs' columns are valid"
        try:
            job.check_files()
            on_job_engine(engine, job, check_job)
        except InputError as error:
            if not (
                job.is_upcoming and re.search("does not exist|holds no data|is empty|no rows|NOT_FOUND", str(error))
            ):
                raise
            verdict = f"the job is valid, but an input is not there yet: {error}".rstrip(".")
        clear_progress()
        from dyadspark.report.terminal import plain_table

        resolved = [[key, redact(str(value)), str(file)] for key, value, file in job.document.resolved()]
        print(plain_table(["key", "value", "from"], resolved, ()), end="\n\n")
        upcoming = f" It is upcoming, with its first run on {job.schedule.first_day}." if job.is_upcoming else ""
        print(f"{job_file}: {redact(verdict)}.{upcoming}")


@app.command()
def aa(
    job_file: JobFile,
    repeats: Annotated[int, typer.Option(min=2, help="How many times to re-randomize.")] = 1000,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the re-randomization.")] = 0,
    audience: Audience = None,
    date: Date = None,
    overrides: Overrides = None,
    form: FormatOption = "table",
    page: Page = None,
    engine: EngineOption = "auto",
    quiet: Quiet = False,
) -> None:
    """Measure each read-out's false positives on your own data."""
    with command(quiet):
        job = load_job(job_file, date, overrides or (), command="aa")
        from dyadspark.job.run import plan_job
        from dyadspark.planning.aa import run_aa

        show(plan_job(engine, job, partial(run_aa, repeats=repeats, seed=seed, audience=audience)), form, page)


@app.command()
def power(
    job_file: JobFile,
    traffic: Annotated[
        str | None, typer.Option(metavar="0.1,0.5", help="Shares of all users, or of the audience, to enrol.")
    ] = None,
    days: Annotated[
        str | None, typer.Option(metavar="7,14,28", help="Lengths of the test. Default: the window's.")
    ] = None,
    mde: Annotated[float | None, typer.Option(help="A relative effect to detect: 0.02 is 2%.")] = None,
    chance: Annotated[float, typer.Option("--power", help="The chance of detecting it.")] = 0.8,
    audience: Audience = None,
    date: Date = None,
    overrides: Overrides = None,
    form: FormatOption = "table",
    page: Page = None,
    engine: EngineOption = "auto",
    quiet: Quiet = False,
) -> None:
    """Plan from history the traffic and days that a test needs."""
    with command(quiet):
        from dyadspark.planning.targets import check_targets, parse_numbers

        shares, lengths = parse_numbers(traffic, "--traffic", "0.05,0.1,0.5"), parse_numbers(days, "--days", "7,14,28")
        check_targets(shares, mde, chance, lengths)
        job = load_job(job_file, date, overrides or (), command="power")
        from dyadspark.job.run import plan_job
        from dyadspark.planning.power import run_power

        work = partial(run_power, traffic=shares, mde=mde, power=chance, days=lengths, audience=audience)
        show(plan_job(engine, job, work), form, page)


@app.command()
def cluster(
    job_file: JobFile,
    traffic: Annotated[float | None, typer.Option(help="The share of all users to enrol. Default: the job's.")] = None,
    output: Annotated[str | None, typer.Option(metavar="FILE", help="A .csv or .parquet file, or a URI.")] = None,
    table: Annotated[str | None, typer.Option(metavar="NAME", help="A table, in place of --output.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace what is there.")] = False,
    date: Date = None,
    overrides: Overrides = None,
    form: FormatOption = "table",
    engine: EngineOption = "auto",
    quiet: Quiet = False,
) -> None:
    """Group close partners, for narrower intervals. Users in a cluster then get their variant together."""
    with command(quiet):
        if output and table:
            raise InputError("give --output or --table, and not both.")
        place = f"output={json.dumps({'table': table} if table else None)}"  # the job's own is for results
        job = load_job(job_file, date, [*(overrides or ()), place], output, command="cluster")
        from dyadspark.job.run import cluster_job
        from dyadspark.job.session import on_job_engine
        from dyadspark.storage.clusters import ClusterFile

        file = ClusterFile(job.keys.output.path, table, overwrite) if job.keys.output else None
        show(on_job_engine(engine, job, partial(cluster_job, traffic=traffic, file=file)), form)


@app.command()
def study(
    name: Annotated[
        str,
        typer.Argument(
            help="bias, coverage, designs, perturbation, clusters, subsampling, spillover, star, exposure, "
            "audience, audience_logs, beyond_pair, matching, logs, roles, false_alarms, rollout, review, "
            "formulas or all."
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
    """Rerun one of the simulation studies."""
    with command(quiet=False):
        from dyadspark.studies.catalog import run_studies
        from dyadspark.studies.simulate import Settings

        for table in run_studies(name, Settings(repeats, seed, graph, logs or (), columns or ()), output):
            clear_progress()
            print(table)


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
