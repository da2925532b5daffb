"""Looks at a running experiment, planned beforehand so that together they spend no more than α. Ours."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

from dyadspark.errors import Problems
from dyadspark.spec.window import Bound, Span, as_duration, check_bound

MAX_LOOKS = 10_000
EARLY_SHARE = 0.2  # of α, spread evenly over all looks but the last


@dataclass(frozen=True)
class Monitor:
    """A look after each `every` from the window's start, and the last at `until`.

    Looks that end before `ship_from` never say ship, which lets a novelty wear off. It and `until` are written as a
    window's bounds are. `every` is a timedelta, or text such as `1d`, `12h` or `1w`.
    """

    until: Bound
    every: str | timedelta = "1d"
    ship_from: Bound = None

    def __post_init__(self) -> None:
        problems = Problems()
        problems.require(self.until is not None, "until is missing: give the time of the last look.")
        with problems.gather():
            _ = self.step
        for name in ("until", "ship_from"):
            with problems.gather():
                check_bound(name, getattr(self, name))
        problems.raise_any()

    @property
    def step(self) -> timedelta:
        return as_duration(self.every, "every")


@dataclass(frozen=True)
class Look:
    number: int  # from 1
    count: int
    alpha: float
    span: Span

    @property
    def columns(self) -> dict[str, Any]:
        return {"look": self.number, "looks": self.count, "look_alpha": self.alpha}

    @property
    def end(self) -> str:
        assert self.span.end is not None
        return f"{self.span.text(self.span.end)} {self.span.zone.key}"


def plan_looks(whole: Span, step: timedelta, alpha: float) -> list[Look]:
    """`whole` runs from the start to `until`."""
    ends = whole.cut(step, MAX_LOOKS, "looks")
    count = len(ends) - 1
    levels = [alpha] if count == 1 else [EARLY_SHARE * alpha / (count - 1)] * (count - 1) + [(1 - EARLY_SHARE) * alpha]
    return [Look(k, count, levels[k - 1], replace(whole, end=ends[k])) for k in range(1, count + 1)]
