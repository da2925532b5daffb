"""Quality gates: checks that mark a run's results and fail it, once all is stored."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from dyadspark.job.keys import Gates


def failed_gates(gates: Gates, diagnostics: dict[str, Any]) -> list[dict[str, str]]:
    return [{"gate": gate, "message": message} for gate, message in _failures(gates, diagnostics)]


def _failures(gates: Gates, found: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if gates.srm is not None and found["srm_pvalue"] < gates.srm:
        yield "srm", f"The sample ratio's p-value is {found['srm_pvalue']:.2g}, below {gates.srm:g}."
    conflicted = found["assignments"]["conflicted_units"]
    share = conflicted / (conflicted + sum(found["units"].values()))
    if gates.conflicted_units is not None and share > gates.conflicted_units:
        yield (
            "conflicted_units",
            f"{share:.2%} of units are in two variants, above {gates.conflicted_units:.2%}.",
        )
    share = found["rows"]["unassigned"] / max(sum(found["rows"].values()), 1)
    if gates.unassigned_rows is not None and share > gates.unassigned_rows:
        yield "unassigned_rows", f"{share:.2%} of rows are unassigned, above {gates.unassigned_rows:.2%}."
    if gates.no_data:
        yield from ((w["code"], w["message"]) for w in found["warnings"] if w["code"] == "no_data")
