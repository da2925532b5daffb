"""The diagnostics of a job's tables, as one."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from dyadspark.inference.balance import balance_warnings
from dyadspark.inference.beyond_pair import spillover_warnings
from dyadspark.inference.multiplicity import with_holm
from dyadspark.spec.options import DYADS

Json = dict[str, Any]
_BY_METRIC = ("null_values", "caps", "effective_nodes", "launch_scale")
_TESTS = ("pre_period", "before_exposure", "change", "spillover")
_LISTS = (*_TESTS, "sensitivity", "guardrails", "warnings")


def merge_tables(by_table: Mapping[str, Json]) -> Json:
    """What goes by metric is joined, and each kind of test is corrected once.

    What goes by table is the first one's. Where there is any but the dyads, `tables` has it for each.
    """
    tables = list(by_table.values())
    if len(tables) > 1:
        tables = [_marked(name, found) for name, found in by_table.items()]
    merged = dict(tables[0])
    for key in merged.keys() & _BY_METRIC:
        merged[key] = {name: value for found in tables for name, value in found[key].items()}
    for key in merged.keys() & _LISTS:
        merged[key] = [entry for found in tables for entry in found[key]]
    if merged.keys() >= set(_TESTS):  # planning has none
        merged |= {key: with_holm(merged[key]) for key in _TESTS}
        merged["warnings"] = [*balance_warnings(merged), *spillover_warnings(merged["spillover"]), *merged["warnings"]]
    if list(by_table) != [DYADS]:
        merged["tables"] = {
            name: {key: value for key, value in found.items() if key not in (*_BY_METRIC, *_LISTS)}
            for name, found in by_table.items()
        }
    return merged


def each_table(diagnostics: Mapping[str, Any]) -> Mapping[str, Mapping[str, Any]]:
    return diagnostics.get("tables") or {DYADS: diagnostics}


def _marked(name: str, found: Json) -> Json:
    """With the table's name on what names no metric."""
    warnings = [
        each if "metric" in each else each | {"table": name, "message": f"In the table {name!r}: {each['message']}"}
        for each in found["warnings"]
    ]
    early = [test | {"table": name} for test in found.get("before_exposure", ())]
    return found | {"warnings": warnings} | ({"before_exposure": early} if early else {})
