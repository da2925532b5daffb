"""Quality gates: checks that mark a run's results and fail it, once all is stored."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from dyadspark.inference.balance import IMBALANCE_THRESHOLD
from dyadspark.inference.beyond_pair import SPILLOVER_THRESHOLD
from dyadspark.spec.diagnostics import GateFailure, MetricTest, RunDiagnostics, each_table
from dyadspark.spec.options import Gates


def failed_gates(gates: Gates, found: RunDiagnostics) -> Iterator[tuple[str, str]]:
    """Each gate's name, with what failed it."""
    if gates.srm is not None and found["srm_pvalue"] < gates.srm:
        yield (
            "srm",
            f"The variants' sizes do not fit the planned split (p = {found['srm_pvalue']:.2g}, below {gates.srm:g}).",
        )
    conflicted = found["assignments"]["conflicted_units"]
    share = conflicted / (conflicted + sum(found["units"].values()))
    if gates.conflicted_units is not None and share > gates.conflicted_units:
        yield (
            "conflicted_units",
            f"{share:.2%} of users are in two variants, above {gates.conflicted_units:.2%}.",
        )
    for name, table in each_table(found).items():
        share = table["rows"]["unassigned"] / max(sum(table["rows"].values()), 1)
        if gates.unassigned_rows is not None and share > gates.unassigned_rows:
            rows = f"the rows of {name!r}" if "tables" in found else "rows"
            yield (
                "unassigned_rows",
                f"{share:.2%} of {rows} have a user who is not enrolled, above {gates.unassigned_rows:.2%}.",
            )
    yield from _below("pre_period_imbalance", gates.pre_period_imbalance, IMBALANCE_THRESHOLD, found["pre_period"])
    yield from _below("spillover", gates.spillover, SPILLOVER_THRESHOLD, found["spillover"])
    for gate in ("incomplete_data", "no_data"):
        yield from ((gate, w["message"]) for w in found["warnings"] if w["code"] == gate and getattr(gates, gate))


def describe_failure(failure: GateFailure) -> str:
    return f"The gate {failure['gate']} failed. {failure['message']}"


def _below(gate: str, setting: float | bool, usual: float, tests: Sequence[MetricTest]) -> Iterator[tuple[str, str]]:
    """`true` fails where the warning of that name fires."""
    threshold = usual if setting is True else float(setting)
    worst = min(tests, key=lambda test: test["pvalue_adjusted"], default=None)
    if worst and worst["pvalue_adjusted"] < threshold:
        yield gate, f"Its p-value for {worst['metric']!r} is {worst['pvalue_adjusted']:.2g}, below {threshold:g}."
