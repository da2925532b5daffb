"""Days on which rows seem to be missing. A day is compared with like days: weekdays, or weekends. Ours."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import groupby
from statistics import median

from dyadspark.moments.counts import MOST_DAYS, Extent
from dyadspark.spec.window import DAY

# With fewer rows on a usual day, an empty day can be chance. A thin one in the middle can be, up to the second number.
FEWEST_USUAL, FEWEST_FOR_THIN = 20, 100
FEWEST_SENDERS = 10  # on a usual day, as a few users may all be quiet at once
THIN_SHARE = 0.1
SATURDAY = 5

ByDay = Mapping[date, float]


@dataclass(frozen=True)
class Gap:
    days: Sequence[date]
    usual: float

    @property
    def when(self) -> str:
        return f"on {self.days[0]}" if len(self.days) == 1 else f"from {self.days[0]} through {self.days[-1]}"


def whole_days(extent: Extent, until: int | None = None) -> dict[date, int]:
    """Each with its start, as far as it is over by then. Where the span has no bound, its first or last row is one."""
    span, days = extent.span, dict[date, int]()
    first, end = extent.first if span.start is None else span.start, extent.last if span.end is None else span.end
    if first is None or end is None:
        return days
    day, end = span.wall_clock(first).date(), end if until is None else min(end, until)
    while span.midnight(day + DAY) <= end and len(days) < MOST_DAYS - 1:
        days |= {day: span.midnight(day)} if span.midnight(day) >= first else {}
        day += DAY
    return days


def usual(day: date, rows: ByDay, others: Collection[date]) -> float:
    """The median of the like days among the others. With none, a weekday goes by the weekend, but not the reverse."""
    alike = [rows[other] for other in others if (other.weekday() >= SATURDAY) == (day.weekday() >= SATURDAY)]
    return median(alike or [rows[other] for other in others if day.weekday() < SATURDAY] or [0])


def empty_runs(days: Sequence[date], rows: ByDay) -> Iterator[Gap]:
    """`rows` may have more days than those that are judged."""
    for run in _runs_of_zeros(days, rows):
        if (most := max(_usuals(run, rows).values())) >= FEWEST_USUAL:
            yield Gap(run, most)


def thin_end(days: Sequence[date], rows: ByDay) -> Gap | None:
    """The last days, as many as have under a tenth of the usual."""
    busiest = max(rows.values(), default=0)
    for first in range(
        max((k + 1 for k, day in enumerate(days) if rows[day] >= THIN_SHARE * busiest), default=0), len(days)
    ):
        judged = {day: count for day, count in _usuals(days[first:], rows).items() if count >= FEWEST_USUAL}
        if days[first] in judged and all(rows[day] < THIN_SHARE * count for day, count in judged.items()):
            return Gap(days[first:], max(judged.values()))
    return None


def thin_days(days: Sequence[date], rows: ByDay) -> Iterator[Gap]:
    busiest = max(rows.values(), default=0)
    for day in (day for day in days if 0 < rows[day] < THIN_SHARE * busiest):
        if (count := _usuals([day], rows)[day]) >= FEWEST_FOR_THIN and rows[day] < THIN_SHARE * count:
            yield Gap([day], count)


def falls_to_zero(rows: ByDay, senders: ByDay, rest: ByDay) -> Iterator[Gap]:
    """Where some of the rows stop, though the `rest` go on.

    What is usual comes from earlier days alone, so that a jump does not make those before it look thin. It falls with
    the rest, as on a holiday.
    """
    for run in _runs_of_zeros(list(rows), rows):
        earlier = [day for day in rows if day < run[0]]
        expected = [
            usual(day, rows, earlier) * min(1, rest[day] / max(usual(day, rest, earlier), 1))
            for day in run
            if usual(day, senders, earlier) >= FEWEST_SENDERS
        ]
        if max(expected, default=0) >= FEWEST_USUAL:
            yield Gap(run, max(expected))


def _runs_of_zeros(days: Sequence[date], rows: ByDay) -> Iterator[list[date]]:
    return (list(run) for is_empty, run in groupby(days, lambda day: not rows[day]) if is_empty)


def _usuals(run: Sequence[date], rows: ByDay) -> dict[date, float]:
    others = rows.keys() - set(run)
    by_kind = {day.weekday() >= SATURDAY: day for day in run}
    found = {is_weekend: usual(day, rows, others) for is_weekend, day in by_kind.items()}
    return {day: found[day.weekday() >= SATURDAY] for day in run}
