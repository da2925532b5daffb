"""The stored format, and the order of writes that makes a rerun safe to kill.

A run adds its diagnostics, then its results in one step, reads both back, and only then removes what it replaces.
Each row names its run, so a reader takes the newest results of a date and the diagnostics that match them. What a
run replaces is the runs whose results were whole before it began, so two runs at once cannot remove each other.
"""

from __future__ import annotations

import json
import re
import secrets
from collections.abc import Collection
from contextlib import suppress
from dataclasses import asdict, dataclass
from datetime import datetime, timedelta, timezone
from typing import Protocol

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dyadspark.errors import DyadsparkError, InputError, examples
from dyadspark.log import log
from dyadspark.spec.results import COLUMNS, PANDAS_TYPES, ResultData, plain_rows
from dyadspark.version import VERSION

SCHEMA_VERSION = 5
# By formats 2, 3 and 5. They are null in the rows of an earlier one.
ADDED_COLUMNS = (
    "part",
    "look",
    "looks",
    "look_alpha",
    "level",
    "period",
    "period_start",
    "definition",
    "withheld",
    "would_be",
    "fault",
)
MAX_HISTORY_ROWS = 2_000_000
KEYS = ["experiment", "run_date"]
# What is still unfinished after this long was left by a run that was killed.
LONGEST_SAVE = timedelta(days=1)
_ID_TIME = "%Y%m%dT%H%M%S%f"
_TYPES = {str: pa.string(), bool: pa.bool_(), float: pa.float64(), int: pa.int32()}
_STAMP = [("run_id", pa.string()), ("schema_version", pa.int32()), ("package_version", pa.string())]
_OF_A_RUN = (
    "experiment run_date treatment state decision cautions failed_gates error job_file notified withheld would_be fault"
)
SCHEMAS = {
    "results": pa.schema([*((name, _TYPES[kind]) for name, kind in COLUMNS.items()), *_STAMP]),
    "diagnostics": pa.schema([*((name, pa.string()) for name in (*KEYS, "diagnostics", "job")), *_STAMP]),
    "runs": pa.schema(
        [*((name, pa.string()) for name in _OF_A_RUN.split()), ("duration_seconds", pa.float64()), *_STAMP]
    ),
}


@dataclass(frozen=True)
class Run:
    experiment: str
    run_date: str
    run_id: str

    @property
    def folder(self) -> str:
        """Hive's partition path. Escaping leaves the name no way out of its folder."""
        name = re.sub(r"[^\w.\-\x80-\U0010ffff]", lambda match: f"%{ord(match[0]):02X}", self.experiment)
        return f"experiment={name}/run_date={self.run_date}"

    @property
    def report(self) -> str:
        return f"reports/{self.folder}/report.html"


class Store(Protocol):
    def check(self) -> None:
        """Fails before the scan if a write would fail after it, where that can be known."""

    def row_counts(self, dataset: str, run: Run) -> dict[str, int]:
        """By run id, the rows that a reader now finds for the run's experiment and date."""

    def add(self, dataset: str, run: Run, rows: pa.Table) -> None:
        """Writes in a place that no other run uses. The rows appear all at once."""

    def remove(self, dataset: str, run: Run, run_ids: Collection[str]) -> None: ...

    def has(self, dataset: str) -> bool: ...

    def read(self, dataset: str, experiment: str | None) -> pd.DataFrame: ...

    def write_report(self, run: Run, page: str) -> str | None:
        """Returns where the page went."""


def new_run(experiment: str, run_date: str) -> Run:
    return Run(experiment, run_date, f"{datetime.now(timezone.utc):{_ID_TIME}}-{secrets.token_hex(4)}")


def stamp_of(run: Run) -> dict[str, object]:
    return asdict(run) | {"schema_version": SCHEMA_VERSION, "package_version": VERSION}


