"""A total over a pair's rows. The scan knows these, and no kind of metric."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from dyadspark.errors import InputError
from dyadspark.spec.design import is_between


@dataclass(frozen=True)
class Quantile:
    """A cap taken from the data: `Quantile(0.999)` is the total that 99.9% of the pairs who have any stay within.

    With `both_sides`, for signed amounts, it goes by the totals' sizes, and cuts as far below zero as above.
    """

    level: float
    both_sides: bool = False

    def __post_init__(self) -> None:
        if not is_between(self.level, 0, 1):
            raise InputError(f"the cap's quantile is {self.level!r}; it must lie between 0 and 1, as 0.999 does.")


Cap = float | Quantile | Sequence[float] | None


@dataclass(frozen=True)
class Step:
    """Of a funnel."""

    after: str | None  # the tally of the step before
    is_reply: bool
    within: int | None  # in microseconds from the first step


@dataclass(frozen=True)
class Tally:
    expression: str
    counts_rows: bool = False  # those that `expression` picks. Otherwise its values are added up
    cap: Cap = None
    cut_with: Sequence[str] = ()  # the other parts of its metric. Where a cap cuts any, all shrink alike
    at_least: int | None = None  # with this, the total is 1 for a pair that has so many rows, and otherwise 0
    both_ways: bool = False  # it needs them in each direction
    # Beside the total: the distinct `days` of the rows that it picks; the number of `values` that are not null, for
    # a mean or a percentile; 1 for each of the `mature` users, idle ones too; or 1 for a pair that reaches a `step`.
    takes: Literal["total", "days", "values", "mature", "step"] = "total"
    step: Step | None = None
    table: str | None = None  # where that is not its metric's
    # In microseconds from the clock of a pair or user: the rows that count, and how long the clock must have run.
    between: tuple[int, int] | None = None
    horizon: int | None = None

    @property
    def takes_every_row(self) -> bool:
        return self.counts_rows and self.expression.strip() == "*"

    @property
    def way(self) -> str:
        """Of summing a pair's rows. spark/pairs/ways.py has each as SQL."""
        return self.takes if self.at_least is None else "threshold"

    @property
    def adds_up(self) -> bool:
        """Whether it is the sum of its parts, by direction or by time."""
        return self.at_least is None and not self.needs_time

    @property
    def needs_time(self) -> bool:
        return self.takes in ("days", "step")

    @property
    def is_outcome(self) -> bool:
        """Whether it is what a metric measures, so that a check on it can speak of that metric."""
        return self.takes in ("total", "days")


def checked_cap(cap: Cap) -> Cap:
    if isinstance(cap, list | tuple):
        are_numbers = len(cap) == 2 and all(is_between(bound, -math.inf, math.inf) for bound in cap)
        if not (are_numbers and cap[0] <= 0 <= cap[1] and any(cap)):
            raise InputError(f"cap is {list(cap)}; give two bounds around 0, as in [-200, 200].")
        return tuple(cap)
    if not (cap is None or isinstance(cap, Quantile) or is_between(cap, 0, math.inf)):
        raise InputError(f"cap is {cap!r}; give a number above 0, two bounds, or Quantile(0.999).")
    return cap
