"""Goals and guardrails whose values cannot be summed."""

from __future__ import annotations

from collections.abc import Iterator

from dyadspark.errors import TOO_LARGE
from dyadspark.inference.faults.check import Evidence, Finding, check

FEWEST_ROWS = 20
USUALLY_VALUED = 0.9  # of an arm's rows. Below this, a null may be the usual way to say that nothing happened


@check(
    "no_values",
    "data",
    "{metric!r} is null or NaN on all {count:,} rows that {whose} sent in the window, so it cannot be judged. Mend "
    "its column or its expression. If a null means zero there, write it as coalesce(..., 0).",
)
def no_values(evidence: Evidence) -> Iterator[Finding]:
    for table in evidence.tables:
        if not (activity := table.counts.audit.activity):
            continue
        rows, layout = activity.rows.sum(axis=(0, 2)), table.analysis.layout
        for name, by_day in activity.valued.items():
            valued, metric = by_day.sum(axis=0), layout.owners[name]
            if layout.tallies[name].counts_rows or name != layout.metrics[metric].reads(metric)[0]:
                continue
            if rows.any() and not valued.any():
                yield Finding("fault", {"count": int(rows.sum()), "whose": "enrolled users"}, metric=metric)
            elif (valued > USUALLY_VALUED * rows).any():
                for arm in (arm for arm, count in enumerate(rows) if count >= FEWEST_ROWS and not valued[arm]):
                    values = {"count": int(rows[arm]), "whose": f"users with {evidence.variants[arm]!r}"}
                    yield Finding("fault", values, metric=metric, treatment=evidence.variants[arm] if arm else None)


@check(
    "overflow",
    "data",
    "{metric!r} overflows: its values are too large to square, so it cannot be judged. Filter out the rows with "
    "such values, or rescale it.",
)
def overflow(evidence: Evidence) -> Iterator[Finding]:
    too_large = (row["metric"] for row in evidence.rows if row["primary"] and TOO_LARGE in (row["note"] or ""))
    return (Finding("fault", {}, metric=name) for name in dict.fromkeys(too_large))
