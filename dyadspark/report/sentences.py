"""A run in plain words, with no claim beyond its intervals."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from itertools import zip_longest

from dyadspark.errors import examples
from dyadspark.inference.guardrails import is_breached
from dyadspark.report.formats import change, level, number, percent
from dyadspark.report.shown import alpha_of, shown_rows
from dyadspark.spec.diagnostics import Decision, LookFindings, RunDiagnostics
from dyadspark.spec.readouts import COMPARATORS
from dyadspark.spec.results import ResultData, Row
from dyadspark.spec.warnings import Notice

MOST_ALIKE = 3  # of the warnings of one kind that are written out
_HEADLINES = {
    "ship": "Ship “{}”",
    "stop": "Stop “{}”",
    "continue": "Keep running “{}”",
    "inconclusive": "Inconclusive for “{}”",
    "invalid": "Invalid: do not use these results",
}


def headline(decision: Decision, look: LookFindings | None = None) -> str:
    name, leader, tied = decision["treatment"], decision.get("leader"), decision.get("tied", [])
    if would_be := decision.get("would_be"):
        return withholding(name, would_be)
    if stop := decision.get("stopped"):
        return f"Stop “{name}”, as decided on {stop['run_date']}"
    text = _HEADLINES[decision["decision"]].format(name)
    if name in tied:
        return f"{text}, or {' or '.join(f'“{each}”' for each in tied if each != name)}: they cannot be told apart"
    if best := leader or next(iter(tied), None):
        return f"{text}, the leader" if name == best else f"“{name}” could ship, but “{best}” does better"
    if decision["decision"] != "continue" or not (days := math.ceil(look.get("days_left", 0) if look else 0)):
        return text
    return f"{text}: {days:,} {'day remains' if days == 1 else 'days remain'}"


def withholding(treatment: str, would_be: str) -> str:
    harm = ", but the figures show harm and would say stop" if would_be == "stop" else ""
    return f"Invalid for “{treatment}”: a fault withholds the decision{harm}"


def afterword(decision: Decision) -> list[str]:
    """What a decision takes for granted."""
    accepted = [
        f"The job accepts {code}, which would otherwise withhold this decision."
        for code in decision.get("accepted", ())
    ]
    return [*accepted, *filter(None, [decision.get("assumes")])]


def distinct_decisions(found: RunDiagnostics) -> list[Decision]:
    """Before format 5, what made one treatment invalid made them all so, and it is said once."""
    decisions = found["decisions"]
    return (
        decisions[:1]
        if decisions and decisions[0]["decision"] == "invalid" and "withheld" not in decisions[0]
        else decisions
    )


def cautions(decision: Decision) -> list[str]:
    return unsaid(_messages(decision), decision["reasons"])


def unsaid(messages: Iterable[str], said: Sequence[str]) -> list[str]:
    """A gate that fails on a warning quotes it, and that need not be said again."""
    return [message for message in messages if not any(message in text for text in said)]


def _messages(decision: Decision) -> list[str]:
    return [each["message"] for each in decision.get("cautions", ())]


def said_with_decisions(found: RunDiagnostics) -> set[str]:
    return {text for each in distinct_decisions(found) for text in (*each["reasons"], *_messages(each))}


def other_warnings(found: RunDiagnostics) -> list[str]:
    said = said_with_decisions(found)
    return briefly(warning for warning in found["warnings"] if warning["message"] not in said)


def briefly(warnings: Iterable[Notice]) -> list[str]:
    """Where many metrics have the same warning, one line names the rest of them."""
    by_code: dict[tuple[str, bool], list[Notice]] = {}
    for each in warnings:
        by_code.setdefault((each["code"], "metric" in each), []).append(each)
    lines = []
    for (code, names_metric), own in by_code.items():
        rest = own[MOST_ALIKE:] if names_metric else []
        lines += [each["message"] for each in own[: len(own) - len(rest)]]
        if rest:
            lines.append(f"The warning {code} also holds for {len(rest)} more: {examples(e['metric'] for e in rest)}.")
    return lines


def goal_changes(result: ResultData) -> list[tuple[str, str]]:
    """Each goal's name, and its change with the interval. So too a breached guardrail, which explains a stop."""
    found, changes = result.findings, []
    outcomes = {each["treatment"]: each["metrics"] for each in found["decisions"]}
    for row in shown_rows(result):
        name = row["metric"] + (f" · {row['treatment']}" if len(found["units"]) > 2 else "")
        is_whole = row["primary"] and row["segment"] is None
        if outcomes.get(row["treatment"], {}).get(row["metric"]) == "breached":
            if (is_whole or row["part"] == "rollout") and breaches(row, found, alpha_of(result)):
                when = "" if is_whole else " during the rollout"
                changes.append((f"{name} (guardrail breached{when})", change(row)))
        elif is_whole and "goal" in found["aims"].get(row["metric"], ()):
            changes.append((name, change(row)))
    return changes


