"""Which runs one command asks for: job files or folders of them, for a date or a range. This needs no engine."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import product
from pathlib import Path

from dyadspark.errors import InputError
from dyadspark.job.document import read_document
from dyadspark.job.load import Job, load_job, read_date
from dyadspark.result import Result
from dyadspark.spec.window import read_clock

MAX_RUNS = 1_000


@dataclass
class BatchRun:
    """It ends with a result or an error."""

    file: Path
    run_date: str
    job: Job | None = None
    result: Result | None = None
    error: Exception | None = None

    @property
    def experiment(self) -> str:
        if self.result:
            return self.result.rows[0]["experiment"]
        return self.job.experiment if self.job else self.file.stem

    @property
    def is_pending(self) -> bool:
        return self.result is None and self.error is None


def is_batch(paths: Sequence[Path], dates: str | None) -> bool:
    return len(paths) > 1 or paths[0].is_dir() or ".." in (dates or "")


def load_batch(
    paths: Sequence[Path], dates: str | None, overrides: Sequence[str], output: str | None
) -> list[BatchRun]:
    """Each file's dates in rising order, so that a report has the runs before its own."""
    now = read_clock()
    files = list({file.resolve(): file for path in paths for file in _job_files(path, now)}.values())
    days = _days(dates, now)
    if len(files) * len(days) > MAX_RUNS:
        raise InputError(f"that makes {len(files) * len(days):,} runs, and the limit is {MAX_RUNS:,}. Split them.")
    runs = [BatchRun(file, day) for file, day in product(files, days)]
    places: dict[object, list[BatchRun]] = {}
    for run in runs:
        try:
            run.job = load_job(run.file, dates and run.run_date, overrides, output, now=now)
        except Exception as error:
            run.error = error
        if run.job and run.job.keys.output:
            places.setdefault((run.job.keys.output, run.experiment, run.run_date), []).append(run)
    for rivals in (own for own in places.values() if len(own) > 1):
        for run in rivals:
            run.error = InputError(
                f"{' and '.join(str(each.file) for each in rivals)} would replace each other's results, as they "
                f"have the same output and the same experiment, {run.experiment!r}. Give each a name of its own."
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
            document = read_document(file, now.date(), ())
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
