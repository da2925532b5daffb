"""The warnings and gates of a run, sorted under the few questions that they answer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from dyadspark.inference.faults import describe_failure, topic_of
from dyadspark.report.formats import counts, pvalue
from dyadspark.spec.diagnostics import Corrected, RunDiagnostics, each_table
from dyadspark.spec.warnings import CheckName


@dataclass(frozen=True)
class Check:
    if_passed: str
    if_failed: str
    advice: str


CHECKS: dict[CheckName, Check] = {
    "split": Check(
        "The variants have their planned shares of users",
        "The variants do not have their planned shares of users",
        "Check the planned split, and find where users are lost or added, before you use any number.",
    ),
    "one_variant": Check(
        "Each user is in one variant",
        "Some users are in two variants",
        "Find why they changed variant. If they are many, leaving them out can bias the result.",
    ),
    "balance": Check(
        "The variants were alike beforehand",
        "The variants differed before the experiment could have had an effect",
        "Do not act on the effects until you know why.",
    ),
    "pulling": Check(
        "",
        "The treatment draws users into the experiment, so an effect is understated",
        "Trust the effect's direction, and take its size as the least that a launch would give.",
    ),
    "steady": Check(
        "No sign that the effect changes over time",
        "The effect changes over time",
        "Judge a launch by the later periods, and let the test run until they settle.",
    ),
    "alike": Check(
        "No sign that the effect differs between segments",
        "The effect differs between segments",
        "Look at the segments before you launch to all. If they are another experiment's variants, the two interfere.",
    ),
    "spillover": Check(
        "Any effect on the partners' other ties is smaller than the effect itself",
        "The effect reaches beyond the pair, so the estimate misses some of it",
        "Expect a launch to differ from the estimate. Randomizing clusters would take in more of the effect.",
    ),
    "spread": Check(
        "Each metric is spread over many users",
        "A few users or clusters carry a metric, so its interval may be too narrow",
        "Trust the intervals only once an A/A test on this data has passed.",
    ),
    "job": Check(
        "",
        "The job may not do what you meant",
        "Mend the job, and run it again.",
    ),
    "data": Check(
        "No sign of missing or misread data",
        "Some data is missing, or was left out",
        "Mend the logging or the job, and run it again. Rows that are missed can bias the result.",
    ),
}


def failed_checks(found: RunDiagnostics) -> dict[Check, list[str]]:
    """Each with its messages."""
    faults = [(gate["gate"], describe_failure(gate)) for gate in found["failed_gates"]]
    faults += [(warning["code"], warning["message"]) for warning in found["warnings"]]
    messages = {name: [text for code, text in faults if topic_of(code) == name] for name in CHECKS}
    return {CHECKS[name]: own for name, own in messages.items() if own}


def passed_checks(found: RunDiagnostics) -> dict[Check, str]:
    """Each with its figures. A check that this run had no data for is left out, and not passed."""
    fewest, failed = min(filter(None, found["effective_nodes"].values()), default=None), failed_checks(found)
    noun = "clusters" if found["clusters"] else "users"
    rows = sum(sum(table["rows"].values()) for table in each_table(found).values())
    figures: dict[CheckName, str | None] = {
        "split": f"{counts(found['clusters'] or found['units'])} (p {pvalue(found['srm_pvalue'])})",
        "one_variant": "nobody is listed in two",
        "balance": _least_pvalue([*found["pre_period"], *found["before_exposure"]]),
        "steady": _least_pvalue(found["change"]),
        "alike": _least_pvalue(found["differences"]),
        "spillover": _least_pvalue(found["spillover"]) if rules_out_spillover(found) else None,
        "spread": f"as if at least {fewest:,.0f} {noun} had equal parts in it; under 10 would fail" if fewest else None,
        "data": f"all {rows:,} rows are accounted for",
    }
    if not any(found["units"].values()):
        return {}
    return {CHECKS[name]: text for name, text in figures.items() if text and CHECKS[name] not in failed}


def rules_out_spillover(found: RunDiagnostics) -> bool:
    """A test that could not have seen one as large as the effect is no comfort."""
    return bool(found["spillover"]) and all(test.get("has_power") for test in found["spillover"])


def _least_pvalue(tests: Sequence[Corrected]) -> str | None:
    if not tests:
        return None
    return f"the lowest p is {pvalue(min(test['pvalue_adjusted'] for test in tests))}; under 0.01 would fail"
