"""Which is best of several treatments that could all ship. Ours."""

from __future__ import annotations

from collections.abc import Sequence

from dyadspark.spec.analysis import Analysis
from dyadspark.spec.diagnostics import Decision
from dyadspark.spec.results import Row


def name_leader(decisions: Sequence[Decision], rows: Sequence[Row], analysis: Analysis) -> None:
    """Tests the first goal between the best and each other one, and adds the outcome to their decisions."""
    shipping = {each["treatment"]: each for each in decisions if each["decision"] == "ship"}
    if analysis.readout.compare != "all" or len(shipping) < 2:
        return
    goal = next((name for name, metric in analysis.metrics.items() if metric.goal), None)
    alpha = analysis.alpha_for(goal) if goal else 0
    tied = _as_good_as_the_best(list(shipping), rows, analysis, goal, alpha / (len(decisions) - 1))
    leader, names = None if tied[1:] else tied[0], " and ".join(f"“{name}”" for name in tied)
    if leader:
        reason = f"{names} leads: on {goal} it does clearly better than each other variant that could ship."
    else:
        reason = f"{names} cannot be told apart on {goal}." if goal else f"No goal tells {names} apart."
    for decision in shipping.values():
        decision["leader"], decision["tied"] = leader, [] if leader else tied
        decision["reasons"].append(reason)


def _as_good_as_the_best(
    names: list[str], rows: Sequence[Row], analysis: Analysis, goal: str | None, alpha: float
) -> list[str]:
    """The best one first."""
    if goal is None:
        return names
    sign = 1 if analysis.metrics[goal].goal == "increase" else -1
    own = [row for row in rows if row["metric"] == goal and not (row["segment"] or row["part"] or row["period"])]
    gains = {row["treatment"]: sign * row["effect"] for row in own if row["primary"] and row["effect"] is not None}
    best = max(names, key=lambda name: gains.get(name, -float("inf")))
    beaten = {
        row["control"] if row["treatment"] == best else row["treatment"]
        for row in own
        if row["pvalue"] is not None and row["pvalue"] < alpha
        if best == (row["treatment"] if sign * row["effect"] > 0 else row["control"])
    }
    return [best, *(name for name in names if name != best and name not in beaten)]
