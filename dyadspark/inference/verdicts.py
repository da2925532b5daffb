"""What one treatment's figures decide, and what they would if its means were a little larger or smaller. Ours."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dyadspark.inference.contrast import two_sided
from dyadspark.inference.guardrails import harm, is_breached
from dyadspark.inference.wording import describe_change
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.diagnostics import GuardrailTest, Outcome, RunDiagnostics, Verdict
from dyadspark.spec.results import Row

Factors = Mapping[str, float]  # by metric: what the treatment's mean is multiplied by


@dataclass(frozen=True)
class Figures:
    """One treatment's goals and guardrails."""

    analysis: Analysis
    found: RunDiagnostics
    rows: Mapping[str, Row]  # the primary ones of the whole, goals first
    rollout_rows: Mapping[str, Row]
    tests: Mapping[str, GuardrailTest]
    rollout_tests: Mapping[str, GuardrailTest]

    @classmethod
    def of(cls, treatment: str, rows: Sequence[Row], analysis: Analysis, found: RunDiagnostics) -> Figures:
        def own(entries: Sequence[Any]) -> dict[str, Any]:
            return {each["metric"]: each for each in entries if each["treatment"] == treatment}

        judged = [row for row in rows if row["primary"] and not row["segment"] and analysis.metrics[row["metric"]].aim]
        judged.sort(key=lambda row: not analysis.metrics[row["metric"]].goal)
        rollout = own([row for row in rows if row["part"] == "rollout"])
        return cls(analysis, found, own(judged), rollout, own(found["guardrails"]), own(found["rollout"]))

    def verdict(self, factors: Factors) -> Verdict:
        outcomes = [self.outcome(name, factors.get(name, 1)) for name in self.rows]
        if {"loses", "breached"} & set(outcomes):
            return "stop"
        if self._meets_aims(outcomes) and not self._why_wait:
            return "ship"
        return "continue" if self.analysis.is_running else "inconclusive"

    def outcome(self, name: str, factor: float = 1) -> Outcome:
        row, goal = self.rows[name], self.analysis.metrics[name].goal
        if goal is None:
            if self._is_breached(name, factor, during_rollout=True) or self._is_breached(name, factor):
                return "breached"
            test = _shifted(self.tests.get(name), row, factor)
            return "holds" if test and test["pvalue"] < self.analysis.alpha_for(name) else "open"
        if row["pvalue"] is None:
            return "open"
        effect = row["effect"] + (factor - 1) * row["treatment_mean"]
        if two_sided(effect, _scaled(row["effect_se"], factor)) >= self._goal_alpha(name):
            return "open"
        return "wins" if (effect > 0) == (goal == "increase") else "loses"

    @property
    def reasons(self) -> list[str]:
        """One for each metric, in their order, and then any about all."""
        reasons = [
            self._of_goal(name) if self.analysis.metrics[name].goal else self._of_guardrail(name) for name in self.rows
        ]
        outcomes = list(map(self.outcome, self.rows))
        if self._why_wait and self._meets_aims(outcomes) and "loses" not in outcomes:
            reasons.append(f"It would ship, but {self._why_wait}")
        elif self.analysis.has_no_last_look and self.verdict({}) == "continue":
            reasons.append(f"Nothing can ship, as {self._why_wait}")
        return reasons

    def _meets_aims(self, outcomes: Sequence[Outcome]) -> bool:
        by_aim = [(bool(self.analysis.metrics[name].goal), own) for name, own in zip(self.rows, outcomes, strict=True)]
        goals, guardrails = ({own for is_goal, own in by_aim if is_goal == wanted} for wanted in (True, False))
        return ("wins" in goals or not goals) and guardrails <= {"holds"}

    @property
    def _why_wait(self) -> str | None:
        if (look := self.found["monitor"]) and "no_ship_before" in look:
            return f"the plan allows that only from {look['no_ship_before']}."
        tables = dict.fromkeys(self.analysis.table_of[name] for name in self.rows)
        if waiting := [name for name in tables if self.analysis.parts[name].is_waiting]:
            return f"the first look at {' and '.join(waiting)} is still to come."
        if self.analysis.has_no_last_look:
            return (
                "the window has no fixed end that has passed, and to ship on the first good day finds effects that "
                "are not there. Give it a monitor, or an end and run it then."
            )
        return None

    def _goal_alpha(self, name: str) -> float:
        """The goals and treatments share α."""
        goals = sum(bool(metric.goal) for metric in self.analysis.metrics.values())
        return self.analysis.alpha_for(name) / (goals * (len(self.found["units"]) - 1))

    def _is_breached(self, name: str, factor: float = 1, during_rollout: bool = False) -> bool:
        tests, rows = (self.rollout_tests, self.rollout_rows) if during_rollout else (self.tests, self.rows)
        test = _shifted(tests.get(name), rows.get(name), factor)
        return is_breached(test, self.analysis.metrics[name].margin or 0, self.analysis.alpha_for(name))

    def _change(self, row: Row) -> str:
        counts = None if row["part"] else self.found["few_rows"].get(row["metric"])
        return describe_change(row, self.analysis.parts[self.analysis.table_of[row["metric"]]], counts)

    def _of_goal(self, name: str) -> str:
        row, outcome, alpha = self.rows[name], self.outcome(name), self.analysis.alpha_for(name)
        if (pvalue := row["pvalue"]) is None:
            return f"The goal {name} cannot be judged: {row['note']}."
        change, which_test = self._change(row), ""
        if outcome == "open":
            among = "among this many goals and variants" if pvalue < alpha else "in a run that may be repeated daily"
            return f"{change}, which could be chance {among}." if pvalue < self.analysis.level else f"{change}."
        if (row["pvalue_adjusted"] or 0) >= alpha:
            which_test = (
                f" A goal is decided by its own p-value, {pvalue:.2g}, which is below {self._goal_alpha(name):.2g}. "
                f"The adjusted p of {row['pvalue_adjusted']:.3g} is over all metrics and segments, and decides nothing."
            )
        if outcome == "wins":
            return f"{change}, which meets the goal.{which_test}"
        return f"{change}, but the goal is to {self.analysis.metrics[name].goal} it.{which_test}"

    def _of_guardrail(self, name: str) -> str:
        margin = self.analysis.metrics[name].margin or 0
        if not self._is_breached(name, during_rollout=True):
            return self._at_launch(name, margin)
        now = f"{self._change(self.rollout_rows[name])} during the rollout"
        now += ", for treated users whose partner lacks the treatment."
        launch = f"Where both have it, as after a launch: {self._at_launch(name, margin)}"
        return f"{now} That breaches its guardrail, which forbids {harm(margin)}. {launch}"

    def _at_launch(self, name: str, margin: float) -> str:
        row, test, alpha = self.rows[name], self.tests.get(name), self.analysis.alpha_for(name)
        if test is None:
            return f"The guardrail on {name} cannot be judged: {row['note']}."
        if test["pvalue"] >= alpha:
            return f"{self._change(row)}. Its guardrail is still open: {harm(margin)} is not ruled out."
        if self._is_breached(name):
            return f"{self._change(row)}. That breaches its guardrail, which forbids {harm(margin)}."
        reason = f"{self._change(row)}. Its guardrail holds: {harm(margin)} is ruled out."
        if row["pvalue"] is not None and row["pvalue"] < alpha and (row["effect"] > 0) != (margin > 0):
            reason += (
                f" It clearly moved the other way. If a {'fall' if margin > 0 else 'rise'} is the harm, "
                f"the guardrail's sign is wrong, and it should be {-100 * margin:g}%."
            )
        return reason


def _scaled(se: float, factor: float) -> float:
    """The treatment's noise grows with its mean, and is taken to be half of the variance."""
    return se * math.sqrt((1 + factor * factor) / 2)


def _shifted(test: GuardrailTest | None, row: Row | None, factor: float) -> GuardrailTest | None:
    if factor == 1 or not (test and row):
        return test
    excess = test["excess"] + (factor - 1) * row["treatment_mean"]
    return {**test, "excess": excess, "pvalue": two_sided(excess, _scaled(test["se"], factor))}
