"""The average of a column, over the rows that have a value. Ours."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from typing_extensions import Self

from dyadspark.spec.metrics.arithmetic import Operation, Tree
from dyadspark.spec.metrics.base import Metric, check_expression
from dyadspark.spec.metrics.tally import Tally
from dyadspark.spec.options import Scalar


@dataclass(frozen=True)
class Mean(Metric):
    """The average over the rows that have a value, as in `Mean("stars")`.

    Args:
        mean: A column, or a Spark SQL expression of one row. Nulls are skipped.
        goal: `increase` or `decrease`, if the decision is to rest on this metric moving that way.
        guardrail: In place of a goal, the relative change that is harm: "2%" or 0.02 for such a rise, "-2%" for a fall.
        table: Which of `tables` it reads, if not the dyads.
        between: Such as `("7d", "14d")`: only the rows of that span after a pair's or user's clock starts.
    """

    kind = "mean"
    job_keys = {"mean": (Scalar, "A column or a Spark SQL expression, averaged over the rows that have a value.")}
    sql_key = "mean"

    mean: str

    def __post_init__(self) -> None:
        super().__post_init__()
        check_expression(self.mean)

    def tallies(self, name: str) -> dict[str, Tally]:
        return {f"{name} (sum)": Tally(self.mean), f"{name} (rows)": Tally(self.mean, takes="values")}

    def arithmetic(self, name: str) -> Tree:
        return Operation("/", *self.tallies(name))

    @classmethod
    def per(cls, keys: Mapping[str, Any]) -> str:
        return "per row"

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any]) -> Self:
        return cls(**keys)
