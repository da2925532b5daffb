"""A decision for each treatment: what its figures say, unless a fault could have made them say it. Ours."""

from __future__ import annotations

from collections.abc import Sequence

from dyadspark.inference.faults import describe_failure
from dyadspark.inference.faults.check import Fault
from dyadspark.inference.leader import name_leader
from dyadspark.inference.past import NO_PAST, Past
from dyadspark.inference.verdicts import Figures
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.diagnostics import Decision, RunDiagnostics, Verdict
from dyadspark.spec.results import Row
from dyadspark.spec.warnings import Notice, kind_of


def decide(
    rows: Sequence[Row], analysis: Analysis, found: RunDiagnostics, faults: Sequence[Fault] = (), past: Past = NO_PAST
) -> list[Decision]:
    """Empty where no metric is a goal or a guardrail."""
    if not any(metric.aim for metric in analysis.metrics.values()):
        return []
    treatments = dict.fromkeys(row["treatment"] for row in rows if row["primary"])
    decisions = [_decide(name, Figures.of(name, rows, analysis, found), faults, past) for name in treatments]
    name_leader(decisions, rows, analysis)
    return decisions


def _decide(treatment: str, figures: Figures, faults: Sequence[Fault], past: Past) -> Decision:
    analysis, found, verdict = figures.analysis, figures.found, figures.verdict({})
    decision: Decision = {
        "treatment": treatment,
        "decision": verdict,
        "reasons": figures.reasons,
        "cautions": [
            {"code": each["code"], "message": each["message"]}
            for each in found["warnings"]
            if kind_of(each["code"]).is_caution and _affected(each, analysis, treatment)
        ],
        "metrics": {name: figures.outcome(name) for name in figures.rows},
    }
    if (stop := past.stops.get(treatment)) and (verdict == "stop" or past.still_stops(treatment, stop)):
        decision["stopped"] = stop
        if verdict != "stop":
            stands = f"The stop of {stop['run_date']} stands, as later rows can only dilute a harm."
            stands = " ".join([stands, "Then:", *stop["reasons"]])
            decision["reasons"] = [stands, *(f"Now: {reason}" for reason in decision["reasons"][: len(figures.rows)])]
        verdict = decision["decision"] = "stop"
        faults = [fault for fault in faults if not fault.factors]  # that look had none that could change it
    elif stop:
        decision["reasons"].append(
            f"The stop of {stop['run_date']} is lifted: that look's rows have changed, and no longer stop it."
        )
    decision["reasons"] += [each["message"] for each in past.redefined]
    decisive = [fault.notice for fault in faults if _could_have_made(verdict, fault, figures, treatment)]
    if accepted := [each["code"] for each in decisive if each["code"] in analysis.accept]:
        decision["accepted"] = list(dict.fromkeys(accepted))
    causes = {describe_failure(each): each["gate"] for each in found["failed_gates"]}
    for each in (each for each in decisive if each["code"] not in analysis.accept):
        causes |= {} if any(each["message"] in said for said in causes) else {each["message"]: each["code"]}
    if causes:
        codes = list(dict.fromkeys(causes.values()))
        decision["reasons"][:0] = [*causes, f"As they stand, the figures would have decided {verdict}:"]
        decision["decision"], decision["withheld"], decision["would_be"] = "invalid", codes, verdict
    elif verdict == "ship":
        decision["assumes"] = _assumption(analysis)
    return decision


def _could_have_made(verdict: Verdict, fault: Fault, figures: Figures, treatment: str) -> bool:
    affected = _affected(fault.notice, figures.analysis, treatment)
    if not affected or (fault.check.withholds_only_ship and verdict != "ship"):
        return False
    tally = fault.notice.get("metric")
    below = {name for name in affected if figures.analysis.metrics[name].falls_with(name, tally)}
    each = ({name: 1 / max(factor, 1e-9) if name in below else factor for name in affected} for factor in fault.factors)
    return not fault.factors or any(figures.verdict(factors) != verdict for factors in each)


def _affected(notice: Notice, analysis: Analysis, treatment: str) -> list[str]:
    """The goals and guardrails that a warning bears on, for this treatment."""

    def rests_on(name: str) -> set[str | None]:
        summed = analysis.parts[analysis.table_of[name]].layout.metrics[name]
        return {None, name, *analysis.metrics[name].reads(name), *summed.reads(name)}

    return [
        name
        for name, metric in analysis.metrics.items()
        if metric.aim and notice.get("treatment") in (None, treatment)
        if notice.get("table") in (None, analysis.table_of[name]) and notice.get("metric") in rests_on(name)
    ]


def _assumption(analysis: Analysis) -> str:
    who = "users in different clusters" if analysis.design.cluster else "users"
    return (
        f"This assumes that {who} do not compete for something shared, such as a queue, a ranking or limited stock. "
        'If they do, a launch can even lose: see the recipe "Queues and rankings".'
    )
