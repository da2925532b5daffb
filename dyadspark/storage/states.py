"""The dataset `runs`: how each run went, in a row for each treatment."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

import pandas as pd
import pyarrow as pa

from dyadspark.inference.faults import CHECKS
from dyadspark.spec.diagnostics import RunDiagnostics
from dyadspark.spec.results import ResultData, Row
from dyadspark.spec.warnings import kind_of
from dyadspark.spec.window import DAY, read_clock
from dyadspark.storage.reading import last_run, latest_rows, run_dates
from dyadspark.storage.record import SCHEMAS, Store, new_run, stamp_of, time_of

FIRST_FORMAT = 4  # that has it


def state_rows(found: RunDiagnostics | None) -> list[Row]:
    """What a run's diagnostics add to its state. One with no decision has one row, with no treatment."""
    if found is None:
        return [{}]
    gates = ",".join(each["gate"] for each in found["failed_gates"]) or None
    warnings = [each for each in found["warnings"] if kind_of(each["code"]).is_caution]
    decisions: Sequence[Mapping[str, Any]] = found["decisions"] or [{}]
    return [
        {
            "treatment": each.get("treatment"),
            "decision": each.get("decision"),
            "cautions": ",".join(dict.fromkeys(caution["code"] for caution in each.get("cautions", warnings))) or None,
            "failed_gates": gates,
            "withheld": ",".join(each.get("withheld", ())) or None,
            "would_be": each.get("would_be"),
            "fault": each["reasons"][0] if each.get("decision") == "invalid" else None,
        }
        for each in decisions
    ]


def has_ended(result: ResultData) -> bool:
    """A stored run is final unless its data had not loaded. Before format 4, only its looks or dates tell."""
    found = result.findings
    codes = [each["gate"] for each in found["failed_gates"]]
    codes += (
        [code for each in found["decisions"] for code in each.get("withheld", ())]
        if found["decisions"]
        else found["faults"]
    )
    if any(code in CHECKS and CHECKS[code].passes_with_time for code in codes):
        return False
    if "is_final" in found:
        return found["is_final"]
    if look := found["monitor"]:
        return look["look"] == look["looks"]
    window = found["times"].get("window") or result.job.get("window", {})
    return str(window.get("end") or result.run_date) < result.run_date  # one that ends with the run's date may slide


def save_state(store: Store, experiment: str, run_date: str, rows: Sequence[Row]) -> None:
    run = new_run(experiment, run_date)
    earlier = set(store.row_counts("runs", run))
    store.add("runs", run, pa.Table.from_pylist([row | stamp_of(run) for row in rows], SCHEMAS["runs"]))
    store.remove("runs", run, earlier)


def latest_states(
    store: Store, experiment: str | None = None, run_date: str | None = None, recorded: bool = False
) -> list[Row]:
    """Each experiment's last rows, by that date if one is given.

    Results that have no state get one from their diagnostics: an earlier release stored them, or the run was killed.
    `recorded` leaves out the latter, and a run that is still under way.
    """
    recorded_dates = run_dates(store, "runs", experiment, run_date)
    stored = {
        own[0]["experiment"]: own for own in map(_records, latest_rows(store, "runs", experiment, recorded_dates))
    }
    dates = {} if recorded and experiment in stored else run_dates(store, "results", experiment, run_date)
    since = {name: own[0]["run_date"] for name, own in stored.items()}
    unrecorded = {name: [day for day in days if day >= since.get(name, "")] for name, days in dates.items()}
    for own in latest_rows(store, "results", experiment, unrecorded):
        (newest,), before = _records(own.iloc[:1]), stored.get(own["experiment"].iloc[0])
        is_newer = not before or _when(newest) > _when(before[0])
        counts = is_newer and not (recorded and newest["schema_version"] >= FIRST_FORMAT)
        if counts and (result := last_run(store, newest["experiment"], newest["run_date"])):
            state = "ended" if has_ended(result) else "running"
            blank = {key: newest.get(key) for key in SCHEMAS["runs"].names} | {"state": state, "treatment": None}
            stored[newest["experiment"]] = [blank | row for row in state_rows(result.findings)]
    last_ran = {own[0]["job_file"]: name for name, own in sorted(stored.items(), key=lambda each: each[1][0]["run_id"])}

    def is_ghost(row: Row) -> bool:
        """A failure that was stored under its file's name, before that file gave another."""
        file = row["job_file"] or ""
        is_unnamed = row["experiment"] in (file, file.rpartition(".")[0]) and row["experiment"] not in dates
        return is_unnamed and last_ran[file] != row["experiment"]

    return [row for _, own in sorted(stored.items()) for row in own if not is_ghost(row)]


def current_states(store: Store, experiment: str | None, run_date: str | None = None) -> list[Row]:
    """Each with the time at which it `last_ran`. One that should have run again by now is `stale`."""
    rows, dates = latest_states(store, experiment, run_date), run_dates(store, "runs", experiment, run_date)
    newest = date.fromisoformat(max((row["run_date"] for row in rows), default="2000-01-01"))
    for row in rows:
        days, ran = list(map(date.fromisoformat, dates.get(row["experiment"], [])[-2:])), time_of(row["run_id"])
        usual = days[1] - days[0] if days[1:] else DAY
        is_behind = newest - date.fromisoformat(row["run_date"]) >= max(usual, 2 * DAY)
        is_overdue = not run_date and read_clock() - ran > usual + DAY
        row["last_ran"] = f"{ran:%Y-%m-%d %H:%M} UTC"
        if row["state"] in ("running", "upcoming") and (is_behind or is_overdue):
            row["state"] = "stale"
    return rows


def is_recorded(row: Row) -> bool:
    """Whether the run got as far as storing its state, where its release had one to store."""
    return row["job_file"] is not None or row["schema_version"] < FIRST_FORMAT


def _when(row: Row) -> tuple[str, str]:
    return row["run_date"], row["run_id"]


def _records(frame: pd.DataFrame) -> list[Row]:
    return frame.astype(object).where(frame.notna(), None).to_dict("records")
