"""Arithmetic on other metrics, by the delta method. Ours."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from typing_extensions import Self

from dyadspark.errors import InputError
from dyadspark.spec.metrics.arithmetic import Tree, divisions, evaluate, names_in, parse, substituted
from dyadspark.spec.metrics.base import Metric

_parsed = lru_cache(maxsize=2048)(parse)


@dataclass(frozen=True)
class Formula(Metric):
    """Arithmetic on other metrics' means, as in `Formula("revenue - refunds - 0.3 * payments")`.

    Args:
        formula: Metrics' names and numbers, with `+ - * /` and brackets. The metrics may read different tables.
        goal: `increase` or `decrease`, if the decision is to rest on this metric moving that way.
        guardrail: In place of a goal, the relative change that is harm: "2%" or 0.02 for such a rise, "-2%" for a fall.
        between: Such as `("7d", "14d")`, for all its parts in place of their own.
    """

    kind = "formula"
    job_keys = {"formula": (str, "Arithmetic on other metrics, from any tables: revenue - 0.3 * payments.")}
    doubts_divisors = True

    formula: str

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.formula, str) or not self.parts:
            raise InputError(f"the formula {self.formula!r} names no metric. Write one such as revenue - refunds.")
        inner_first = reversed(divisions(self.arithmetic("")))
        if any(not (names_in(each.right) or evaluate(each.right, [], [])[0]) for each in inner_first):
            raise InputError(f"the formula {self.formula!r} divides by zero.")

    def arithmetic(self, name: str) -> Tree:
        return _parsed(self.formula)

    @property
    def parts(self) -> list[str]:
        return names_in(self.arithmetic(""))

    @property
    def meaning(self) -> dict[str, Any]:
        shape = substituted(self.arithmetic(""), lambda name: f"part {self.parts.index(name)}")
        return super().meaning | {"formula": repr(shape)}

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any]) -> Self:
        return cls(**keys)