def save(store: Store, result: ResultData, experiment: str, run_date: str) -> Run:
    run, now = new_run(experiment, run_date), datetime.now(timezone.utc)
    run_id, stamp = run.run_id, stamp_of(run)
    details = {"diagnostics": json.dumps(result.diagnostics, allow_nan=False), "job": json.dumps(result.job)}
    earlier = set(store.row_counts("results", run))
    found = {}
    for dataset, rows in (("diagnostics", [details]), ("results", result.rows)):
        store.add(dataset, run, pa.Table.from_pylist([row | stamp for row in rows], SCHEMAS[dataset]))
        counts = found[dataset] = store.row_counts(dataset, run)
        overtaken = dataset == "results" and run_id not in counts and counts.keys() - earlier
        if counts.get(run_id) != len(rows) and not overtaken:
            store.remove(dataset, run, [run_id])
            raise DyadsparkError(
                f"{len(rows):,} rows of {dataset} were written, but {counts.get(run_id, 0):,} read back. "
                "Earlier runs were left as they are. Check the output, and run the job again."
            )
    long_ago = f"{now - LONGEST_SAVE:{_ID_TIME}}"
    abandoned = {other for other in found["diagnostics"].keys() - found["results"].keys() if other < long_ago}
    store.remove("results", run, earlier)
    store.remove("diagnostics", run, earlier | abandoned)
    return run


def as_parquet(rows: pa.Table) -> bytes:
    """A file for a folder whose path has the keys."""
    content = pa.BufferOutputStream()
    pq.write_table(rows.drop_columns(KEYS), content)
    return content.getvalue().to_pybytes()


def current_results(store: Store, experiment: str | None) -> pd.DataFrame:
    return current_rows(store, "results", experiment).astype(PANDAS_TYPES)


def current_rows(store: Store, dataset: str, experiment: str | None) -> pd.DataFrame:
    rows = store.read(dataset, experiment)
    if len(rows) > MAX_HISTORY_ROWS:
        raise InputError(f"the history has over {MAX_HISTORY_ROWS:,} rows. Name one experiment.")
    if (rows["schema_version"] > SCHEMA_VERSION).any():
        raise InputError("these results were stored by a newer dyadspark. Upgrade it to read them.")
    newest = rows["run_id"] == rows.groupby(KEYS)["run_id"].transform("max")
    return rows[newest].sort_values(KEYS, kind="stable").reset_index(drop=True)[SCHEMAS[dataset].names]


def current_diagnostics(store: Store, experiment: str | None) -> pd.DataFrame:
    for _ in range(3):  # a rerun may finish between the two reads
        current = set(current_results(store, experiment)["run_id"])
        rows = store.read("diagnostics", experiment)
        rows = rows[rows["run_id"].isin(current)]
        if len(rows) >= len(current):
            break
    rows = rows.assign(**{name: rows[name].map(json.loads) for name in ("diagnostics", "job")})
    return rows.sort_values(KEYS).reset_index(drop=True)[SCHEMAS["diagnostics"].names]


def stored_runs(store: Store, experiment: str | None, run_date: str | None) -> list[tuple[ResultData, pd.DataFrame]]:
    """For each experiment, its latest run whole, and the rows of all its runs.

    With a date, one experiment must have a run of that day, and of several each gives its latest by then.
    """
    history = current_results(store, experiment)
    if history.empty:
        others = examples(sorted(set(current_results(store, None)["experiment"]))) or "none"
        raise InputError(f"no results{f' of {experiment!r}' if experiment else ''} are stored there. It has: {others}.")
    dates, is_one = sorted(set(history["run_date"]), reverse=True), history["experiment"].nunique() == 1
    if run_date and (run_date not in dates if is_one else run_date < dates[-1]):
        raise InputError(f"there is no stored run of {run_date}. The latest dates are {examples(dates)}.")
    details, runs = store.read("diagnostics", experiment).drop_duplicates("run_id").set_index("run_id"), []
    for name, own in history[history["run_date"] <= (run_date or dates[0])].groupby("experiment"):
        rows = own[own["run_date"] == (day := own["run_date"].max())]
        if (run_id := rows["run_id"].iloc[0]) in details.index:
            found = [json.loads(details.at[run_id, column]) for column in ("diagnostics", "job")]
            runs.append((ResultData(plain_rows(rows), *found), own))
            continue
        lost = f"the run of {name!r} on {day} has lost its diagnostics. Run the job for that date again."
        if is_one:
            raise InputError(lost)
        log.warning("It is left out: %s", lost)
    return runs


def last_run(store: Store, experiment: str, run_date: str | None = None) -> ResultData | None:
    """The latest that is stored whole, by that date if one is given."""
    history = current_results(store, experiment) if store.has("results") else None
    dates = [day for day in (() if history is None else history["run_date"]) if day <= (run_date or day)]
    with suppress(InputError):  # it has lost its diagnostics
        return stored_runs(store, experiment, max(dates))[0][0] if dates else None
    return None
