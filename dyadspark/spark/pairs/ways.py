"""The ways to sum a pair's rows, each with its SQL. To add one, give `Tally.takes` a value and list it in WAYS."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from dyadspark.inputs.events import Events, Value
from dyadspark.inputs.times import MICROS_PER_DAY, day_start, wall_clock
from dyadspark.moments.sums import ROUNDING_SHARE
from dyadspark.spark.pairs.steps import Steps
from dyadspark.spec.metrics.tally import Tally


@dataclass(frozen=True)
class PairRows:
    """The rows of one pair that count for a tally."""

    tally: Tally
    value: Value
    events: Events
    name_of: Callable[[str, Sequence[str]], str]  # an aggregate over the rows that pass some tests
    tests: Sequence[str]
    own: Sequence[str] = ()  # these leave out the rows that are here only as replies
    weight: str | None = None  # of each row
    steps: Steps | None = None  # of a funnel, up to this one

    def over(self, aggregate: str, *tests: str) -> str:
        return self.name_of(aggregate, [*self.tests, *self.own, *tests])

    def added(self, *tests: str) -> str:
        column, factor = self.value.column, f" * {self.weight}" if self.weight else ""
        if column and not (self.value.is_flag or self.tally.takes == "values"):
            return f"coalesce({self.over(f'sum(CAST({column} AS DOUBLE){factor})', *tests)}, 0D)"
        if self.weight:
            return f"coalesce({self.over(f'sum({self.weight})', *tests, f'{column or 1} IS NOT NULL')}, 0D)"
        return f"CAST({self.over(f'count({column or 1})', *tests)} AS DOUBLE)"


def total(rows: PairRows) -> str:
    if rows.value.is_fractional:
        return without_rounding_error(rows.added(), rows.over(f"sum(abs({rows.value.column}))"))
    return rows.added()


def threshold(rows: PairRows) -> str:
    if rows.tally.both_ways:  # a row from a user to themself goes both ways
        count = f"least({', '.join(replace(rows, own=()).added(way) for way in ('forward', 'source >= target'))})"
    else:
        count = rows.added()
    return f"if({count} >= {rows.tally.at_least}, 1D, 0D)"


def days(rows: PairRows) -> str:
    """Each day is a bit, as sets of days would take many times the memory."""
    value, words = rows.value, -(-rows.events.most_days // 64)
    picked = [f"{value.column} {'IS NOT NULL' if value.is_flag else '> 0'}"] if value.column else []
    day = f"{day_start(wall_clock('time', rows.events.zone), 'UTC')} DIV {MICROS_PER_DAY}L"
    slot = f"CAST(pmod({day}, {64 * words}) AS INT)"
    bits = (f"bit_or(if({slot} DIV 64 = {word}, shiftleft(1L, {slot} % 64), 0L))" for word in range(words))
    counts = (f"bit_count(coalesce({rows.over(each, *picked)}, 0L))" for each in bits)
    return f"CAST({' + '.join(counts)} AS DOUBLE)"


def step(rows: PairRows) -> str:
    """It goes by the row that began, so that a pair is in that row's segment and period."""
    assert rows.steps
    return f"if({rows.over('count(1)', rows.steps.began_and_reached(rows.tests))} > 0, 1D, 0D)"


def mature(rows: PairRows) -> str:
    """The users come with rows of their own, in members.py."""
    return "0D"


WAYS = {"total": total, "values": total, "threshold": threshold, "days": days, "mature": mature, "step": step}


def without_rounding_error(total: str, size: str) -> str:
    """0.1 + 0.2 − 0.3 is zero. `size` is the total of the values' sizes."""
    return f"if(abs({total}) < {ROUNDING_SHARE}D * {size}, 0D, {total})"
