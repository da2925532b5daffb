"""Rows and values that were left out. That biases an effect only where the arms lose different shares of them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from itertools import product

from dyadspark.inference.faults.check import WITHHOLDS_BELOW, Check, Evidence, Finding, Table, by_share, check
from dyadspark.inference.multiplicity import adjust_pvalues
from dyadspark.inference.shares import Gap, compare_ratios
from dyadspark.spec.comparison import against_control

_DROPPED = {"null_id": "null_id", "null_time": "null_time", "time_unit": "other_unit"}
_WORDS = {
    "null_id": "{count:,} rows have an id missing. They were left out.",
    "null_time": "{count:,} rows have no time. They were left out.",
    "time_unit": "{count:,} rows have a time that is outside the windows, but would be inside in another unit than "
    "time_unit. They were left out. Give time as an expression that brings all to one unit, "
    "such as if(ts > 1e11, ts / 1000, ts).",
    "null_values": "{count:,} rows {what}",
    "lost_values": "{count:,} rows {what}",
}
_FIXES = {
    "null_id": " Mend the logging, or recover the ids with an expression.",
    "null_time": " Mend the logging, or give time as coalesce of two columns.",
    "lost_values": " Mend the logging, or write an expression that reads those values.",
}


def size_of_loss(gap: Gap) -> list[float]:
    """e^g and e^−g, where g = log((1 − f₁)/(1 − f₀)). An arm that has lost all has no size."""
    if max(gap.control, gap.treatment) >= 1:
        return []
    return [ratio := (1 - gap.treatment) / (1 - gap.control), 1 / ratio]


def _losses(code: str, evidence: Evidence) -> Iterator[Finding]:
    for table in evidence.tables:
        own = {index: loss for index, loss in enumerate(table.counts.audit.losses) if loss.code == code}
        if not own and code in _DROPPED and (count := table.counts.dropped_rows[_DROPPED[code]]):
            yield Finding("warning", {"count": count, "uneven": ""}, table=table.name)
        uneven = _uneven(table, len(evidence.variants)) if own else {}
        for index, loss in own.items():
            values = {"count": loss.rows, "what": loss.what, "uneven": ""}
            arms = [arm for place, arm in uneven if place == index]
            if not arms:
                yield Finding("warning", values, table=table.name, metric=loss.metric)
            for arm in arms:
                (side, gap), control, treatment = uneven[index, arm], evidence.variants[0], evidence.variants[arm]
                shares = (
                    f" They are {gap.treatment:.1%} of the rows that users with {treatment!r} {side}, and "
                    f"{gap.control:.1%} with {control!r} (p = {gap.pvalue:.2g}), which biases the effect."
                    + _FIXES.get(code, "")
                )
                yield Finding(
                    "fault", values | {"uneven": shares}, size_of_loss(gap), table.name, loss.metric, treatment
                )


def _uneven(table: Table, arms: int) -> Mapping[tuple[int, int], tuple[str, Gap]]:
    """By a loss's place and an arm that differs in it: the side with the larger gap."""
    gaps = [
        ((index, comparison.treatment), side, gap)
        for (index, loss), comparison in product(enumerate(table.counts.audit.losses), against_control(arms))
        for side, sums in loss.sides.items()
        if (gap := compare_ratios(sums, comparison))
    ]
    adjusted = adjust_pvalues([gap.pvalue for _, _, gap in gaps], "holm")
    found = [
        (key, side, gap._replace(pvalue=p))
        for (key, side, gap), p in zip(gaps, adjusted, strict=True)
        if p < WITHHOLDS_BELOW
    ]
    found.sort(key=lambda each: max(size_of_loss(each[2]), default=float("inf")))
    return {key: (side, gap) for key, side, gap in found}


LOSSES = [Check(code, "data", words + "{uneven}", partial(_losses, code)) for code, words in _WORDS.items()]


@check("id_mismatch", "data", "{message}")
def id_mismatch(evidence: Evidence) -> Iterator[Finding]:
    """A misspelt id has no variant, so nothing can tell whether the arms lose alike."""
    for table in evidence.tables:
        for notice in (each for each in table.id_warnings if each["code"] == "id_mismatch"):
            yield Finding(by_share(table.misspelt), notice, table=table.name)


@check("unassigned_rows", "data", "{count:,} rows have a user who is not enrolled.")
def unassigned_rows(evidence: Evidence) -> Iterator[Finding]:
    for table in evidence.tables:
        dropped = table.counts.dropped_rows
        share = dropped["unassigned"] / max(table.counts.rows - dropped["other_unit"], 1)
        yield Finding("quiet", {"count": dropped["unassigned"]}, table=table.name, share=share)


@check("no_data", "data", "No row in the window is between enrolled users. The cause: {why}", passes_with_time=True)
def no_data(evidence: Evidence) -> Iterator[Finding]:
    return (Finding("warning", {"why": each.why_empty}, table=each.name) for each in evidence.tables if each.why_empty)
