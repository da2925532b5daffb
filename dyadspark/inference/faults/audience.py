"""Rows with a partner outside the experiment, which the figures leave out or weigh wrongly."""

from __future__ import annotations

from collections.abc import Iterator

from dyadspark.inference.faults.check import Evidence, Finding, check
from dyadspark.moments.audit import MOST_OUTSIDE, Outside
from dyadspark.python_names import either, named
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.diagnostics import each_table


@check("outside_rows", "job", "{share:.0%} of the enrolled users' rows have a partner who is not enrolled. {what}")
def outside_rows(evidence: Evidence) -> Iterator[Finding]:
    for table in evidence.tables:
        outside, found = table.counts.audit.outside, each_table(evidence.found)[table.name].get("outside")
        if outside and found and (what := _what_to_do(table.analysis, outside, found["leads"])):
            yield Finding("fault", {"share": outside.share, "what": what}, table=table.name)


def _what_to_do(analysis: Analysis, outside: Outside, leads: bool) -> str | None:
    traffic = named("design.traffic")
    if not analysis.traffic:
        if outside.share <= MOST_OUTSIDE:
            return None
        return (
            f"The figures leave those rows out, which is right only for a random sample. Set {traffic} to the share "
            "of the eligible users who are enrolled. If the flag is aimed at an audience, or the assignments are an "
            "exposure log, that is the flag tool's percentage: 1 for 100%. If the users are a random sample of all, "
            f"the data suggests {1 - outside.share:.2g}. If everyone should be enrolled, ids are being lost or "
            "garbled: mend them, or give 1."
        )
    if leads and outside.before_since > MOST_OUTSIDE and not analysis.planned_ramp:
        dates = either("{2026-03-01: 0.2, 2026-03-08: 1}", '{"2026-03-01": 0.2, "2026-03-08": 1}')
        return (
            f"{outside.before_since:.0%} are from before the user's since, as under a ramp, and one figure for the "
            f"traffic then biases the effect. Give {traffic} by date, as in {dates}. "
            "If it never changed, give its one date."
        )
    if leads or not outside.why_audience(analysis) or outside.ineligible_share <= MOST_OUTSIDE:
        return None
    fix = f"Put audience/guarded first in {named('analysis.readouts')}, or leave that out."
    if analysis.design.probability:
        fix = f"To count them, name a {named('design.stratum')} within which the probability is constant."
    return f"A launch would not reach all those partners, and the figures leave their rows out. {fix}"
