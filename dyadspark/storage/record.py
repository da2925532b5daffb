"""The stored format, and the order of writes that makes a rerun safe to kill.

A run adds its diagnostics, then its results in one step, reads both back, and only then removes what it replaces.
Each row names its run, so a reader takes the newest results of a date and the diagnostics that match them. What a
run replaces is the runs whose results were whole before it began, so two runs at once cannot remove each other.
"""

from __future__ import annotations

import json
import re
import secrets
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass
from datetime import datetime, timedelta, timezone
from typing import Protocol

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dyadspark.errors import DyadsparkError
from dyadspark.spec.results import COLUMNS, ResultData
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
    "total_effect",
    "total_effect_ci_lower",
    "total_effect_ci_upper",
    "withheld",
    "would_be",
    "fault",
)
MAX_HISTORY_ROWS = 2_000_000
KEYS = ["experiment", "run_date"]
# What is still unfinished after this long was left by a run that was killed.
LONGEST_SAVE = timedelta(days=1)
DATE = re.compile(r"\d{4}-\d\d-\d\d")
Day = tuple[str, str]  # an experiment and a run date
_ID_TIME = "%Y%m%dT%H%M%S%f"
_TYPES = {str: pa.string(), bool: pa.bool_(), float: pa.float64(), int: pa.int32()}
_STAMP = [("run_id", pa.string()), ("schema_version", pa.int32()), ("package_version", pa.string())]
_OF_A_RUN = (
    "experiment run_date treatment state decision cautions failed_gates error job_file notified withheld would_be fault"
)
SCHEMAS = {
    "results": pa.schema([*((name, _TYPES[kind]) for name, kind in COLUMNS.items()), *_STAMP]),
    "diagnostics": pa.schema([*((name, pa.string()) for name in (*KEYS, "diagnostics", "job")), *_STAMP]),
    # Each run that --rerun replaced, with its rows as JSON.
    "replaced": pa.schema([*((name, pa.string()) for name in (*KEYS, "results", "diagnostics", "job")), *_STAMP]),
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

    def dates(self, dataset: str, experiment: str | None) -> Mapping[str, Collection[str]]:
        """By experiment. It is empty where there is no such dataset."""

    def read(self, dataset: str, experiment: str | None, days: Collection[Day] | None = None) -> pd.DataFrame:
        """Only the rows of those `days`, where they are given."""

    def write_report(self, run: Run, page: str) -> str | None:
        """Returns where the page went."""


def new_run(experiment: str, run_date: str) -> Run:
    return Run(experiment, run_date, f"{datetime.now(timezone.utc):{_ID_TIME}}-{secrets.token_hex(4)}")


def time_of(run_id: str) -> datetime:
    return datetime.strptime(run_id.partition("-")[0], _ID_TIME).replace(tzinfo=timezone.utc)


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


def keep_replaced(store: Store, result: ResultData, experiment: str) -> None:
    run = new_run(experiment, result.run_date)
    parts = {"results": result.rows, "diagnostics": result.diagnostics, "job": result.job}
    row = {name: json.dumps(part) for name, part in parts.items()} | stamp_of(run)
    store.add("replaced", run, pa.Table.from_pylist([row], SCHEMAS["replaced"]))


def as_parquet(rows: pa.Table) -> bytes:
    """A file for a folder whose path has the keys."""
    content = pa.BufferOutputStream()
    pq.write_table(rows.drop_columns(KEYS), content)
    return content.getvalue().to_pybytes()
