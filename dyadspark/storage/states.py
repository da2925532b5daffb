"""The dataset `runs`: how each run went, in a row for each treatment."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa

from dyadspark.inference.faults import CHECKS
from dyadspark.spec.diagnostics import RunDiagnostics
from dyadspark.spec.results import ResultData, Row
from dyadspark.spec.warnings import kind_of
from dyadspark.storage.record import SCHEMAS, Store, current_results, current_rows, last_run, new_run, stamp_of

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
    stored = _records(current_rows(store, "runs", experiment)) if store.has("runs") else []
    results = _records(current_results(store, experiment).drop_duplicates("run_id")) if store.has("results") else []
    results = [row for row in results if not recorded or row["schema_version"] < FIRST_FORMAT]
    last: dict[str, Row] = {}
    for row in sorted(results + stored, key=lambda row: (row["run_date"], row["run_id"])):
        last |= {row["experiment"]: row} if row["run_date"] <= (run_date or row["run_date"]) else {}
    rows = []
    for name, newest in sorted(last.items()):
        if "state" in newest:
            rows += [row for row in stored if row["run_id"] == newest["run_id"]]
        elif result := last_run(store, name, newest["run_date"]):
            state = "ended" if has_ended(result) else "running"
            blank = {key: newest.get(key) for key in SCHEMAS["runs"].names} | {"state": state, "treatment": None}
            rows += [blank | row for row in state_rows(result.findings)]
    return rows


def _records(frame: pd.DataFrame) -> list[Row]:
    return frame.astype(object).where(frame.notna(), None).to_dict("records")
