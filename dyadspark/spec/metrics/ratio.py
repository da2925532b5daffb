"""One metric over another, by the delta method. Ours."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field
from typing_extensions import Self

from dyadspark.spec.metrics.arithmetic import Operation, Tree
from dyadspark.spec.metrics.base import Metric


@dataclass(frozen=True)
class Ratio(Metric):
    """One metric over another, as in `Ratio("seconds", "calls")`.

    Args:
        numerator: The name of another metric.
        denominator: The same. It may read another table.
        goal: `increase` or `decrease`, if the decision is to rest on this metric moving that way.
        guardrail: In place of a goal, the relative change that is harm: "2%" or 0.02 for such a rise, "-2%" for a fall.
        between: Such as `("7d", "14d")`, for both parts in place of their own.
    """

    kind = "ratio"
    job_keys = {"ratio": (Annotated[list[str], Field(min_length=2, max_length=2)], "Two other metrics.")}

    numerator: str
    denominator: str

    @property
    def parts(self) -> list[str]:
        return [self.numerator, self.denominator]

    @property
    def roles(self) -> list[str]:
        return ["numerator", "denominator"]

    def arithmetic(self, name: str) -> Tree:
        return Operation("/", self.numerator, self.denominator)

    @classmethod
    def per(cls, keys: Mapping[str, Any]) -> str:
        return " / ".join(keys["ratio"])

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any]) -> Self:
        others = dict(keys)
        return cls(*others.pop("ratio"), **others)

    def as_keys(self) -> dict[str, Any]:
        keys = super().as_keys()
        return {"ratio": [keys.pop("numerator"), keys.pop("denominator")]} | keys
