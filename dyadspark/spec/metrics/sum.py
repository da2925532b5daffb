"""The total of a column."""

from __future__ import annotations

from dataclasses import dataclass

from dyadspark.spec.metrics.base import CAP_KEY, Total
from dyadspark.spec.metrics.tally import Tally
from dyadspark.spec.options import Scalar


@dataclass(frozen=True)
class Sum(Total):
    """The total of a column, as in `Sum("duration")`.

    Args:
        expression: A column, or a Spark SQL expression of one row. Nulls add nothing.
        cap: The most that one pair may add: a number, `Quantile(0.999)`, or two bounds such as `(-200, 200)`.
        goal: `increase` or `decrease`, if the decision is to rest on this metric moving that way.
        guardrail: In place of a goal, the relative change that is harm: "2%" or 0.02 for such a rise, "-2%" for a fall.
        table: Which of `tables` it reads, if not the dyads.
        between: Such as `("7d", "14d")`: only the rows of that span after a pair's or user's clock starts.
    """

    kind = "sum"
    job_keys = {"sum": (Scalar, "A column or a Spark SQL expression."), **CAP_KEY}
    has_direction = True

    def tallies(self, name: str) -> dict[str, Tally]:
        return {name: Tally(self.expression, cap=self.cap)}
