"""The diagnostics of a job's tables, as one."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeVar, cast

from dyadspark.inference.balance import change_warnings
from dyadspark.inference.differences import difference_warnings
from dyadspark.inference.multiplicity import with_holm
from dyadspark.spec.diagnostics import ScanFindings, TableCounts, TableFindings
from dyadspark.spec.options import DYADS

Findings = TypeVar("Findings", bound=ScanFindings)


def merge_tables(by_table: Mapping[str, Findings]) -> Findings:
    """What goes by metric is joined. What goes by table is the first one's.

    Where there is any table but the dyads, `tables` has the latter for each.
    """
    tables: list[Mapping[str, Any]] = [
        _marked(name, each) if len(by_table) > 1 else each for name, each in by_table.items()
    ]
    merged, own_keys = dict(tables[0]), TableCounts.__annotations__
    for key in merged.keys() - own_keys:
        if isinstance(merged[key], dict):
            merged[key] = {name: value for found in tables for name, value in found[key].items()}
        else:
            merged[key] = [entry for found in tables for entry in found[key]]
    if list(by_table) != [DYADS]:
        merged["tables"] = {
            name: {key: value for key, value in found.items() if key in own_keys} for name, found in by_table.items()
        }
    return cast(Findings, merged)


def corrected_across_tables(merged: TableFindings) -> TableFindings:
    """Corrects each kind of test once, and adds the warnings that follow."""
    found: TableFindings = {
        **merged,
        "pre_period": with_holm(merged["pre_period"]),
        "before_exposure": with_holm(merged["before_exposure"]),
        "change": with_holm(merged["change"]),
        "spillover": with_holm(merged["spillover"]),
        "differences": with_holm(merged["differences"]),
    }
    return {
        **found,
        "warnings": [
            *change_warnings(found["change"]),
            *difference_warnings(found["differences"]),
            *found["warnings"],
        ],
    }


def _marked(name: str, found: Mapping[str, Any]) -> Mapping[str, Any]:
    """With the table's name on what names no metric."""
    warnings = [
        each if "metric" in each else each | {"table": name, "message": f"In the table {name!r}: {each['message']}"}
        for each in found["warnings"]
    ]
    early = [test | {"table": name} for test in found.get("before_exposure", ())]
    return {**found, "warnings": warnings} | ({"before_exposure": early} if early else {})


def with_joint(merged: TableFindings, joint: TableFindings) -> TableFindings:
    """Adds the findings on the metrics that read several tables as one. Their rows are counted and checked apart."""
    return {
        **merged,
        "caps": joint["caps"] | merged["caps"],
        "few_rows": joint["few_rows"] | merged["few_rows"],
        "launch_scale": joint["launch_scale"] | merged["launch_scale"],
        "maturity": joint["maturity"] | merged["maturity"],
        "guardrails": [*merged["guardrails"], *joint["guardrails"]],
        "rollout": [*merged["rollout"], *joint["rollout"]],
        "differences": [*merged["differences"], *joint["differences"]],
    }
