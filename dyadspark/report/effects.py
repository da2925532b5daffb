"""A run's rows as forests: the metrics, their parts and their segments, coloured by what each is meant to do."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from dyadspark.report import formats
from dyadspark.report.forest import Entry, Forest
from dyadspark.report.sentences import direction
from dyadspark.spec.explain import ROLES
from dyadspark.spec.results import Row

PART_NAMES = {"sender": "only the sender has it", "receiver": "only the receiver has it", "both": "what needs both"}
_TONES = {"wins": "good", "holds": "good", "loses": "bad", "breached": "bad"}
_OUTCOMES = {"wins": "met", "loses": "lost"}


@dataclass(frozen=True)
class Effects:
    rows: list[Row]
    found: Mapping[str, Any]  # the diagnostics
    alpha: float

    def metrics(self) -> Forest:
        primary = (row for row in self.rows if row["primary"] and row["segment"] is None)
        return self._forest(map(self._judged, primary), "control", "treatment")

    def roles(self) -> Forest:
        return self._forest(self._entry(row, PART_NAMES[row["part"]]) for row in self.rows if row["part"] in ROLES)

    def beyond_pair(self) -> Forest:
        tests = {(test["metric"], test["treatment"]): test["pvalue_adjusted"] for test in self.found["spillover"]}
        sizes = (row for row in self.rows if row["part"] == "beyond_pair")
        return self._forest(
            (
                replace(self._entry(row), figures=[formats.pvalue(tests.get((row["metric"], row["treatment"])))])
                for row in sizes
            ),
            "the test's p",
        )

    def segments(self) -> Forest:
        return self._forest(self._entry(row, row["segment"]) for row in self.rows if row["primary"] and row["segment"])

    def _forest(self, entries: Iterable[Entry], *columns: str) -> Forest:
        return Forest(list(entries), f"change, {formats.level(self.alpha)} interval", columns)

    def _entry(self, row: Row, label: str = "") -> Entry:
        way, goal = direction(row, self.alpha), self._aim(row).get("goal")
        tone = "unclear" if way == "unclear" else "moved"
        if goal and tone == "moved" and self._decision(row):
            tone = "good" if (way == "up") == (goal == "increase") else "bad"
        low, high = row["rel_effect_ci_lower"], row["rel_effect_ci_upper"]
        # An absolute interval stands beside an absolute change.
        is_absolute = low is None and (row["rel_effect"] is None or row["effect_ci_lower"] is not None)
        return Entry(
            row["metric"],
            " · ".join(filter(None, [row["treatment"] * (len(self.found["units"]) > 2), label])),
            formats.number(row["effect"], signed=True) if is_absolute else formats.percent(row["rel_effect"]),
            "" if row["effect_ci_lower"] is None else formats.interval(row),
            None if low is None else (low, row["rel_effect"], high),
            tone,
            note=row["note"] or "",
        )

    def _judged(self, row: Row) -> Entry:
        """A goal's or a guardrail's colour is its outcome, so that it agrees with the decision."""
        entry, aim = self._entry(row), self._aim(row)
        entry = replace(entry, figures=[formats.number(row[name]) for name in ("control_mean", "treatment_mean")])
        if not aim:
            return entry
        margin, outcome = aim.get("guardrail"), self._decision(row).get("metrics", {}).get(row["metric"])
        tag = f"guardrail {100 * margin:+g}%" if margin else f"goal: {aim['goal']}"
        tone = _TONES.get(outcome, "unclear" if entry.tone == "unclear" else "moved")
        return replace(
            entry, tone=tone, margin=margin, tag=f"{tag} · {_OUTCOMES.get(outcome, outcome or 'not judged')}"
        )

    def _aim(self, row: Row) -> Mapping[str, Any]:
        return self.found["aims"].get(row["metric"], {})

    def _decision(self, row: Row) -> Mapping[str, Any]:
        """Empty for an invalid run, in which nothing is good or bad."""
        own = (each for each in self.found["decisions"] if each["treatment"] == row["treatment"])
        return next((each for each in own if each["decision"] != "invalid"), {})
