"""The number of pairs who are in touch. Ours."""

from __future__ import annotations

from dataclasses import dataclass, field
from numbers import Integral

from dyadspark.errors import InputError
from dyadspark.spec.design import is_between
from dyadspark.spec.metrics.base import Total
from dyadspark.spec.metrics.tally import Tally


@dataclass(frozen=True)
class Pairs(Total):
    """The number of pairs who are in touch. `Pairs(both_ways=True)` counts the conversations with a reply.

    Args:
        expression: Which rows count, as for `Count`.
        at_least: How many such rows a pair needs.
        both_ways: Whether it needs them in each direction.
        goal: `increase` or `decrease`, if the decision is to rest on this metric moving that way.
        guardrail: In place of a goal, the relative change that is harm: "2%" or 0.02 for such a rise, "-2%" for a fall.
        table: Which of `tables` it reads, if not the dyads.
        between: Such as `("7d", "14d")`: only the rows of that span after a pair's or user's clock starts.
    """

    kind = "pairs"
    job_keys = {
        "pairs": (str, '"*" or a condition: counts the pairs that have such rows.'),
        "at_least": (int, "With pairs or users: how many such rows it takes; 1 unless given."),
        "both_ways": (bool, "With pairs: it needs them in each direction."),
    }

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

    def tallies(self, name: str) -> dict[str, Tally]:
        return {name: Tally(self.expression, counts_rows=True, at_least=self.at_least, both_ways=self.both_ways)}

    def misfit(self, table: str, has_one_user: bool) -> str | None:
        return f"counts pairs, but each row of {table!r} has one user. Count users." if has_one_user else None
