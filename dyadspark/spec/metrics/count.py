"""The number of rows."""

from __future__ import annotations

from dataclasses import dataclass

from dyadspark.spec.metrics.base import CAP_KEY, Total
from dyadspark.spec.metrics.tally import Tally


@dataclass(frozen=True)
class Count(Total):
    """The number of rows, as in `Count()` or `Count("duration > 60")`.

    Args:
        expression: `"*"` for every row, a condition, or a column whose rows count where it is not null.
        cap: The most that one pair may add: a number, `Quantile(0.999)`, or two bounds such as `(-200, 200)`.
        goal: `increase` or `decrease`, if the decision is to rest on this metric moving that way.
        guardrail: In place of a goal, the relative change that is harm: "2%" or 0.02 for such a rise, "-2%" for a fall.
        table: Which of `tables` it reads, if not the dyads.
        between: Such as `("7d", "14d")`: only the rows of that span after a pair's or user's clock starts.
    """

    kind = "count"
    job_keys = {"count": (str, '"*", a condition, or a column whose non-null rows count.'), **CAP_KEY}
    has_direction = True

    expression: str = "*"

    def tallies(self, name: str) -> dict[str, Tally]:
        return {name: Tally(self.expression, counts_rows=True, cap=self.cap)}
