"""What a table's rows by day show: days that are missing, and days that have grown since an earlier run. Ours."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from itertools import groupby
from statistics import median

from dyadspark.moments.counts import MOST_DAYS, Extent, ScanCounts
from dyadspark.spec.diagnostics import DayCounts, RunDiagnostics, each_table
from dyadspark.spec.options import table_key
from dyadspark.spec.warnings import Notice, warning
from dyadspark.spec.window import DAY

# With fewer rows on a usual day, an empty day can be chance. A thin one can be up to the second number.
FEWEST_FOR_EMPTY, FEWEST_FOR_THIN = 20, 100
THIN_SHARE = 0.15
NEAR_DAYS = 7
SATURDAY = 5
# A past day has grown if it has gained this share, and so many rows.
LEAST_GROWTH, FEWEST_LATE_ROWS = 0.01, 10
ARMS_DIFFER_BELOW = 0.01


def describe_days(counts: ScanCounts, variants: Sequence[str]) -> dict[str, DayCounts]:
    """The window's whole days."""
    found: dict[str, DayCounts] = {}
    for extent in counts.extents[:1]:
        for day, start in _whole_days(extent).items():
            by_arm = {name: days.get(start, 0) for name, days in zip(variants, counts.arm_days, strict=False)}
            found[day.isoformat()] = {"rows": extent.days.get(start, 0), "inside": by_arm}
    return found


def missing_data(extents: Sequence[Extent]) -> Iterator[Notice]:
    """An empty window is left to other warnings."""
    each = [{day: extent.days.get(start, 0) for day, start in _whole_days(extent).items()} for extent in extents]
    rows, gaps = {day: count for own in each for day, count in own.items()}, list[str]()
    for name, extent, own in zip(("window", "pre-period"), extents, each, strict=False):
        if extent.first is None or extent.last is None:
            continue
        missing = {day for day in own if is_missing(day, rows)}
        for days in (list(run) for is_gap, run in groupby(own, missing.__contains__) if is_gap):
            total, when = (
                sum(map(rows.__getitem__, days)),
                f"on {days[0]}" if len(days) == 1 else f"from {days[0]} through {days[-1]}",
            )
            gaps.append(f"the {name} has {f'only {total:,} rows' if total else 'no row'} {when}")
        if missing and max(own) in missing:
            gaps.append(f"its last row is from {extent.span.text(extent.last)}")
    if gaps:
        yield warning("incomplete_data", gaps="; ".join(gaps[:6]), daily_rows=median(filter(None, rows.values())))


def is_missing(day: date, rows: Mapping[date, int]) -> bool:
    """Far below what is usual: over all days, in the days around it, and on that day of other weeks."""
    if not (busy := {other: count for other, count in rows.items() if count and other != day}):
        return False
    usual = median(busy.values())
    if rows[day] >= THIN_SHARE * usual:
        return False
    near = [count for other, count in busy.items() if abs((other - day).days) <= NEAR_DAYS]
    alike = [count for other, count in rows.items() if other != day and other.weekday() == day.weekday()]
    usual = min(usual, median(near or [usual]))
    if day.weekday() >= SATURDAY and not alike:  # it may be a weekend's lull
        return not rows[day] and usual >= FEWEST_FOR_THIN
    if day.weekday() >= SATURDAY - 1 and alike:
        usual = min(usual, max(alike))
    return rows[day] < THIN_SHARE * usual if usual >= FEWEST_FOR_THIN else not rows[day] and usual >= FEWEST_FOR_EMPTY


def late_data(found: RunDiagnostics, earlier: RunDiagnostics, earlier_date: str) -> Iterator[Notice]:
    for name, table in each_table(found).items():
        now, before = table.get("days", {}), each_table(earlier).get(name, table).get("days", {})
        added = {
            day: now[day]["rows"] - before[day]["rows"] for day in now.keys() & before.keys() if day < earlier_date
        }
        if grown := sorted(
            day for day, rows in added.items() if rows >= max(FEWEST_LATE_ROWS, LEAST_GROWTH * before[day]["rows"])
        ):
            rows = sum(map(added.__getitem__, grown))
            notice = warning(
                "late_data",
                days=grown[0] if len(grown) == 1 else f"{grown[0]} through {grown[-1]}",
                rows=rows,
                share=rows / sum(now[day]["rows"] for day in grown),
                earlier=earlier_date,
                arms=_by_arms([before[day]["inside"] for day in grown], [now[day]["inside"] for day in grown]),
                key=f"{table_key(name)}.late",
                wait=(date.fromisoformat(earlier_date) - date.fromisoformat(grown[0])).days,
            )
            yield {**notice, "table": name} if "tables" in found else notice


def _by_arms(before: Sequence[Mapping[str, int]], now: Sequence[Mapping[str, int]]) -> str:
    from scipy.stats import chi2_contingency

    totals = {arm: [sum(day.get(arm, 0) for day in days) for days in (before, now)] for arm in now[0]}
    cells = {arm: (early, max(total - early, 0)) for arm, (early, total) in totals.items() if total}
    if len(cells) < 2 or not any(late for _, late in cells.values()):
        return "Too few of them are inside the variants to compare those."
    shares = ", ".join(f"{late / (early + late):.0%} in {arm!r}" for arm, (early, late) in cells.items())
    if any(early for early, _ in cells.values()) and chi2_contingency(list(cells.values())).pvalue < ARMS_DIFFER_BELOW:
        return f"The arms differ ({shares}), so the newest days bias the effect."
    return f"The arms are alike in that ({shares})."


def _whole_days(extent: Extent) -> dict[date, int]:
    """Each with its start. Where the span has no bound, its first or last row is one."""
    span, days = extent.span, dict[date, int]()
    first, end = extent.first if span.start is None else span.start, extent.last if span.end is None else span.end
    if first is None or end is None:
        return days
    day = span.wall_clock(first).date()
    while span.midnight(day + DAY) <= end and len(days) < MOST_DAYS - 1:
        days |= {day: span.midnight(day)} if span.midnight(day) >= first else {}
        day += DAY
    return days
