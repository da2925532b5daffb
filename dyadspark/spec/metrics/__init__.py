"""What to measure."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, Literal

from dyadspark.errors import InputError, Problems, check_choice, fault, suggest
from dyadspark.spec.design import is_between
from dyadspark.spec.diagnostics import (
    Aim,
)

MAX_METRICS = 1_000
Goal = Literal["increase", "decrease"]


@dataclass(frozen=True)
class Quantile:
    """A cap taken from the data: `Quantile(0.999)` is the total that 99.9% of the pairs who have any stay within."""

    level: float

    def __post_init__(self) -> None:
        if not is_between(self.level, 0, 1):
            raise InputError(f"the cap's quantile is {self.level!r}; it must lie between 0 and 1, as 0.999 does.")


@dataclass(frozen=True, kw_only=True)
class _Judged:
    goal: Goal | None = None
    guardrail: float | None = None
    table: str | None = None

    def __post_init__(self) -> None:
        if self.goal is not None:
            check_choice("goal", self.goal, Goal)
        if self.goal and self.guardrail is not None:
            raise InputError("a metric is a goal or a guardrail, and not both. To have both, define it twice.")
        if self.guardrail is not None and not (is_between(self.guardrail, -math.inf, math.inf) and self.guardrail):
            raise InputError(
                f"guardrail is {self.guardrail!r}; give a margin other than zero, whose sign says which way is harm: "
                "0.02 for a rise of over 2%, -0.02 for such a fall."
            )

    @property
    def aim(self) -> Aim:
        """Empty for a metric that plays no part in the decision."""
        return {"goal": self.goal} if self.goal else {"guardrail": float(self.guardrail)} if self.guardrail else {}


@dataclass(frozen=True)
class _Additive(_Judged):
    expression: str
    cap: float | Quantile | Sequence[float] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.expression, str) or not self.expression.strip():
            raise InputError(f"{self.expression!r} is not a column's name or a Spark SQL expression, as text.")
        if isinstance(self.cap, list | tuple):
            object.__setattr__(self, "cap", bounds := tuple(self.cap))
            are_numbers = len(bounds) == 2 and all(is_between(bound, -math.inf, math.inf) for bound in bounds)
            if not (are_numbers and bounds[0] <= 0 <= bounds[1] and any(bounds)):
                raise InputError(f"cap is {list(bounds)}; give two bounds around 0, as in [-200, 200].")
        elif not (self.cap is None or isinstance(self.cap, Quantile) or is_between(self.cap, 0, math.inf)):
            raise InputError(f"cap is {self.cap!r}; give a number above 0, two bounds, or Quantile(0.999).")


@dataclass(frozen=True)
class Sum(_Additive):
    """The total of a column, as in `Sum("duration")`.

    Args:
        expression: A column, or a Spark SQL expression of one row. Nulls add nothing.
        cap: The most that one pair may add: a number, `Quantile(0.999)`, or two bounds such as `(-200, 200)`.
        goal: `increase` or `decrease`, if the decision is to rest on this metric moving that way.
        guardrail: In place of a goal, the relative change that is harm: 0.02 for a rise of over 2%, -0.02 for a fall.
        table: Which of `tables` it reads, if not the dyads.
    """


@dataclass(frozen=True)
class Count(_Additive):
    """The number of rows, as in `Count()` or `Count("duration > 60")`.

    Args:
        expression: `"*"` for every row, a condition, or a column whose rows count where it is not null.
        cap: The most that one pair may add: a number, `Quantile(0.999)`, or two bounds such as `(-200, 200)`.
        goal: `increase` or `decrease`, if the decision is to rest on this metric moving that way.
        guardrail: In place of a goal, the relative change that is harm: 0.02 for a rise of over 2%, -0.02 for a fall.
        table: Which of `tables` it reads, if not the dyads.
    """

    expression: str = "*"


@dataclass(frozen=True)
class Pairs(_Additive):
    """The number of pairs who are in touch. `Pairs(both_ways=True)` counts the conversations with a reply.

    Args:
        expression: Which rows count, as for `Count`.
        at_least: How many such rows a pair needs.
        both_ways: Whether it needs them in each direction.
        goal: `increase` or `decrease`, if the decision is to rest on this metric moving that way.
        guardrail: In place of a goal, the relative change that is harm: 0.02 for a rise of over 2%, -0.02 for a fall.
        table: Which of `tables` it reads, if not the dyads.
    """

    expression: str = "*"
    at_least: int = field(default=1, kw_only=True)
    both_ways: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cap is not None:
            raise InputError("a pair counts once at most, so it takes no cap.")
        if not (isinstance(self.at_least, Integral) and is_between(self.at_least, 0, 2**53)):
            raise InputError(f"at_least is {self.at_least!r}; give a whole number, 1 or more.")
        if self.both_ways not in (True, False):
            raise InputError(f"both_ways is {self.both_ways!r}; give true or false.")


@dataclass(frozen=True)
class Users(Pairs):
    """The share of users who have an event, on a table of one user's events.

    Args:
        expression: Which rows count, as for `Count`.
        at_least: How many such rows a user needs.
        goal: `increase` or `decrease`, if the decision is to rest on this metric moving that way.
        guardrail: In place of a goal, the relative change that is harm: 0.02 for a rise of over 2%, -0.02 for a fall.
        table: Which of `tables` it reads, if not the dyads.
    """

    both_ways: bool = field(default=False, init=False, repr=False)


@dataclass(frozen=True)
class Ratio(_Judged):
    """One metric over another, as in `Ratio("seconds", "calls")`.

    Args:
        numerator: The name of a sum or a count among the metrics.
        denominator: The same, from the same table.
        goal: `increase` or `decrease`, if the decision is to rest on this metric moving that way.
        guardrail: In place of a goal, the relative change that is harm: 0.02 for a rise of over 2%, -0.02 for a fall.
    """

    numerator: str
    denominator: str


Metric = Sum | Count | Pairs | Ratio


def as_keys(metric: Metric) -> dict[str, Any]:
    """As a job file would have it."""
    keys: dict[str, Any] = {name: value for name, value in vars(metric).items() if value is not None}
    keys |= {"from": keys.pop("table")} if metric.table else {}
    if isinstance(metric, Ratio):
        return {"ratio": [keys.pop("numerator"), keys.pop("denominator")]} | keys
    keys |= {"cap": {"quantile": metric.cap.level}} if isinstance(metric.cap, Quantile) else {}
    return {type(metric).__name__.lower(): keys.pop("expression")} | keys


def check_metrics(metrics: Mapping[str, Metric]) -> None:
    if not isinstance(metrics, Mapping) or not metrics:
        raise InputError("metrics must map at least one name to a count, a sum or a ratio.")
    if len(metrics) > MAX_METRICS:
        raise InputError(f"there are {len(metrics):,} metrics, and the limit is {MAX_METRICS:,}. Split the job.")
    problems = Problems()
    for name, metric in metrics.items():
        problems.require(isinstance(name, str), f"the metric name {name!r} is not text.")
        if isinstance(metric, Ratio):
            for part in (metric.numerator, metric.denominator):
                if part not in metrics:
                    problems.add(
                        fault(f"metrics.{name}", f": the ratio names no metric {part!r}. {suggest(part, metrics)}")
                    )
                elif isinstance(metrics[part], Ratio):
                    problems.add(f"metrics.{name}: {part!r} is itself a ratio; use sums and counts as parts.")
        elif not isinstance(metric, Sum | Count | Pairs):
            problems.add(
                f"metrics.{name} is {metric!r}; use Count(), Sum(column), Pairs(), Users() or Ratio(name, name)."
            )
    problems.raise_any()
