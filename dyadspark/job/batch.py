"""Which runs one command asks for: job files or folders of them, for a date or a range. This needs no engine."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import product
from pathlib import Path

from dyadspark.errors import InputError
from dyadspark.inputs.paths import locate
from dyadspark.job.document import read_document
from dyadspark.job.keys import Output
from dyadspark.job.load import Job, Stored, load_job, locate_stored, read_date
from dyadspark.result import Result
from dyadspark.spec.window import read_clock

MAX_RUNS = 1_000


@dataclass
class BatchRun:
    """It ends with a result, an error or both, unless the job is upcoming."""

    file: Path
    run_date: str
    job: Job | None = None
    result: Result | None = None
    error: Exception | None = None
    place: Stored | None = None  # where its state goes. Even a faulty job may have one
    is_scheduled: bool = False  # it was found in a folder, so it is left alone once it has ended
    reruns: bool = False  # it may replace any stored run
    starts_afresh: bool = False  # whatever earlier runs decided
    is_left_alone: bool = False  # so its result is the stored one
    is_unfinished: bool = False  # that stored run was cut off before its report, its message or its state
    is_what_if: bool = False  # it stores and sends nothing, as it would replace what must stay
    keeps_ended: bool = False  # its error is no reason to hide the final decision
    is_consulted: bool = False
    is_backfill: bool = False  # the command also has a later date
    has_overrides: bool = False
    is_recorded: bool = False
    report: str | None = None
    seconds: float = 0

    @property
    def experiment(self) -> str:
        if self.result:
            return self.result.rows[0]["experiment"]
        return self.job.experiment if self.job else (self.place and self.place.experiment) or self.file.stem

    @property
    def is_pending(self) -> bool:
        return self.result is None and self.error is None and not (self.job and self.job.is_upcoming)

    @property
    def state(self) -> str:
        if self.error or not self.result:
            return "failed" if self.error else "upcoming"
        from dyadspark.storage.states import has_ended

        return "ended" if has_ended(self.result) else "running"


def is_batch(paths: Sequence[Path], dates: str | None) -> bool:
    return len(paths) > 1 or paths[0].is_dir() or ".." in (dates or "")


def load_batch(
    paths: Sequence[Path],
    dates: str | None,
    overrides: Sequence[str],
    output: str | None,
    reruns: bool = False,
    stores: bool = True,
) -> list[BatchRun]:
    """Each file's dates in rising order, so that a report has the runs before its own."""
    now, named = read_clock(), {path.resolve() for path in paths}
    files = list({file.resolve(): file for path in paths for file in _job_files(path, now)}.values())
    days = _days(dates, now)
    if len(files) * len(days) > MAX_RUNS:
        raise InputError(f"that makes {len(files) * len(days):,} runs, and the limit is {MAX_RUNS:,}. Split them.")
    runs = [
        BatchRun(file, day, is_backfill=day != days[-1], has_overrides=bool(overrides))
        for file, day in product(files, days)
    ]
    if not stores:
        overrides, output = [*overrides, "output=", "notify="], None
    places: dict[object, list[BatchRun]] = {}
    for run in runs:
        run.is_scheduled = is_scheduled = run.file.resolve() not in named
        run.reruns = reruns
        run.starts_afresh = reruns and run.run_date == days[0]
        with suppress(InputError):  # it stores nothing, or is too faulty to tell
            run.place = locate_stored(
                run.file, run.run_date, overrides, {"output": output, "table": None, "experiment": None}
            )
        try:
            run.job = load_job(run.file, dates and run.run_date, overrides, output, now=now, is_scheduled=is_scheduled)
        except Exception as error:
            run.error = error
            if run.has_overrides:  # a slip in a what-if run is no failure of the job
                with suppress(Exception):
                    load_job(run.file, dates and run.run_date, (), output, now=now, is_scheduled=is_scheduled)
                    run.is_what_if = True
        if run.job and run.job.keys.output:
            places.setdefault((run.job.keys.output, run.experiment, run.run_date), []).append(run)
    # A file that cannot be read at all has its failure stored, and told, as its neighbours' are.
    flagged = Stored(Output(path=locate(output, Path.cwd())), None, None, {}) if output else None
    nearby = next((run.place for run in runs if run.place), flagged)
    for run in runs:
        if run.error and not run.place and nearby and run.file.is_file():
            run.place = replace(nearby, experiment=None)
    for rivals in (own for own in places.values() if len(own) > 1):
        for run in rivals:
            run.job, run.error = (
                None,
                InputError(
                    f"{' and '.join(str(each.file) for each in rivals)} would replace each other's results, as they "
                    f"have the same output and the same experiment, {run.experiment!r}. Give each a name of its own."
                ),
            )
    return runs


def _job_files(path: Path, now: datetime) -> list[Path]:
    """In a folder, a file that another extends is no job unless it names an experiment."""
    if not path.is_dir():
        return [path]
    files = sorted(f for f in path.iterdir() if f.suffix in (".yaml", ".yml") and not f.name.startswith(("_", ".")))
    extended, named = set[Path](), set[Path]()
    for file in files:
        with suppress(InputError):  # its run will report that
            document = read_document(file, now.date(), (), only=["experiment"])
            extended |= {parent.resolve() for parent in document.extended}
            named |= {file} if document.keys.get("experiment") else set()
    if not (jobs := [file for file in files if file in named or file.resolve() not in extended]):
        raise InputError(f"{path} has no job file. Their names end in .yaml or .yml, and subfolders are not searched.")
    return jobs


def _days(dates: str | None, now: datetime) -> list[str]:
    start, is_range, end = (dates or "").partition("..")
    first, last = (read_date(start, now), read_date(end, now)) if is_range else [read_date(dates, now)] * 2
    if last < first:
        raise InputError(f"--date is {dates!r}; write the earlier date first.")
    return [(first + timedelta(days=offset)).isoformat() for offset in range((last - first).days + 1)]
