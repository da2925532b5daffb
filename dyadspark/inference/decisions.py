"""From the primary rows of the whole to a decision for each treatment, with its reasons and cautions. Ours."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dyadspark.inference.gates import describe_failure
from dyadspark.inference.leader import name_leader
from dyadspark.inference.wording import describe_change
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.diagnostics import Decision, GuardrailTest, Outcome, RunDiagnostics, Verdict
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
    tests, rollout_tests = (_by_names(diagnostics[key]) for key in ("guardrails", "rollout"))
    rollout_rows = _by_names([row for row in rows if row["part"] == "rollout"])
    look, decisions = diagnostics["monitor"], list[Decision]()
    alpha, remaining = (look["look_alpha"], look["looks"] - look["look"]) if look else (diagnostics["alpha"], 0)

    def change(row: Row, counts: Mapping[str, int] | None = None) -> str:
        return describe_change(row, analysis.parts[analysis.table_of[row["metric"]]], counts)

    for treatment in dict.fromkeys(row["treatment"] for row in judged):
        own = {row["metric"]: row for row in judged if row["treatment"] == treatment}
        changes = {name: change(row, diagnostics["few_rows"].get(name)) for name, row in own.items()}
        goals = {
            name: _goal(row, changes[name], goal, alpha, goal_tests)
            for name, row in own.items()
            if (goal := metrics[name].goal)
        }
        rails = {
            name: _guardrail(row, changes[name], margin, tests.get((name, treatment)), alpha)
            for name, row in own.items()
            if (margin := metrics[name].margin)
        }
        for name, at_launch in rails.items():
            margin = metrics[name].margin or 0
            if is_breached(rollout_tests.get((name, treatment)), margin, alpha):
                rails[name] = _breached_now(change(rollout_rows[name, treatment]), margin, at_launch)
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
    name_leader(decisions, rows, analysis, alpha)
    return decisions


def _by_names(entries: Sequence[Any]) -> dict[tuple[str, str], Any]:
    return {(each["metric"], each["treatment"]): each for each in entries}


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
            used |= {name, *analysis.parts[analysis.table_of[name]].layout.metrics[name].reads(name)}
    tables = {None, *(table for name, table in analysis.table_of.items() if name in used)}
    return [
        {"code": each["code"], "message": each["message"]}
        for each in warnings
        if kind_of(each["code"]).is_caution
        and each.get("metric") in used
        and each.get("treatment") in (None, treatment)
        if each.get("table") in tables
    ]


def _goal(row: Row, change: str, goal: str, alpha: float, tests: int) -> _Judgement:
    """The goals and treatments, which are so many `tests`, share α."""
    if (pvalue := row["pvalue"]) is None:
        return _Judgement("open", f"The goal {row['metric']} cannot be judged: {row['note']}.")
    if pvalue >= alpha / tests:
        return _Judgement(
            "open", change + ", which could be chance among this many goals and variants" * (pvalue < alpha) + "."
        )
    which_test = ""
    if (row["pvalue_adjusted"] or 0) >= alpha:
        which_test = (
            f" A goal is decided by its own p-value, {pvalue:.2g}, which is below {alpha / tests:.2g}. "
            f"The adjusted p of {row['pvalue_adjusted']:.3g} is over all metrics and segments, and decides nothing."
        )
    if (row["effect"] > 0) == (goal == "increase"):
        return _Judgement("wins", f"{change}, which meets the goal.{which_test}")
    return _Judgement("loses", f"{change}, but the goal is to {goal} it.{which_test}")


def is_breached(test: GuardrailTest | None, margin: float, alpha: float) -> bool:
    return test is not None and test["pvalue"] < alpha and (test["excess"] > 0) == (margin > 0)


def _harm(margin: float) -> str:
    return f"a {'rise' if margin > 0 else 'fall'} of over {100 * abs(margin):g}%"


def _breached_now(change: str, margin: float, at_launch: _Judgement) -> _Judgement:
    now = f"{change} during the rollout, for treated users whose partner lacks the treatment."
    launch = f"Where both have it, as after a launch: {at_launch.reason}"
    return _Judgement("breached", f"{now} That breaches its guardrail, which forbids {_harm(margin)}. {launch}")


def _guardrail(row: Row, change: str, margin: float, test: GuardrailTest | None, alpha: float) -> _Judgement:
    if test is None:
        return _Judgement("open", f"The guardrail on {row['metric']} cannot be judged: {row['note']}.")
    harm = _harm(margin)
    if test["pvalue"] >= alpha:
        return _Judgement("open", f"{change}. Its guardrail is still open: {harm} is not ruled out.")
    if is_breached(test, margin, alpha):
        return _Judgement("breached", f"{change}. That breaches its guardrail, which forbids {harm}.")
    reason = f"{change}. Its guardrail holds: {harm} is ruled out."
    if row["pvalue"] is not None and row["pvalue"] < alpha and (row["effect"] > 0) != (margin > 0):
        reason += (
            f" It clearly moved the other way. If a {'fall' if margin > 0 else 'rise'} is the harm, "
            f"the guardrail's sign is wrong, and it should be {-100 * margin:g}%."
        )
    return _Judgement("holds", reason)
