"""The stored format, and the order of writes that makes a rerun safe to kill.

A run adds its diagnostics, then its results in one step, and only then removes what it replaces. Each
row names its run, so a reader takes the newest results of a date and the diagnostics that match them.
What it replaces is what was there before it began, so two runs at once cannot remove each other.
"""

from __future__ import annotations

import json
import re
import secrets
from dataclasses import dataclass
from datetime import datetime, timezone
from typing import Any, Protocol

import pandas as pd
import pyarrow as pa

from dyadspark.errors import InputError
from dyadspark.spec.results import COLUMNS, ResultData
from dyadspark.version import VERSION

SCHEMA_VERSION = 1
MAX_HISTORY_ROWS = 2_000_000
KEYS = ["experiment", "run_date"]
_TYPES = {str: pa.string(), bool: pa.bool_(), float: pa.float64()}
_STAMP = [("run_id", pa.string()), ("schema_version", pa.int32()), ("package_version", pa.string())]
SCHEMAS = {
    "results": pa.schema([*((name, _TYPES[kind]) for name, kind in COLUMNS.items()), *_STAMP]),
    "diagnostics": pa.schema([*((name, pa.string()) for name in (*KEYS, "diagnostics", "job")), *_STAMP]),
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


class Store(Protocol):
    def check(self) -> None:
        """Fails before the scan if a write would fail after it, where that can be known."""

    def earlier(self, dataset: str, run: Run) -> list[Any]:
        """What is stored for the run's experiment and date, in the form that `remove` takes."""

    def add(self, dataset: str, run: Run, rows: pa.Table) -> None: ...

    def remove(self, dataset: str, earlier: list[Any]) -> None: ...

    def read(self, dataset: str, experiment: str | None) -> pd.DataFrame: ...

    def write_report(self, run: Run, page: str) -> str | None:
        """Returns where the page went."""


def save(store: Store, result: ResultData, experiment: str, run_date: str) -> Run:
    run_id = f"{datetime.now(timezone.utc):%Y%m%dT%H%M%S%f}-{secrets.token_hex(4)}"
    run = Run(experiment, run_date, run_id)
    stamp = {"run_id": run_id, "schema_version": SCHEMA_VERSION, "package_version": VERSION}
    stamp |= {"experiment": experiment, "run_date": run_date}
    details = {"diagnostics": json.dumps(result.diagnostics, allow_nan=False), "job": json.dumps(result._job)}
    earlier = {dataset: store.earlier(dataset, run) for dataset in ("results", "diagnostics")}
    for dataset, rows in (("diagnostics", [details]), ("results", result.rows)):
        store.add(dataset, run, pa.Table.from_pylist([row | stamp for row in rows], SCHEMAS[dataset]))
    for dataset, replaced in earlier.items():
        store.remove(dataset, replaced)
    return run


def current_results(store: Store, experiment: str | None) -> pd.DataFrame:
    rows = store.read("results", experiment)
    if len(rows) > MAX_HISTORY_ROWS:
        raise InputError(f"the history has over {MAX_HISTORY_ROWS:,} rows. Name one experiment.")
    if (rows["schema_version"] > SCHEMA_VERSION).any():
        raise InputError("these results were stored by a newer dyadspark. Upgrade it to read them.")
    newest = rows["run_id"] == rows.groupby(KEYS)["run_id"].transform("max")
    return rows[newest].sort_values(KEYS, kind="stable").reset_index(drop=True)[SCHEMAS["results"].names]


def current_diagnostics(store: Store, experiment: str | None) -> pd.DataFrame:
    rows = store.read("diagnostics", experiment)
    rows = rows[rows["run_id"].isin(current_results(store, experiment)["run_id"])]
    rows = rows.assign(**{name: rows[name].map(json.loads) for name in ("diagnostics", "job")})
    return rows.sort_values(KEYS).reset_index(drop=True)[SCHEMAS["diagnostics"].names]
