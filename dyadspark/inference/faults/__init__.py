"""The checks that may withhold a decision. To add one, declare it with `check`, and list it here and in FaultCode."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import cast

from dyadspark.inference.faults import audience, days, design, lost_rows, repeats, values
from dyadspark.inference.faults.check import Check, Evidence, Fault, Finding
from dyadspark.spec.diagnostics import GateFailure
from dyadspark.spec.warnings import CheckName, Notice, kind_of

CHECKS = {
    each.code: each
    for each in (
        design.srm,
        design.conflicted_units,
        design.exposure_imbalance,
        design.pre_period_imbalance,
        design.span_before_window,
        days.incomplete_data,
        days.late_data,
        lost_rows.id_mismatch,
        *lost_rows.LOSSES,
        lost_rows.unassigned_rows,
        lost_rows.no_data,
        repeats.repeated_rows,
        repeats.duplicates_differ,
        repeats.fanned_out,
        values.no_values,
        values.overflow,
        audience.outside_rows,
        design.spillover,
        design.harm_on_pairs,
    )
}


@dataclass(frozen=True)
class Checked:
    warnings: list[Notice] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    failed_gates: list[GateFailure] = field(default_factory=list)


def run_checks(evidence: Evidence) -> Checked:
    """A gate is a check with the job's own threshold. Where it fails, it always withholds, and fails the run."""
    checked, analysis = Checked(), evidence.analysis
    for code, check in CHECKS.items():
        found = [(finding, _notice(check, finding, len(evidence.tables) > 1)) for finding in check.find(evidence)]
        checked.warnings.extend(notice for finding, notice in found if finding.level != "quiet")
        checked.faults.extend(Fault(check, notice, each.factors) for each, notice in found if each.level == "fault")
        gate = None if code in analysis.accept else getattr(analysis.gates, code, None)
        failures = (f"{notice['message']}{why}" for finding, notice in found for why in _fails(gate, finding))
        if message := next(failures, None):
            checked.failed_gates.append({"gate": code, "message": message})
    return checked


def _fails(gate: float | bool | None, finding: Finding) -> Iterator[str]:
    if gate is None or isinstance(gate, bool):
        yield from [""] if gate and finding.level != "quiet" else []
    elif finding.pvalue is not None and finding.pvalue < gate:
        yield f" The gate allows no p below {gate:g}."
    elif finding.share is not None and finding.share > gate:
        yield f" That is {finding.share:.2%}, and the gate allows {gate:.2%}."


def _notice(check: Check, finding: Finding, has_tables: bool) -> Notice:
    names = {"metric": finding.metric, "treatment": finding.treatment}
    message = check.words.format_map({**names, **finding.values})
    if has_tables and finding.table and not finding.metric:
        message, names["table"] = f"In the table {finding.table!r}: {message}", finding.table
    return cast(Notice, {"code": check.code, "message": message} | {key: name for key, name in names.items() if name})


def describe_failure(failure: GateFailure) -> str:
    return f"The gate {failure['gate']} failed. {failure['message']}"


def topic_of(code: str) -> CheckName:
    return CHECKS[code].topic if code in CHECKS else kind_of(code).check
