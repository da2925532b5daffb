"""From the primary rows of the whole to a decision for each treatment, with its reasons. Ours."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dyadspark.spec.metrics import Metric
from dyadspark.spec.results import Row


@dataclass(frozen=True)
class _Judgement:
    outcome: str  # wins, loses or open for a goal; holds, breached or open for a guardrail
    reason: str


def decide(rows: Sequence[Row], metrics: Mapping[str, Metric], diagnostics: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Empty where no metric is a goal or a guardrail."""
    judged = [r for r in rows if r["primary"] and r["segment"] is None and metrics[r["metric"]].aim]
    goal_tests = sum(metrics[row["metric"]].goal is not None for row in judged)  # goals × treatments
    faults = [f"The gate {gate['gate']} failed. {gate['message']}" for gate in diagnostics.get("failed_gates", ())]
    faults += [warning["message"] for warning in diagnostics["warnings"] if warning["code"] == "srm"]
    decisions = []
    for treatment in dict.fromkeys(row["treatment"] for row in judged):
        own = {row["metric"]: row for row in judged if row["treatment"] == treatment}
        first = next(iter(own.values()))
        alpha = first["look_alpha"] or diagnostics["alpha"]
        goals = {n: _goal(row, goal, alpha / goal_tests) for n, row in own.items() if (goal := metrics[n].goal)}
        rails = {n: _guardrail(row, margin) for n, row in own.items() if (margin := metrics[n].guardrail)}
        remaining = first["looks"] - first["look"] if first["look"] else 0
        decision = "invalid" if faults else _decision([*goals.values()], [*rails.values()], remaining)
        reasons = faults or [judgement.reason for judgement in (goals | rails).values()]
        if decision == "continue":
            reasons.append(f"{remaining:,} of {first['looks']:,} looks {'remains' if remaining == 1 else 'remain'}.")
        outcomes = {name: judgement.outcome for name, judgement in (goals | rails).items()}
        decisions.append({"treatment": treatment, "decision": decision, "reasons": reasons, "metrics": outcomes})
    return decisions


def _decision(goals: list[_Judgement], guardrails: list[_Judgement], remaining_looks: int) -> str:
    outcomes = {judgement.outcome for judgement in goals + guardrails}
    if outcomes & {"loses", "breached"}:
        return "stop"
    if ("wins" in outcomes or not goals) and all(judgement.outcome == "holds" for judgement in guardrails):
        return "ship"
    return "continue" if remaining_looks else "inconclusive"


def _goal(row: Row, goal: str, alpha: float) -> _Judgement:
    subject = f"The goal, to {goal} {row['metric']},"
    if row["pvalue"] is None:
        return _Judgement("open", f"{subject} cannot be judged: {row['note']}.")
    change = f"{row['effect']:+.4g}" if row["rel_effect"] is None else _percent(row["rel_effect"])
    if row["pvalue"] >= alpha:
        evidence = f"p = {row['pvalue']:.2g}, and {alpha:.2g} is needed"
        return _Judgement("open", f"{subject} is open: the change of {change} could be chance ({evidence}).")
    if (row["effect"] > 0) == (goal == "increase"):
        return _Judgement("wins", f"{subject} is met: it changes by {change}, which is beyond chance.")
    return _Judgement("loses", f"{subject} is lost: it changes by {change}, the wrong way and beyond chance.")


def _guardrail(row: Row, margin: float) -> _Judgement:
    subject, low, high = f"The guardrail on {row['metric']}", row["rel_effect_ci_lower"], row["rel_effect_ci_upper"]
    if low is None:
        return _Judgement("open", f"{subject} cannot be judged: {row['note']}.")
    harm, ends = (
        f"a {'rise' if margin > 0 else 'fall'} of over {100 * abs(margin):g}%",
        f"{_percent(low)} to {_percent(high)}",
    )
    if low <= margin <= high:
        return _Judgement("open", f"{subject} is open: its interval, {ends}, does not rule out {harm}.")
    if (high < margin) == (margin > 0):
        return _Judgement("holds", f"{subject} holds: its interval, {ends}, rules out {harm}.")
    return _Judgement("breached", f"{subject} is breached: its interval, {ends}, shows {harm}.")


def _percent(share: float) -> str:
    return f"{share:+.2%}" if abs(share) >= 1e-3 else f"{100 * share:+.2g}%"
