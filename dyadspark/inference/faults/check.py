"""What a check is: a test of a run's evidence, the size of what it finds, and its words."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from dyadspark.moments.counts import AssignmentCounts, ScanCounts
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.diagnostics import GuardrailTest, RunDiagnostics
from dyadspark.spec.results import ResultData, Row
from dyadspark.spec.warnings import CheckName, Notice

# Both are after Holm's correction, among the tests of one kind.
WITHHOLDS_BELOW, WARNS_BELOW = 0.001, 0.01
MOST_AFFECTED = 0.01  # of an arm's users, or of the rows or ids, where no test can tell chance from a fault

# Only a fault can withhold a decision. What is quiet matters only to a gate that asks for more than we do.
Level = Literal["quiet", "warning", "fault"]


@dataclass(frozen=True)
class Table:
    """What one table's scan has shown."""

    analysis: Analysis  # its part
    counts: ScanCounts
    id_warnings: Sequence[Notice] = ()
    misspelt: float = 0  # the share of sampled ids
    why_empty: str | None = None

    @property
    def name(self) -> str:
        return self.analysis.table_name


@dataclass(frozen=True)
class Evidence:
    """Of a run. A plan or an A/A test has only the counts."""

    analysis: Analysis
    variants: Sequence[str]
    units: Sequence[int]  # by arm
    assignments: AssignmentCounts
    tables: Sequence[Table]
    found: RunDiagnostics
    rows_since_start: str | None = None  # a filter that would leave an earlier experiment out of the assignments
    rows: Sequence[Row] = ()
    on_pairs: Sequence[tuple[GuardrailTest, str]] = ()  # for one user's guardrails, each with its change in words
    earlier: ResultData | None = None  # the last stored run


@dataclass(frozen=True)
class Finding:
    level: Level
    values: Mapping[str, Any]  # for the check's words
    # Its size: what it may have multiplied the treatment's means by. With none, a fault always withholds.
    factors: Sequence[float] = ()
    # What it concerns, where that is not everything.
    table: str | None = None
    metric: str | None = None  # or a tally
    treatment: str | None = None
    # What a gate with a number compares that with.
    pvalue: float | None = None
    share: float | None = None


@dataclass(frozen=True)
class Check:
    code: str
    topic: CheckName
    words: str
    find: Callable[[Evidence], Iterable[Finding]]
    withholds_only_ship: bool = False
    passes_with_time: bool = False  # rows may still come, so a run with this fault is not the last


@dataclass(frozen=True)
class Fault:
    """A finding that may withhold a decision."""

    check: Check
    notice: Notice
    factors: Sequence[float] = field(default_factory=tuple)


def check(
    code: str, topic: CheckName, words: str, **traits: bool
) -> Callable[[Callable[[Evidence], Iterable[Finding]]], Check]:
    return lambda find: Check(code, topic, words, find, **traits)


def by_pvalue(pvalue: float, warns_below: float = WARNS_BELOW) -> Level:
    return "fault" if pvalue < WITHHOLDS_BELOW else "warning" if pvalue < warns_below else "quiet"


def by_share(share: float) -> Level:
    return "fault" if share > MOST_AFFECTED else "warning" if share else "quiet"
