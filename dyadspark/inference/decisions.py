"""From the primary rows of the whole to a decision for each treatment, with its reasons and cautions. Ours."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from dyadspark.inference.gates import describe_failure
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.diagnostics import (
    Decision,
    GuardrailTest,
    Outcome,
    RunDiagnostics,
    Verdict,
)
from dyadspark.spec.results import Row
from dyadspark.spec.warnings import Notice, kind_of


@dataclass(frozen=True)
class _Judgement:
    outcome: Outcome
    reason: str


def decide(rows: Sequence[Row], analysis: Analysis, diagnostics: RunDiagnostics) -> list[Decision]:
    """Empty where no metric is a goal or a guardrail."""
    metrics = analysis.metrics
    judged = [r for r in rows if r["primary"] and r["segment"] is None and metrics[r["metric"]].aim]
    goal_tests = sum(metrics[row["metric"]].goal is not None for row in judged)  # goals × treatments
    faults = list(map(describe_failure, diagnostics["failed_gates"]))
    faults += [warning["message"] for warning in diagnostics["warnings"] if warning["code"] == "srm"]
    tests = {(test["metric"], test["treatment"]): test for test in diagnostics["guardrails"]}
    look, decisions = diagnostics["monitor"], list[Decision]()
    alpha, remaining = (look["look_alpha"], look["looks"] - look["look"]) if look else (diagnostics["alpha"], 0)
    for treatment in dict.fromkeys(row["treatment"] for row in judged):
        own = {row["metric"]: row for row in judged if row["treatment"] == treatment}
        changes = {name: _change(row, analysis.parts[analysis.table_of[name]]) for name, row in own.items()}
        goals = {
            name: _goal(row, changes[name], goal, alpha / goal_tests)
            for name, row in own.items()
            if (goal := metrics[name].goal)
        }
        rails = {
            name: _guardrail(row, changes[name], margin, tests.get((name, treatment)), alpha)
            for name, row in own.items()
            if (margin := metrics[name].guardrail)
        }
        decision: Verdict = "invalid" if faults else _decision([*goals.values()], [*rails.values()], remaining)
        reasons = faults or [judgement.reason for judgement in (goals | rails).values()]
        if decision == "ship" and look and "no_ship_before" in look:
            decision = "continue"
            reasons.append(f"It would ship, but the plan allows that only from {look['no_ship_before']}.")
        decisions.append(
            {
                "treatment": treatment,
                "decision": decision,
                "reasons": reasons,
                "cautions": _cautions(diagnostics["warnings"], analysis, treatment),
                "metrics": {name: judgement.outcome for name, judgement in (goals | rails).items()},
            }
        )
    return decisions


def _decision(goals: list[_Judgement], guardrails: list[_Judgement], remaining_looks: int) -> Verdict:
    outcomes = {judgement.outcome for judgement in goals + guardrails}
    if outcomes & {"loses", "breached"}:
        return "stop"
    if ("wins" in outcomes or not goals) and all(judgement.outcome == "holds" for judgement in guardrails):
        return "ship"
    return "continue" if remaining_looks else "inconclusive"


def _cautions(warnings: Sequence[Notice], analysis: Analysis, treatment: str) -> list[Notice]:
    """The warnings, less those about another treatment or a metric or table that the decision does not rest on."""
    used: set[str | None] = {None}
    for name, metric in analysis.metrics.items():
        if metric.aim:
            used |= {name, *metric.reads(name)}
    tables = {None, *(table for name, table in analysis.table_of.items() if name in used)}
    return [
        {"code": each["code"], "message": each["message"]}
        for each in warnings
        if kind_of(each["code"]).is_caution
        and each.get("metric") in used
        and each.get("treatment") in (None, treatment)
        if each.get("table") in tables
    ]


def _goal(row: Row, change: str, goal: str, alpha: float) -> _Judgement:
    if row["pvalue"] is None:
        return _Judgement("open", f"The goal {row['metric']} cannot be judged: {row['note']}.")
    if row["pvalue"] >= alpha:
        # With several goals or treatments, the bar is higher than the interval's.
        is_corrected = row["effect_ci_lower"] > 0 or row["effect_ci_upper"] < 0
        why = "which could be chance among this many goals and variants" if is_corrected else "which could be chance"
        return _Judgement("open", f"{change}, {why}.")
    if (row["effect"] > 0) == (goal == "increase"):
        return _Judgement("wins", f"{change}, which meets the goal.")
    return _Judgement("loses", f"{change}, but the goal is to {goal} it.")


def _guardrail(row: Row, change: str, margin: float, test: GuardrailTest | None, alpha: float) -> _Judgement:
    if test is None:
        return _Judgement("open", f"The guardrail on {row['metric']} cannot be judged: {row['note']}.")
    harm = f"a {'rise' if margin > 0 else 'fall'} of over {100 * abs(margin):g}%"
    if test["pvalue"] >= alpha:
        return _Judgement("open", f"{change}. Its guardrail is still open: {harm} is not ruled out.")
    if (test["excess"] > 0) == (margin > 0):
        return _Judgement("breached", f"{change}. That breaches its guardrail, which forbids {harm}.")
    reason = f"{change}. Its guardrail holds: {harm} is ruled out."
    if row["pvalue"] is not None and row["pvalue"] < alpha and (row["effect"] > 0) != (margin > 0):
        reason += (
            f" It clearly moved the other way. If a {'fall' if margin > 0 else 'rise'} is the harm, "
            f"the guardrail's sign is wrong, and it should be {-margin:g}."
        )
    return _Judgement("holds", reason)


def _change(row: Row, part: Analysis) -> str:
    """As in: messages rose 16.7% (+13.5% to +19.9%). It is absolute where there is no relative interval."""
    if not row["effect"]:
        return f"{row['metric']} did not change"
    moved = f"{row['metric']} {'rose' if row['effect'] > 0 else 'fell'}"
    if row["rel_effect_ci_lower"] is not None:
        low, high = (_percent(row[f"rel_effect_ci_{end}"]) for end in ("lower", "upper"))
        return f"{moved} {_percent(abs(row['rel_effect'])).lstrip('+')} ({low} to {high})"
    scale = 1 if row["launch_effect"] is None else part.launch_scale
    moved += f" by {abs(row['effect']) * scale:.3g}{' per user' * part.metrics[row['metric']].is_total}"
    if row["effect_ci_lower"] is None:
        return moved
    return f"{moved} ({row['effect_ci_lower'] * scale:+.3g} to {row['effect_ci_upper'] * scale:+.3g})"


def _percent(share: float) -> str:
    return f"{share:+.1%}" if abs(share) >= 0.01 or not share else f"{100 * share:+.2g}%"
