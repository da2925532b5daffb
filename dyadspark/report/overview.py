"""One page with the latest run of each experiment."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from dyadspark.inference.faults import describe_failure
from dyadspark.report.page import render, templates
from dyadspark.report.sentences import goal_changes, headline, unsaid
from dyadspark.spec.results import ResultData, Row
from dyadspark.version import VERSION

if TYPE_CHECKING:
    import pandas as pd

# What needs someone to act comes first.
_ORDER = ("failed", "invalid", "stop", "ship", "inconclusive", "stale", "continue", "none", "upcoming", "ended")


@dataclass(frozen=True)
class Line:
    experiment: str
    kind: str
    when: str
    decisions: list[tuple[str, str]]  # each one's kind and its headline
    link: str | None = None
    goals: Sequence[tuple[str, str]] = ()  # each one's name and its change
    cautions: Sequence[str] = ()
    error: str | None = None


def render_overview(
    linked: Sequence[tuple[ResultData, str]], states: Sequence[Row], only_history: pd.DataFrame | None
) -> str:
    """A lone experiment's report follows on the same page."""
    newest, results = max(row["run_date"] for row in states), {each[0].rows[0]["experiment"]: each for each in linked}
    by_name = {row["experiment"]: row for row in states}
    lines = [_line(state, results.get(name), newest) for name, state in by_name.items()]
    lines.sort(key=lambda line: _ORDER.index(line.kind))
    if len(lines) == len(linked) == 1 and not lines[0].error:
        return render(linked[0][0], only_history, lines)
    tally = Counter(line.kind for line in lines)
    return templates().get_template("overview.html").render(overview=lines, tally=tally, version=VERSION)


def _line(state: Row, linked: tuple[ResultData, str] | None, newest: str) -> Line:
    """Only a run that is up to date, or a final one, shows its decision as one that stands."""
    name, day = state["experiment"], state["run_date"]
    if state["state"] == "upcoming":
        return Line(name, "upcoming", f"as of {day}", [("upcoming", "Not started")])
    line = Line(name, "failed", f"run of {day}", [("failed", "The run failed")], error=state["error"])
    if state["state"] == "stale":
        line = Line(name, "stale", f"run of {day}", [("stale", f"No run since {state['last_ran']}")])
    if not linked:
        return line
    result, link = linked
    found, last = result.findings, result.run_date
    headlines: list[tuple[str, str]] = [
        (each["decision"], headline(each, found["monitor"])) for each in found["decisions"]
    ]
    headlines = list(dict.fromkeys(headlines)) or [
        ("invalid", "A gate failed") if found["failed_gates"] else ("none", "No goal or guardrail")
    ]
    then = [("past", f"On {last}: {text}") for _, text in headlines]
    if state["state"] in ("failed", "stale"):
        return replace(line, link=link, decisions=[*line.decisions, *then])
    cautions = list(map(describe_failure, found["failed_gates"]))
    cautions = unsaid((each["reasons"][0] for each in found["decisions"] if "withheld" in each), cautions) + cautions
    for warnings in [each.get("cautions", found["warnings"]) for each in found["decisions"]] or [found["warnings"]]:
        cautions += unsaid((each["message"] for each in warnings), cautions)
    kind = (
        "ended"
        if state["state"] == "ended" and last < newest
        else min((kind for kind, _ in headlines), key=_ORDER.index)
    )
    when = f"ended, with the run of {last}" if state["state"] == "ended" else f"run of {day}"
    return Line(name, kind, when, headlines, link, goal_changes(result), list(dict.fromkeys(cautions)), state["error"])
