"""The warnings and gates of a run, sorted under the few questions that they answer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dyadspark.inference.across_tables import each_table
from dyadspark.report.formats import counts, pvalue

ROWS = "Rows and files"
# Each check with the warnings and gates that fail it, and what to do then. Any other code belongs to the last.
_CHECKS = {
    "Sample ratio": (
        ("srm", "segment_srm", "empty_arm"),
        "Check the planned split, and find where users are lost or added, before you use any number.",
    ),
    "One variant for each user": (
        ("conflicted_units",),
        "Find why they changed variant. If they are many, leaving them out can bias the result.",
    ),
    "Balance before the experiment": (
        ("pre_period_imbalance",),
        "Do not act on the effects until you know why the arms differed.",
    ),
    "No sign of spillover": (
        ("spillover",),
        "Expect a launch to differ from the estimate. Randomizing clusters would take in more of the effect.",
    ),
    "No few users dominate": (
        ("heavy_pairs", "few_clusters"),
        "Trust the intervals only once an A/A test on this data has passed.",
    ),
    ROWS: ((), "Mend the logging or the job, and run it again. Rows that are missed can bias the result."),
}


@dataclass(frozen=True)
class Check:
    title: str
    evidence: str  # shown where it passed
    problems: Sequence[str]
    advice: str


def run_checks(found: Mapping[str, Any]) -> list[Check]:
    """The failed ones first. A check that this run had no data for is left out, and not passed."""
    faults = [(gate["gate"], f"The gate {gate['gate']} failed. {gate['message']}") for gate in found["failed_gates"]]
    faults += [(warning["code"], warning["message"]) for warning in found["warnings"]]
    title_of = {code: title for title, (codes, _) in _CHECKS.items() for code in codes}
    checks = [
        Check(title, evidence or "", problems, advice)
        for (title, (_, advice)), evidence in zip(_CHECKS.items(), _evidence(found), strict=True)
        if (problems := [message for code, message in faults if title_of.get(code, ROWS) == title]) or evidence
    ]
    return sorted(checks, key=lambda check: not check.problems)


def _evidence(found: Mapping[str, Any]) -> list[str | None]:
    """In the order of the checks."""
    fewest = min(filter(None, found["effective_nodes"].values()), default=None)
    return [
        f"{counts(found['clusters'] or found['units'])}; p\u00a0{pvalue(found['srm_pvalue'])}",
        "nobody is listed in two",
        _least_pvalue(found["pre_period"]),
        _least_pvalue(found["spillover"]),
        fewest and f"in effect {fewest:,.0f} or more count",
        f"{sum(sum(table['rows'].values()) for table in each_table(found).values()):,} rows, with no warning",
    ]


def _least_pvalue(tests: Sequence[Mapping[str, Any]]) -> str | None:
    return f"least p {pvalue(min(test['pvalue_adjusted'] for test in tests))}, after Holm" if tests else None
