"""One page with the latest run of each experiment."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from dyadspark.inference.gates import describe_failure
from dyadspark.report.page import render, templates
from dyadspark.report.sentences import goal_changes, headline, unsaid
from dyadspark.spec.results import ResultData
from dyadspark.version import VERSION

if TYPE_CHECKING:
    import pandas as pd

# What needs someone to act comes first.
_ORDER = ("invalid", "stop", "ship", "inconclusive", "continue", "none")


@dataclass(frozen=True)
class Line:
    experiment: str
    link: str
    run_date: str
    is_behind: bool  # another experiment has a later run
    decisions: list[tuple[str, str]]  # each one's kind and its headline
    goals: list[tuple[str, str]]  # each one's name and its change
    cautions: list[str]

    @property
    def kind(self) -> str:
        return min((kind for kind, _ in self.decisions), key=_ORDER.index)


def render_overview(linked: Sequence[tuple[ResultData, str]], only_history: pd.DataFrame | None) -> str:
    """A lone experiment's report follows on the same page."""
    newest = max(result.rows[0]["run_date"] for result, _ in linked)
    lines = sorted((_line(*each, newest) for each in linked), key=lambda line: _ORDER.index(line.kind))
    if len(linked) == 1:
        return render(linked[0][0], only_history, lines)
    tally = {kind: count for kind in _ORDER if (count := sum(line.kind == kind for line in lines))}
    return templates().get_template("overview.html").render(overview=lines, tally=tally, version=VERSION)


def _line(result: ResultData, link: str, newest: str) -> Line:
    found, first = result._found, result.rows[0]
    decisions = found["decisions"]
    cautions = list(map(describe_failure, found["failed_gates"]))
    for warnings in [decision.get("cautions", found["warnings"]) for decision in decisions] or [found["warnings"]]:
        cautions += unsaid((each["message"] for each in warnings), cautions)
    headlines: list[tuple[str, str]] = [(each["decision"], headline(each, found["monitor"])) for each in decisions]
    return Line(
        first["experiment"],
        link,
        first["run_date"],
        first["run_date"] < newest,
        list(dict.fromkeys(headlines)) or [("none", "No goal or guardrail")],
        goal_changes(result),
        list(dict.fromkeys(cautions)),
    )
