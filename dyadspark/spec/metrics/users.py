"""The share of users who have an event. Ours."""

from __future__ import annotations

from dataclasses import dataclass, field

from dyadspark.spec.metrics.count import Count
from dyadspark.spec.metrics.pairs import Pairs


@dataclass(frozen=True)
class Users(Pairs):
    """The share of users who have an event, on a table of one user's events.

    Args:
        expression: Which rows count, as for `Count`.
        at_least: How many such rows a user needs.
        goal: `increase` or `decrease`, if the decision is to rest on this metric moving that way.
        guardrail: In place of a goal, the relative change that is harm: "2%" or 0.02 for such a rise, "-2%" for a fall.
        table: Which of `tables` it reads, if not the dyads.
        between: Such as `("7d", "14d")`: only the rows of that span after a pair's or user's clock starts.
    """

    kind = "users"
    job_keys = {
        "users": (str, "The same on one user's events: the share of users with such rows."),
        "at_least": Pairs.job_keys["at_least"],
    }

    both_ways: bool = field(default=False, init=False, repr=False)

    def misfit(self, table: str, has_one_user: bool) -> str | None:
        if has_one_user:
            return None
        return (
            f"counts users, but the rows of {table!r} are between two. Count pairs, "
            "or list that table again under tables, with user in place of source and target."
        )

    def on_pairs(self) -> Count:
        return Count(self.expression, guardrail=self.guardrail, table=self.table, between=self.between)
