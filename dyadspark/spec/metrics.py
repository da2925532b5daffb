"""What to measure, and the columns and cross-products that this takes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations_with_replacement
from numbers import Integral
from typing import Any, Literal, NamedTuple

from dyadspark.errors import InputError, Problems, check_choice, suggest
from dyadspark.spec.design import is_between

MAX_METRICS = 1_000
Goal = Literal["increase", "decrease"]


@dataclass(frozen=True)
class Quantile:
    """A cap at this quantile of the non-zero totals of all enrolled pairs."""

    level: float

    def __post_init__(self) -> None:
        if not is_between(self.level, 0, 1):
            raise InputError(f"the cap's quantile is {self.level!r}; it must lie between 0 and 1, as 0.999 does.")


@dataclass(frozen=True, kw_only=True)
class _Judged:
    """`goal` is `increase` or `decrease`. `guardrail` is the relative change that would be harm: 0.02, or -0.02."""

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
    def aim(self) -> dict[str, str | float]:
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
    """The total of a column or a Spark SQL expression. `cap` limits what one pair may add."""


@dataclass(frozen=True)
class Count(_Additive):
    """The number of rows, or of those where `expression` is true (a condition) or not null."""

    expression: str = "*"


@dataclass(frozen=True)
class Pairs(_Additive):
    """The number of pairs with `at_least` so many rows that a `Count` would count; each way, if `both_ways`."""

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
    """On a table of one user's events: the share of users with `at_least` so many rows that a `Count` would count."""

    both_ways: bool = field(default=False, init=False, repr=False)


@dataclass(frozen=True)
class Ratio(_Judged):
    """One sum, count or count of pairs over another, each given by its name among the metrics."""

    numerator: str
    denominator: str


Metric = Sum | Count | Pairs | Ratio
Product = tuple[int, int]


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
                    problems.add(f"metrics.{name}: the ratio names no metric {part!r}. {suggest(part, metrics)}")
                elif isinstance(metrics[part], Ratio):
                    problems.add(f"metrics.{name}: {part!r} is itself a ratio; use sums and counts as parts.")
        elif not isinstance(metric, Sum | Count | Pairs):
            problems.add(
                f"metrics.{name} is {metric!r}; use Count(), Sum(column), Pairs(), Users() or Ratio(name, name)."
            )
    problems.raise_any()


class Probe(NamedTuple):
    rows: Literal[
        "early", "later", "uncapped"
    ]  # before the pair's exposure, in the window's later half, or in all of it
    metric: str | None = None  # None counts the rows


@dataclass(frozen=True)
class Layout:
    """Numbers the columns of a pair's total: each sum and count, the same over the pre-period, then the probes."""

    metrics: Mapping[str, Metric]
    has_covariates: bool = False
    has_halves: bool = False  # to test whether an effect changes
    has_early_rows: bool = False  # to test the rows before the exposures

    @cached_property
    def additive(self) -> dict[str, Sum | Count | Pairs]:
        return {name: metric for name, metric in self.metrics.items() if not isinstance(metric, Ratio)}

    @cached_property
    def core(self) -> Layout:
        """Without the probes. Its columns have the same numbers, but its products need not."""
        return Layout(self.metrics, self.has_covariates)

    @cached_property
    def probes(self) -> list[Probe]:
        """The columns that serve a check alone."""
        probes = [Probe("early")] * self.has_early_rows
        for name, metric in self.additive.items():
            if self.has_halves and not isinstance(metric, Pairs):
                probes += [Probe("later", name), *[Probe("uncapped", name)] * (metric.cap is not None)]
        return probes

    @property
    def width(self) -> int:
        return len(self.additive) * (2 if self.has_covariates else 1) + len(self.probes)

    def column_of(self, probe: Probe) -> int:
        return self.core.width + self.probes.index(probe)

    def halves(self, name: str) -> list[int]:
        """The metric in the window's later half and in all of it, with no cap. Empty where it has no such test."""
        if Probe("later", name) not in self.probes:
            return []
        whole = Probe("uncapped", name)
        return [
            self.column_of(Probe("later", name)),
            self.column_of(whole) if whole in self.probes else self.outcomes(name)[0],
        ]

    @property
    def capped(self) -> list[int]:
        """The columns that have a cap, in either period."""
        names = [name for name, metric in self.additive.items() if metric.cap is not None]
        return [column for name in names for column in self.outcomes(name) + self.covariates(name)]

    @property
    def has_quantiles(self) -> bool:
        return any(isinstance(metric.cap, Quantile) for metric in self.additive.values())

    def outcomes(self, name: str) -> list[int]:
        metric = self.metrics[name]
        parts = [metric.numerator, metric.denominator] if isinstance(metric, Ratio) else [name]
        return [list(self.additive).index(part) for part in parts]

    def covariates(self, name: str) -> list[int]:
        return [column + len(self.additive) for column in self.outcomes(name)] if self.has_covariates else []

    @cached_property
    def products(self) -> list[Product]:
        """Each column's square at its own index, then only the cross-products that a ratio or CUPED needs."""
        needed = [(column, column) for column in range(self.width)]
        for name in self.metrics:
            needed += combinations_with_replacement(sorted(self.outcomes(name) + self.covariates(name)), 2)
            needed += combinations_with_replacement(sorted(self.halves(name)), 2)
        return list(dict.fromkeys(needed))

    def block(self, columns: list[int]) -> list[list[int]]:
        """Where in `products` each entry of these columns' outer product is."""
        return [[self.products.index((min(a, b), max(a, b))) for b in columns] for a in columns]
