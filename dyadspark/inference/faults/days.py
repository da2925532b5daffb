"""What a table's rows by day show: days that are missing, and days that have grown since an earlier run. Ours."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from datetime import date

import numpy as np

from dyadspark.inference.faults.check import WITHHOLDS_BELOW, Evidence, Finding, Table, check
from dyadspark.inference.faults.lost_rows import size_of_loss
from dyadspark.inference.gaps import ByDay, Gap, empty_runs, falls_to_zero, thin_days, thin_end, usual, whole_days
from dyadspark.inference.multiplicity import adjust_pvalues
from dyadspark.inference.shares import compare_by_buckets
from dyadspark.moments.audit import BUCKETS
from dyadspark.moments.counts import ScanCounts
from dyadspark.moments.sums import Floats
from dyadspark.spec.diagnostics import DayCounts, TableCounts, each_table
from dyadspark.spec.options import table_key

MOST_NAMED = 6  # gaps
FEWEST_IN_CONTROL = 8  # rows on a usual day
STORED_DAYS = 30  # by bucket
# A past day has grown if it has gained this share, and so many rows.
LEAST_GROWTH, FEWEST_LATE_ROWS = 0.01, 10
_LOADED = "Check that it has loaded, or move the window."


def describe_days(counts: ScanCounts, variants: Sequence[str], is_stored: bool) -> dict[str, DayCounts]:
    """The window's whole days."""
    found, activity = dict[str, DayCounts](), counts.audit.activity
    days = whole_days(counts.extents[0]) if counts.extents else {}
    for number, (day, start) in enumerate(days.items()):
        own = found[day.isoformat()] = {"rows": counts.extents[0].days.get(start, 0), "inside": {}}
        if activity and is_stored:
            inside, buckets = (
                _on(start, activity.days, each).astype(int) for each in (activity.inside, activity.on_clock)
            )
            own["inside"] = dict(zip(variants, inside.tolist(), strict=True))
            if number >= len(days) - STORED_DAYS:
                own["buckets"] = {name: " ".join(map(str, rows)) for name, rows in zip(variants, buckets, strict=True)}
    return found


def _on(start: int, days: Sequence[int], by_day: Floats) -> Floats:
    return by_day[days.index(start)] if start in days else np.zeros(by_day.shape[1:])


@check("incomplete_data", "data", "Data seems to be missing: {gaps}. {usual} {fix}", passes_with_time=True)
def incomplete_data(evidence: Evidence) -> Iterator[Finding]:
    for table in (each for each in evidence.tables if each.counts.extents):
        until = (table.analysis.window_so_far.end or 0) - (
            table.analysis.late if table.analysis.has_no_last_look else 0
        )
        starts, *before = (
            whole_days(each, until) if k == 0 or each.days else {} for k, each in enumerate(table.counts.extents)
        )
        yield from _in_the_table(table, starts, before[0] if before else {})
        yield from _in_a_part(table, starts, evidence.variants)


def _in_the_table(table: Table, window: Mapping[date, int], before: Mapping[date, int]) -> Iterator[Finding]:
    extents, days = table.counts.extents, list(window)
    rows = {
        day: extent.days.get(start, 0)
        for extent, own in zip(extents, (window, before), strict=False)
        for day, start in own.items()
    }
    end = thin_end(days, rows)
    holes = [gap for gap in empty_runs(days, rows) if not (end and gap.days[0] >= end.days[0])] + ([end] if end else [])
    thin = [gap for gap in thin_days(days, rows) if not (end and gap.days[0] in end.days)]
    named = [("window", gap) for gap in (*holes, *thin)] + [
        ("pre-period", gap) for gap in empty_runs(list(before), rows)
    ]
    gaps = []
    for name, gap in named[:MOST_NAMED]:
        total = sum(rows[day] for day in gap.days)
        gaps.append(f"the {name} has {f'only {total:,} rows' if total else 'no row'} {gap.when}")
    if end and extents[0].last is not None:
        gaps.append(f"its last row is from {extents[0].span.text(extents[0].last)}")
    if gaps:
        values = {"gaps": "; ".join(gaps), "usual": f"The table usually has {named[0][1].usual:,.0f} rows a day."}
        yield Finding("fault" if holes else "warning", values | {"fix": _LOADED}, table=table.name)


