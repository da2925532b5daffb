"""When a pair reaches each step of a funnel.

Each time is a minimum over the pair's rows, which every row then carries. So no row is joined to another, and the work
grows with the rows and the steps alone.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from dyadspark.inputs.events import Value
from dyadspark.inputs.steps import meets
from dyadspark.spec.metrics.tally import Tally


@dataclass(frozen=True)
class Steps:
    """From the first to one of them."""

    tallies: Sequence[Tally]
    values: Sequence[Value]
    least: Callable[[str], str]  # names the least value of some SQL over a pair's rows
    end: int | None  # of the window or the pre-period
    age: str | None  # of the row, where a span cuts the rows short

    def began_and_reached(self, tests: Sequence[str]) -> str:
        """The test for a row that begins a funnel which reaches the last step, among the rows that pass the `tests`."""

        def first(*own: str) -> str:
            return self.least(f"if({' AND '.join([*tests, *own])}, time, NULL)")

        # Each end's first, as the one that is earlier began.
        by_lo, by_hi = (first(meets(self.values[0]), way) for way in ("source <= target", "source > target"))
        began = reached = f"least({by_lo}, {by_hi})"
        for tally, (before, own) in zip(self.tallies[1:], pairwise(map(meets, self.values)), strict=True):
            is_later = f"(time > {reached} OR (time = {reached} AND NOT ({before})))"
            is_reply = (
                [f"if(source <= target, {by_hi}, {by_lo}) = {began}"] if tally.step and tally.step.is_reply else []
            )
            reached = first(own, is_later, *is_reply)
        found, last = [meets(self.values[0]), f"time = {began}", f"{reached} IS NOT NULL"], self.tallies[-1]
        if within := last.step and last.step.within:
            found += [f"{reached} - time < {within}L", f"time <= {self.end}L - {within}L"]
            found += [f"{self.age} <= {last.between[1] - within}L"] if self.age and last.between else []
        return " AND ".join(found)
