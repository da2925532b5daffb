"""Finding stored runs. What a day's run or `status` reads does not grow with the history."""

from __future__ import annotations

import json
from collections.abc import Collection

import pandas as pd

from dyadspark.errors import InputError
from dyadspark.log import log
from dyadspark.spec.results import PANDAS_TYPES, ResultData, plain_rows
from dyadspark.storage.record import DATE, KEYS, MAX_HISTORY_ROWS, SCHEMA_VERSION, SCHEMAS, Day, Store

CHARTED_RUNS = 60


def run_dates(store: Store, dataset: str, experiment: str | None, by: str | None = None) -> dict[str, list[str]]:
    """Each experiment's, in rising order, and none after `by`."""
    found = {
        name: sorted(day for day in days if DATE.fullmatch(day) and day <= (by or day))
        for name, days in store.dates(dataset, experiment).items()
    }
    return {name: days for name, days in found.items() if days}


def current_rows(
    store: Store, dataset: str, experiment: str | None, days: Collection[Day] | None = None
) -> pd.DataFrame:
    """Those of each date's newest run."""
    rows = _checked(store.read(dataset, experiment, days))
    newest = rows["run_id"] == rows.groupby(KEYS)["run_id"].transform("max")
    return rows[newest].sort_values(KEYS, kind="stable").reset_index(drop=True)[SCHEMAS[dataset].names]


def _checked(rows: pd.DataFrame) -> pd.DataFrame:
    if len(rows) > MAX_HISTORY_ROWS:
        raise InputError(f"the history has over {MAX_HISTORY_ROWS:,} rows. Name one experiment, or read it with Spark.")
    if (rows["schema_version"] > SCHEMA_VERSION).any():
        raise InputError("these results were stored by a newer dyadspark. Upgrade it to read them.")
    return rows[rows["run_date"].astype(str).str.fullmatch(DATE.pattern).astype(bool)]


def current_results(store: Store, experiment: str | None, days: Collection[Day] | None = None) -> pd.DataFrame:
    return current_rows(store, "results", experiment, days).astype(PANDAS_TYPES)


def current_diagnostics(store: Store, experiment: str | None) -> pd.DataFrame:
    for _ in range(3):  # a rerun may finish between the two reads
        current = set(current_results(store, experiment)["run_id"])
        rows = store.read("diagnostics", experiment).drop_duplicates("run_id")
        rows = rows[rows["run_id"].isin(current)]
        if len(rows) >= len(current):
            break
    return _parsed(rows, "diagnostics")


def replaced_runs(store: Store, experiment: str | None) -> pd.DataFrame:
    found = _checked(store.read("replaced", experiment)) if store.dates("replaced", experiment) else None
    return _parsed(SCHEMAS["replaced"].empty_table().to_pandas() if found is None else found, "replaced")


def _parsed(rows: pd.DataFrame, dataset: str) -> pd.DataFrame:
    rows = rows.assign(
        **{name: rows[name].map(json.loads) for name in ("results", "diagnostics", "job") if name in rows}
    )
    return rows.sort_values([*KEYS, "run_id"]).reset_index(drop=True)[SCHEMAS[dataset].names]


def latest_rows(store: Store, dataset: str, experiment: str | None, dates: dict[str, list[str]]) -> list[pd.DataFrame]:
    """For each experiment, those of the last of its `dates` that can be read."""
    found, left = [], {name: list(days) for name, days in dates.items()}
    while left := {name: days for name, days in left.items() if days}:
        rows = current_rows(store, dataset, experiment, [(name, days.pop()) for name, days in left.items()])
        for name, own in rows.groupby("experiment"):
            found.append(own)
            del left[name]
    return found


def latest_runs(store: Store, experiment: str | None, by: str | None = None) -> list[ResultData]:
    """Each experiment's last that is stored whole, by that date if one is given."""
    runs, dates, tried = {}, run_dates(store, "results", experiment, by), set[str]()
    while found := latest_rows(store, "results", experiment, dates):
        days = [(own["experiment"].iloc[0], own["run_date"].iloc[0]) for own in found]
        details = store.read("diagnostics", experiment, days).drop_duplicates("run_id").set_index("run_id")
        left = {}
        for (name, day), own in zip(days, found, strict=True):
            if (run_id := own["run_id"].iloc[0]) in details.index:
                parts = [json.loads(details.at[run_id, column]) for column in ("diagnostics", "job")]
                runs[name] = ResultData(plain_rows(own), *parts)
            elif run_id in tried:
                log.warning("The run of %r on %s has lost its diagnostics. Run the job for that date again.", name, day)
                left[name] = [each for each in dates[name] if each < day]
            else:  # a rerun may have finished between the two reads
                tried.add(run_id)
                left[name] = dates[name]
        dates = left
    return [runs[name] for name in sorted(runs)]


def last_run(store: Store, experiment: str, by: str | None = None) -> ResultData | None:
    return next(iter(latest_runs(store, experiment, by)), None)


def recent_results(store: Store, result: ResultData) -> pd.DataFrame:
    """What a report charts beside that run."""
    name = result.rows[0]["experiment"]
    days = run_dates(store, "results", name, result.run_date).get(name, [])[-CHARTED_RUNS:]
    rows = current_results(store, name, [(name, day) for day in days])
    return rows[rows["segment"].isna() & rows["part"].isna() & rows["period"].isna()]