def _in_a_part(table: Table, starts: Mapping[date, int], variants: Sequence[str]) -> Iterator[Finding]:
    """In the rows that one arm's users sent, or those of a goal or a guardrail."""
    if not (activity := table.counts.audit.activity):
        return

    def by_day(counts: Floats) -> ByDay:
        return {day: float(_on(start, activity.days, counts).sum()) for day, start in starts.items()}

    def gaps(rows: Floats, rest: Floats) -> list[Gap]:
        return list(falls_to_zero(by_day(rows), by_day(rows > 0), by_day(rest)))  # type: ignore[arg-type]

    def words(whose: str, found: Sequence[Gap], fix: str) -> dict[str, str]:
        when = " and ".join(gap.when for gap in found[:MOST_NAMED])
        return {
            "gaps": f"{whose} {when}",
            "usual": f"Until then that was {found[0].usual:,.0f} rows a day.",
            "fix": fix,
        }

    for arm, name in enumerate(variants):
        if found := gaps(activity.rows[:, arm], np.delete(activity.rows, arm, axis=1)):
            fix = f"Check that variant's logging. If it uploads late, set {table_key(table.name)}.late."
            values = words(f"the users with {name!r} sent no row", found, fix)
            yield Finding("fault", values, table=table.name, treatment=name if arm else None)
    for name, picked in activity.picked.items():
        # A treatment may well end its own rows, so the control's must have stopped too.
        had = by_day(picked[:, 0])
        found = [gap for gap in gaps(picked, activity.rows) if _was_usual(gap, had)]
        metric = table.analysis.layout.owners[name]
        if found and name == table.analysis.layout.metrics[metric].reads(metric)[0]:
            fix = "Check whether the event was renamed, or its column is no longer filled."
            yield Finding("fault", words(f"{metric!r} has no row in any variant", found, fix), metric=metric)


def _was_usual(gap: Gap, rows: ByDay) -> bool:
    earlier = [day for day in rows if day < gap.days[0]]
    return max(usual(day, rows, earlier) for day in gap.days) >= FEWEST_IN_CONTROL


@check(
    "late_data",
    "data",
    "Rows have come late: {days} gained {rows:,} since the run of {earlier}, which is {share:.0%} of what is there "
    "now. {arms} Set {key}: {wait}d, so that a look waits for them.",
    passes_with_time=True,
)
def late_data(evidence: Evidence) -> Iterator[Finding]:
    if not evidence.earlier:
        return
    earlier, variants = evidence.earlier.run_date, evidence.variants
    for table in evidence.tables:
        now, before = (_days_of(each_table(found), table.name) for found in (evidence.found, evidence.earlier.findings))
        added = {
            day: now[day]["rows"] - before[day]["rows"] for day in sorted(now.keys() & before.keys()) if day < earlier
        }
        grown = [
            day for day, rows in added.items() if rows >= max(FEWEST_LATE_ROWS, LEAST_GROWTH * before[day]["rows"])
        ]
        if not grown:
            continue
        rows = sum(added[day] for day in grown)
        values = {
            "days": grown[0] if len(grown) == 1 else f"{grown[0]} through {grown[-1]}",
            "rows": rows,
            "share": rows / sum(now[day]["rows"] for day in grown),
            "earlier": earlier,
            "key": f"{table_key(table.name)}.late",
            "wait": (date.fromisoformat(earlier) - date.fromisoformat(grown[0])).days,
        }
        # A day that has not grown counts as it is now, as users may have been listed since.
        days = [
            day for day in added if all(set(variants) <= own[day].get("buckets", {}).keys() for own in (now, before))
        ]
        total = _buckets(now, days, variants)
        late = _buckets(now, [d for d in days if d in grown], variants) - _buckets(
            before, [d for d in days if d in grown], variants
        )
        gaps = {
            arm: gap
            for arm in range(1, len(variants))
            if days and (gap := compare_by_buckets(late[[0, arm]], total[[0, arm]]))
        }
        adjusted = adjust_pvalues([gap.pvalue for gap in gaps.values()], "holm")
        uneven = {
            arm: gap for (arm, gap), pvalue in zip(gaps.items(), adjusted, strict=True) if pvalue < WITHHOLDS_BELOW
        }
        for arm, gap in uneven.items():
            shares = (
                f"{gap.treatment:.0%} of the rows with {variants[arm]!r}, and {gap.control:.0%} with {variants[0]!r}"
            )
            arms = f"The arms differ ({shares}), so the newest days bias the effect."
            yield Finding("fault", values | {"arms": arms}, size_of_loss(gap), table.name, treatment=variants[arm])
        if not uneven:
            arms = "The arms are alike in that." if gaps else "The arms could not be compared in that."
            yield Finding("warning", values | {"arms": arms}, table=table.name)


def _days_of(tables: Mapping[str, TableCounts], name: str) -> Mapping[str, DayCounts]:
    return tables[name].get("days", {}) if name in tables else {}


def _buckets(counts: Mapping[str, DayCounts], days: Sequence[str], variants: Sequence[str]) -> Floats:
    """By arm and bucket."""
    each_day = ([counts[day]["buckets"][name].split() for name in variants] for day in days)
    return sum((np.array(own, float) for own in each_day), np.zeros((len(variants), BUCKETS)))
