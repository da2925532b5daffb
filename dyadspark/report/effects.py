"""A run's rows as forests: the metrics, their parts and their segments. A colour claims no more than is known."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from dyadspark.inference.differences import differing
from dyadspark.report import formats
from dyadspark.report.forest import Entry, Forest
from dyadspark.report.grids import Grid, place_in_grid
from dyadspark.report.sentences import breaches, direction
from dyadspark.spec.diagnostics import RunDiagnostics
from dyadspark.spec.explain import ROLES
from dyadspark.spec.results import Row

PART_NAMES = {"sender": "only the sender has it", "receiver": "only the receiver has it", "both": "what needs both"}
_TONES = {"wins": "good", "loses": "bad", "breached": "bad"}
_OUTCOMES: dict[str | None, str] = {
    "wins": "met",
    "loses": "went the wrong way",
    "open": "undecided",
    None: "not judged",
}


@dataclass(frozen=True)
class Effects:
    rows: list[Row]  # as they are shown
    found: RunDiagnostics
    alpha: float
    unit_segments: Sequence[str] = ()

    def metrics(self) -> Forest:
        """Each with any read-out on enrolled pairs or during the rollout below it."""
        below, entries = {(row["metric"], row["treatment"], row["part"]): row for row in self.rows}, []
        for key, row in self._whole.items():
            entries.append(self._judged(row))
            if on_pairs := below.get((*key, "everyone")):
                entries.append(self._with_means(on_pairs, False, "if everyone had it"))
            if rollout := below.get((*key, "rollout")):
                entries.append(self._during_rollout(rollout))
        for row in (row for row in self.rows if row["part"] == "cluster_size"):
            entries.append(self._with_means(row, direction(row, self.alpha) != "unclear"))
        return self._forest(entries, "control", "treatment", "")

    def compact(self) -> list[Entry]:
        """For a table with no plot. Those that moved come first."""
        return sorted(self.metrics().entries, key=lambda entry: entry.tone == "unclear")

    def between_treatments(self) -> Forest:
        compared = (row for row in self.rows if row["part"] == "compare")
        return self._forest(
            self._entry(row, direction(row, self.alpha) != "unclear", f"against {row['control']}") for row in compared
        )

    def steps(self, labels: Mapping[str, tuple[str, str]]) -> Forest:
        """`labels` has the funnel's name and the step's words, by the row's metric."""
        entries = []
        for row in sorted(
            (row for row in self.rows if row["part"] == "step"), key=lambda row: [*labels].index(row["metric"])
        ):
            (funnel, label), moved = labels[row["metric"]], direction(row, self.alpha) != "unclear"
            entries.append(replace(self._with_means(row, moved, label), group=funnel))
        return self._forest(entries, "control", "treatment", "")

    def roles(self) -> Forest:
        return self._forest(self._role(row) for row in self.rows if row["part"] in ROLES)

    def beyond_pair(self) -> Forest:
        sizes = (row for row in self.rows if row["part"] == "beyond_pair")
        entries = (
            replace(self._entry(row, _leaves_out_zero(row)), figures=[formats.pvalue(row["pvalue"])]) for row in sizes
        )
        return self._forest(entries, "p")

    def segments(self) -> Forest:
        whole, entries = self._whole, []
        for row in (row for row in self._segments if not place_in_grid(row["segment"], self.unit_segments)):
            overall = whole[row["metric"], row["treatment"]]["rel_effect"]
            entries.append(replace(self._with_means(row, self._differs(row), row["segment"]), overall=overall))
        return self._forest(entries, "control", "treatment", "")

    def grids(self) -> list[Grid]:
        grids, several = dict[str, Grid](), len(self.found["units"]) > 2
        for row in self._segments:
            if place := place_in_grid(row["segment"], self.unit_segments):
                title = " · ".join([row["metric"], *([row["treatment"]] if several else []), place[0]])
                grids.setdefault(title, Grid(title)).cells[place[1:]] = self._entry(row, self._differs(row))
        return list(grids.values())

    @cached_property
    def differing(self) -> set[tuple[str, str, str]]:
        """Among all metrics, the segments whose effect is clearly not the rest's."""
        return {(test["metric"], test["treatment"], test["segment"]) for test in differing(self.found["differences"])}

    def _differs(self, row: Row) -> bool:
        return (row["metric"], row["treatment"], row["segment"]) in self.differing

    @property
    def _segments(self) -> list[Row]:
        return [row for row in self.rows if row["primary"] and row["segment"]]

    @property
    def _whole(self) -> dict[tuple[str, str], Row]:
        return {(row["metric"], row["treatment"]): row for row in self.rows if row["primary"] and not row["segment"]}

    def _forest(self, entries: Iterable[Entry], *columns: str) -> Forest:
        return Forest(list(entries), f"change, {formats.level(self.alpha)} interval", columns)

    def _entry(self, row: Row, stands_out: bool, label: str = "") -> Entry:
        low, high = row["rel_effect_ci_lower"], row["rel_effect_ci_upper"]
        # An absolute interval stands beside an absolute change.
        is_absolute = low is None and (row["rel_effect"] is None or row["effect_ci_lower"] is not None)
        return Entry(
            row["metric"],
            " · ".join(filter(None, [row["treatment"] if len(self.found["units"]) > 2 else "", label])),
            formats.number(row["effect"], signed=True) if is_absolute else formats.percent(row["rel_effect"]),
            "" if row["effect_ci_lower"] is None else formats.interval(row),
            None if low is None else (low, row["rel_effect"], high),
            "moved" if stands_out else "unclear",
            note=row["note"] or "",
        )

    def _with_means(self, row: Row, stands_out: bool, label: str = "") -> Entry:
        means = [formats.number(row[name]) for name in ("control_mean", "treatment_mean")]
        return replace(self._entry(row, stands_out, label), figures=[*means, row["per"]])

    def _role(self, row: Row) -> Entry:
        return self._entry(row, direction(row, self.alpha) != "unclear", PART_NAMES[row["part"]])

    def _during_rollout(self, row: Row) -> Entry:
        entry = self._with_means(row, direction(row, self.alpha) != "unclear", "during the rollout")
        margin, decisions = self.found["aims"].get(row["metric"], {}).get("guardrail"), self.found["decisions"]
        is_valid = any(each["treatment"] == row["treatment"] and each["decision"] != "invalid" for each in decisions)
        if margin and breaches(row, self.found, self.alpha) and is_valid:
            return replace(entry, tone="bad", margin=margin, tag="guardrail breached")
        return replace(entry, margin=margin)

    def _judged(self, row: Row) -> Entry:
        """Green and red agree with the decision. A guardrail that holds is no gain, so it is never green."""
        entry = self._with_means(row, direction(row, self.alpha) != "unclear")
        if not (aim := self.found["aims"].get(row["metric"])):
            return entry
        # In an invalid run nothing is good or bad.
        own = (d for d in self.found["decisions"] if d["treatment"] == row["treatment"] and d["decision"] != "invalid")
        margin, outcome = aim.get("guardrail"), next((each["metrics"].get(row["metric"]) for each in own), None)
        tag = f"guardrail {100 * margin:+g}%" if margin else f"goal: {aim['goal']}"
        if outcome == "breached" and not breaches(row, self.found, self.alpha):
            return replace(entry, margin=margin, tag=tag)  # the next line shows where
        tone = _TONES.get(outcome or "", entry.tone)
        return replace(entry, tone=tone, margin=margin, tag=f"{tag} · {_OUTCOMES.get(outcome, outcome)}")


def _leaves_out_zero(row: Row) -> bool:
    low, high = row["rel_effect_ci_lower"], row["rel_effect_ci_upper"]
    return low is not None and not low <= 0 <= high
