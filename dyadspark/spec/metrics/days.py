"""The number of days with an event. Ours."""

from __future__ import annotations

from dataclasses import dataclass

from dyadspark.errors import InputError
from dyadspark.spec.metrics.base import Total
from dyadspark.spec.metrics.count import Count
from dyadspark.spec.metrics.tally import Tally


@dataclass(frozen=True)
class Days(Total):
    """The days on which a user is active, or a pair is in touch. Days are those of the window's time zone.

    Args:
        expression: Which rows count, as for `Count`.
        goal: `increase` or `decrease`, if the decision is to rest on this metric moving that way.
        guardrail: In place of a goal, the relative change that is harm: "2%" or 0.02 for such a rise, "-2%" for a fall.
        table: Which of `tables` it reads, if not the dyads.
        between: Such as `("7d", "14d")`: only the rows of that span after a pair's or user's clock starts.
    """

    kind = "days"
    job_keys = {"days": (str, '"*" or a condition: counts the days on which a user or a pair has such a row.')}

    expression: str = "*"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cap is not None:
            raise InputError("a day counts once at most, so it takes no cap.")

    def tallies(self, name: str) -> dict[str, Tally]:
        return {name: Tally(self.expression, counts_rows=True, takes="days")}

    def on_pairs(self) -> Count:
        return Count(self.expression, guardrail=self.guardrail, table=self.table, between=self.between)
