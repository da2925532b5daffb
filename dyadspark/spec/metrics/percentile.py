"""The value that a given share of the rows lie below. Ours."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from typing_extensions import Self

from dyadspark.errors import InputError, Undefined
from dyadspark.spec.design import is_between
from dyadspark.spec.metrics.base import Metric, check_expression
from dyadspark.spec.metrics.tally import Tally
from dyadspark.spec.options import Scalar


@dataclass(frozen=True)
class Percentile(Metric):
    """A percentile of the rows' values, as in `Percentile(95, "setup_ms")`.

    Args:
        percentile: Between 0 and 100, so 50 is the median.
        of: A column, or a Spark SQL expression of one row. Nulls are skipped.
        goal: `increase` or `decrease`, if the decision is to rest on this metric moving that way.
        guardrail: In place of a goal, the relative change that is harm: "2%" or 0.02 for such a rise, "-2%" for a fall.
        table: Which of `tables` it reads, if not the dyads.
        between: Such as `("7d", "14d")`: only the rows of that span after a pair's or user's clock starts.
    """

    kind = "percentile"
    job_keys = {
        "percentile": (float, "Between 0 and 100, so 50 is the median."),
        "of": (Scalar, "With percentile: a column or a Spark SQL expression."),
    }
    sql_key = "of"

    percentile: float
    of: str

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_between(self.percentile, 0, 100):
            raise InputError(f"percentile is {self.percentile!r}; give a number between 0 and 100, such as 95.")
        check_expression(self.of)

    @property
    def share_below(self) -> float:
        return self.percentile / 100

    def tallies(self, name: str) -> dict[str, Tally]:
        return {name: Tally(self.of, takes="values")}

    def value(self, means: Sequence[float]) -> tuple[float, Sequence[float]]:
        raise Undefined("this cannot be told for a percentile, as that is no total")

    @classmethod
    def per(cls, keys: Mapping[str, Any]) -> str:
        return f"percentile {float(keys['percentile']):g}"

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any]) -> Self:
        if "of" not in keys:
            raise InputError("a percentile needs its column, as in {percentile: 95, of: setup_ms}.")
        return cls(**keys)
