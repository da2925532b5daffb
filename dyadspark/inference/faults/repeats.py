"""Rows that stand for one event more than once."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dyadspark.errors import examples
from dyadspark.inference.faults.check import Evidence, Finding, by_share, check
from dyadspark.python_names import named
from dyadspark.spec.options import table_key

FEWEST_DISTINCT = 20  # of a day's sampled rows
# Of a day's distinct rows, the share that come a multiple of times where it was loaded again, and where it was not.
LEAST_REPEATED, MOST_UNREPEATED = 0.9, 0.6
MOST_FANNED_OUT = 0.5
MOST_INSIDE_CLUSTERS = 0.9


@check(
    "repeated_rows",
    "data",
    "On {days} nearly every row comes {copies} times, as if the table was loaded again. That day then counts "
    "{copies} times. Remove the copies, or set {key} so that they count once.",
)
def repeated_rows(evidence: Evidence) -> Iterator[Finding]:
    for table in (each for each in evidence.tables if not each.analysis.table.event_id):
        if not (activity := table.counts.audit.activity):
            continue
        distinct = activity.distinct.sum(axis=1)
        judged = np.flatnonzero(distinct >= FEWEST_DISTINCT)
        for copies, repeated in activity.repeated.items():
            shares = repeated.sum(axis=1)[judged] / distinct[judged]
            if (shares >= LEAST_REPEATED).any() and (shares < MOST_UNREPEATED).any():
                days = (
                    table.counts.extents[0].span.text(activity.days[day]) for day in judged[shares >= LEAST_REPEATED]
                )
                values = {"days": examples(days).replace("'", ""), "key": named(f"{table_key(table.name)}.event_id")}
                yield Finding("fault", values | {"copies": copies}, table=table.name)


@check(
    "duplicates_differ",
    "data",
    "{count:,} rows differ from a copy with the same event_id and the very same time, so neither is the {keep}. Each "
    "metric took its least value among them. Give time a finer column, or add what tells them apart to event_id.",
)
def duplicates_differ(evidence: Evidence) -> Iterator[Finding]:
    for table in evidence.tables:
        tied, values = table.counts.tied_copies, {"keep": table.analysis.table.keep}
        yield Finding(by_share(tied / max(table.counts.enrolled_rows, 1)), values | {"count": tied}, table=table.name)


@check(
    "fanned_out",
    "job",
    "About {share:.0%} of the rows{whose} go to an event's further recipients, as a group post's do. A post does not "
    "depend on one pair alone, so a launch can change far more than this says. Count each post once, as one user's "
    'event, or randomize the groups: see the recipe "Group posts".',
)
def fanned_out(evidence: Evidence) -> Iterator[Finding]:
    for table in (each for each in evidence.tables if not each.analysis.table.user):
        activity = table.counts.audit.activity
        if activity and activity.inside_clusters.sum() > MOST_INSIDE_CLUSTERS * activity.rows.sum():
            continue
        shares = (
            activity.fanned_out
            if activity
            else {None: (table.counts.extra_recipients or 0) / max(table.counts.rows, 1)}
        )
        many = {name: share for name, share in shares.items() if share > MOST_FANNED_OUT}
        for name in (name for name in many if name or len(many) == 1):
            values = {"share": many[name], "whose": f" of {name!r}" if name else ""}
            yield Finding("fault" if name else "warning", values, table=table.name, metric=name)
