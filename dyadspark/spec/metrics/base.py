"""What every kind of metric says: its keys, the sums that it needs, and how to read them."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, ClassVar, Literal

from typing_extensions import Self

from dyadspark.errors import InputError, check_choice
from dyadspark.python_names import set_to
from dyadspark.spec.design import is_between
from dyadspark.spec.diagnostics import Aim
from dyadspark.spec.metrics.arithmetic import Tree, evaluate, names_in
from dyadspark.spec.metrics.tally import Cap, Quantile, Tally, checked_cap
from dyadspark.spec.options import Section
from dyadspark.spec.window import as_interval

Goal = Literal["increase", "decrease"]
Keys = Mapping[str, tuple[Any, str]]  # in a job file, each with its type and its meaning


class QuantileKeys(Section):
    quantile: float
    both_sides: bool | None = None


CAP_KEY: Keys = {"cap": (float | list[float] | QuantileKeys, "The most one pair adds, or [least, most].")}


@dataclass(frozen=True, kw_only=True)
class Metric:
    kind: ClassVar[str]  # the key that picks it in a job file
    job_keys: ClassVar[Keys]  # that one and any others, but for those that every metric has
    # It is its one tally for each user. Only such a metric has the parts of an effect, and the paper's variances.
    is_total: ClassVar[bool] = False
    has_direction: ClassVar[bool] = False  # users send and receive it
    sql_key: ClassVar[str | None] = None  # the job key with its expression, where that is not `kind`
    doubts_divisors: ClassVar[bool] = False  # it has no figures where a divisor could as well be zero

    goal: Goal | None = None
    guardrail: float | str | None = None
    table: str | None = None
    between: Sequence[str | timedelta] | None = None

    def __post_init__(self) -> None:
        if self.goal is not None:
            check_choice("goal", self.goal, Goal)
        if self.goal and self.guardrail is not None:
            raise InputError("a metric is a goal or a guardrail, and not both. To have both, define it twice.")
        _ = self.margin
        if self.span:
            object.__setattr__(self, "between", tuple(self.between or ()))

    @property
    def margin(self) -> float | None:
        """The guardrail as a fraction."""
        return None if self.guardrail is None else _as_margin(self.guardrail)

    @property
    def span(self) -> tuple[int, int] | None:
        """`between`, in microseconds."""
        return None if self.between is None else as_interval(self.between, "between")

    @property
    def aim(self) -> Aim:
        """Empty for a metric that plays no part in the decision."""
        return {"goal": self.goal} if self.goal else {"guardrail": self.margin} if self.margin else {}

    def tallies(self, name: str) -> dict[str, Tally]:
        """The sums that the scan must take for it, by their names. `name` is the metric's own."""
        return {}

    @property
    def parts(self) -> Sequence[str]:
        """The other metrics that it is worked out from, in place of tallies of its own."""
        return ()

    @property
    def roles(self) -> Sequence[str]:
        """What each part is called, where it is summed anew."""
        return self.parts

    def arithmetic(self, name: str) -> Tree:
        """How its value comes from the means of its tallies, or of its parts."""
        return name

    def reads(self, name: str) -> list[str]:
        """The names in that."""
        return names_in(self.arithmetic(name))

    def value(self, means: Sequence[float]) -> tuple[float, Sequence[float]]:
        """From one arm's mean of each that it reads: its value, and its gradient in those means."""
        return evaluate(self.arithmetic(""), self.reads(""), means)

    @property
    def adds_up(self) -> bool:
        """Whether it is an amount for each user, so that a launch has a total of it."""
        return self.is_total

    @property
    def grows_with_users(self) -> bool:
        """So in a segment by user it is divided by that segment's."""
        return self.is_total

    @property
    def is_per_user(self) -> bool:
        """Whether it is a total that its last tally divides by the users."""
        return False

    @property
    def meaning(self) -> dict[str, Any]:
        """Those of its keys that can be written in several ways, each in one."""
        return {"between": self.span}

    @property
    def share_below(self) -> float | None:
        """For a percentile, whose value comes from its rows' values and not from means."""
        return None

    def on_pairs(self) -> Metric:
        """Its counterpart where one user's events are read as rows between two."""
        return self

    def misfit(self, table: str, has_one_user: bool) -> str | None:
        """Why it cannot read this table, as the words after its name."""
        return None

    @classmethod
    def per(cls, keys: Mapping[str, Any]) -> str:
        """What a report says that its means are, unless it is a total."""
        return cls.kind

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any]) -> Self:
        raise NotImplementedError

    def as_keys(self) -> dict[str, Any]:
        """As a job file would have it."""
        keys = {name: value for name, value in vars(self).items() if value is not None}
        return {"from" if name == "table" else name: value for name, value in keys.items()}


@dataclass(frozen=True)
class Total(Metric):
    is_total = True

    expression: str
    cap: Cap = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_expression(self.expression)
        object.__setattr__(self, "cap", checked_cap(self.cap))

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any]) -> Self:
        others = dict(keys)
        if isinstance(others.get("cap"), dict):
            others["cap"] = Quantile(others["cap"]["quantile"], others["cap"].get("both_sides", False))
        return cls(others.pop(cls.kind), **others)

    def as_keys(self) -> dict[str, Any]:
        keys = super().as_keys()
        if isinstance(self.cap, Quantile):
            keys["cap"] = {"quantile": self.cap.level} | ({"both_sides": True} if self.cap.both_sides else {})
        return {self.kind: keys.pop("expression")} | keys


def _as_margin(given: float | str) -> float:
    percent = re.fullmatch(r"([+-]?\d*\.?\d+) ?%", given.strip()) if isinstance(given, str) else None
    margin: Any = float(f"{percent[1]}e-2") if percent else given
    if not (is_between(margin, -math.inf, math.inf) and margin):
        raise InputError(
            f"guardrail is {given!r}; give a margin other than zero, whose sign says which way is harm: "
            "2% or 0.02 for a rise of over 2%, -2% for such a fall."
        )
    if abs(margin) >= 1 and not percent:
        small, large = (set_to("guardrail", f"{share:g}%") for share in (margin, 100 * margin))
        raise InputError(f"guardrail is {margin:g}, which as a fraction is {margin:.0%}. Write {small}, or {large}.")
    return float(margin)


def check_expression(text: object) -> None:
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"{text!r} is not a column's name or a Spark SQL expression, as text.")
