"""A decision for each treatment: what its figures say, unless a fault could have made them say it. Ours."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain

from dyadspark.inference.faults import describe_failure
from dyadspark.inference.faults.check import Fault
from dyadspark.inference.leader import name_leader
from dyadspark.inference.past import NO_PAST, Past
from dyadspark.inference.verdicts import Figures
from dyadspark.inference.wording import describe_change
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.diagnostics import Decision, RunDiagnostics, Verdict
from dyadspark.spec.metrics.arithmetic import Operation, names_in
from dyadspark.spec.metrics.parts import in_tallies, tallies_behind, with_parts
from dyadspark.spec.results import Row
from dyadspark.spec.tables import tables_behind
from dyadspark.spec.warnings import Notice, kind_of

LARGE_LOSS = 0.1
MOST_LOSSES = 5  # that are named


def decide(
    rows: Sequence[Row], analysis: Analysis, found: RunDiagnostics, faults: Sequence[Fault] = (), past: Past = NO_PAST
) -> list[Decision]:
    """Empty where no metric is a goal or a guardrail."""
    if not any(metric.aim for metric in analysis.metrics.values()):
        return []
    treatments = dict.fromkeys(row["treatment"] for row in rows if row["primary"])
    decisions = [_decide(name, rows, Figures.of(name, rows, analysis, found), faults, past) for name in treatments]
    name_leader(decisions, rows, analysis)
    return decisions


def _decide(treatment: str, rows: Sequence[Row], figures: Figures, faults: Sequence[Fault], past: Past) -> Decision:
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
        decision["reasons"] += _possible_losses(rows, treatment, analysis)
    return decision


def _could_have_made(verdict: Verdict, fault: Fault, figures: Figures, treatment: str) -> bool:
    affected = _affected(fault.notice, figures.analysis, treatment)
    if not affected or (fault.check.withholds_only_ship and verdict != "ship"):
        return False
    powers = {name: _power_of(fault.notice, name, figures.analysis) for name in affected}
    if not (fault.factors and all(powers.values())):
        return True
    each = ({name: max(factor, 1e-9) ** power for name, power in powers.items()} for factor in fault.factors)
    return any(figures.verdict(factors) != verdict for factors in each)


def _power_of(notice: Notice, metric: str, analysis: Analysis) -> int:
    """How a factor on some rows moves the metric: alike, or inversely in a denominator. 0 where that is unknown.

    A hundredth of the payments may be a fifth of the payments less the refunds.
    """
    tree = in_tallies(metric, analysis.defined)
    if isinstance(tree, str):
        return 1
    is_ratio = isinstance(tree, Operation) and tree.sign == "/" and [tree.left, tree.right] == names_in(tree)
    if not is_ratio or analysis.parts[analysis.table_of[metric]].members:
        return 0
    return -1 if notice.get("metric") == names_in(tree)[1] else 1


def _affected(notice: Notice, analysis: Analysis, treatment: str) -> list[str]:
    """The goals and guardrails that a warning bears on, for this treatment."""

    def rests_on(name: str) -> set[str | None]:
        summed, defined = analysis.parts[analysis.table_of[name]].layout.metrics[name], analysis.defined
        return {None, *with_parts(name, defined), *tallies_behind(name, defined), *summed.reads(name)}

    return [
        name
        for name, metric in analysis.metrics.items()
        if metric.aim and notice.get("treatment") in (None, treatment)
        if notice.get("table") in (None, *tables_behind(name, analysis.defined).values())
        if notice.get("metric") in rests_on(name)
    ]


def _possible_losses(rows: Sequence[Row], treatment: str, analysis: Analysis) -> list[str]:
    """The metrics whose intervals allow a large move the wrong way, which is down unless a goal says otherwise.

    A guardrail has its own margin, and the parts of a goal or a guardrail are judged in it.
    """
    deciding = (
        with_parts(name, analysis.defined)[0 if each.guardrail else 1 :]
        for name, each in analysis.metrics.items()
        if each.aim
    )
    judged, found = set(chain(*deciding)), []
    for row in rows:
        if row["primary"] and row["treatment"] == treatment and not (row["segment"] or row["metric"] in judged):
            end, sign = ("upper", 1) if analysis.metrics[row["metric"]].goal == "decrease" else ("lower", -1)
            bound = row[f"rel_effect_ci_{end}"]
            if bound is None and row["effect_se"] and row["control_mean"]:
                bound = row[f"effect_ci_{end}"] / abs(row["control_mean"])
            if sign * (bound or 0) > LARGE_LOSS:
                found.append(describe_change(row, analysis.parts[analysis.table_of[row["metric"]]]))
    named = "; ".join(found[:MOST_LOSSES]) + (f"; and {len(found) - MOST_LOSSES} more" if found[MOST_LOSSES:] else "")
    advice = "No guardrail covers that. If it matters, add one."
    return [f"A loss of over {LARGE_LOSS:.0%} is not ruled out elsewhere: {named}. {advice}"] if found else []


def _assumption(analysis: Analysis) -> str:
    who = "users in different clusters" if analysis.design.cluster else "users"
    return (
        f"This assumes that {who} do not compete for something shared, such as a queue, a ranking or limited stock. "
        'If they do, a launch can even lose: see the recipe "Queues and rankings".'
    )