def breaches(row: Row, found: RunDiagnostics, alpha: float) -> bool:
    """Whether this row of a guardrail, the primary one or that during the rollout, is clearly beyond its margin."""
    tests = found["rollout"] if row["part"] else found.get("guardrails", [])
    test = next((t for t in tests if (t["metric"], t["treatment"]) == (row["metric"], row["treatment"])), None)
    if not (row["part"] or tests):  # 0.2 stored no tests, and its decision went by this row
        return True
    return is_breached(
        test, found["aims"][row["metric"]].get("guardrail", 0), row["look_alpha"] or found.get("deciding_alpha", alpha)
    )


def main_reasons(decision: Decision) -> list[str]:
    """Where many guardrails hold, one line stands for them all. The reasons come in the order of the metrics."""
    outcomes = list(decision["metrics"].values())
    if outcomes.count("holds") <= 3 or decision["decision"] == "invalid" or "stopped" in decision:
        return decision["reasons"]
    others = [reason for reason, outcome in zip_longest(decision["reasons"], outcomes) if outcome != "holds"]
    return [*others, f"{outcomes.count('holds')} guardrails hold."]


def direction(row: Row, alpha: float) -> str:
    """By the p-value, adjusted where it is. The interval leaves out zero exactly when the plain one is below α."""
    pvalue = row.get("deciding_pvalue", row["pvalue"] if row["pvalue_adjusted"] is None else row["pvalue_adjusted"])
    if pvalue is None or pvalue >= (row["look_alpha"] or alpha):
        return "unclear"
    return "up" if row["effect"] > 0 else "down"


def finding(row: Row, alpha: float, has_clusters: bool = False) -> str:
    treatment, way, alpha = f"“{row['treatment']}”", direction(row, alpha), row["look_alpha"] or alpha
    if row["effect"] is None:
        return f"There is no estimate for {treatment}: {row['note']}."
    scale = "effect" if row["rel_effect_ci_lower"] is None else "rel_effect"
    show = percent if scale == "rel_effect" else lambda value: number(value, signed=True)
    if row["part"] == "rollout":
        subject = f"During the rollout, {treatment} changes it, with partners who lack it, by an estimated"
    elif row["estimator"] in COMPARATORS:
        subject = (
            f"This read-out compares users, and does not estimate a launch. It puts the change with {treatment} at"
        )
    elif row["level"] == "user" and has_clusters:
        subject = f"Giving a user's whole cluster {treatment} changes it by an estimated"
    elif row["level"] == "user":
        subject = f"Giving a user {treatment}, while the others keep their variants, changes it by an estimated"
    elif row["estimator"] == "audience":
        subject = f"Launching {treatment} to all eligible users would change it by an estimated"
    else:
        subject = f"Launching {treatment} to everyone would change it by an estimated"
    if row["pvalue"] is None:
        return f"{subject} {show(row[scale])}, but {row['note']}."
    ends = f"{level(alpha)} interval {show(row[f'{scale}_ci_lower'])} to {show(row[f'{scale}_ci_upper'])}"
    if way != "unclear":
        verdict = "an increase" if way == "up" else "a decrease"
    elif row["pvalue"] >= alpha:
        verdict = "which leaves open whether it rises or falls"
    else:
        verdict = "which could be chance, given the number of comparisons"
    return f"{subject} {show(row[scale])} ({ends}), {verdict}."
