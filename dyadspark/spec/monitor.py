"""Looks at a running experiment, planned beforehand so that together they spend no more than α. Ours."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

from dyadspark.errors import InputError, Problems
from dyadspark.spec.window import EPOCH, Bound, Span, Window

MAX_LOOKS = 10_000
EARLY_SHARE = 0.2  # of α, spread evenly over all looks but the last
_UNITS = {"w": "weeks", "d": "days", "h": "hours", "m": "minutes", "s": "seconds"}


@dataclass(frozen=True)
class Monitor:
    """A look after each `every` from the window's start, and the last at `until`.

    `until` is written as a window's bound is. `every` is a timedelta, or text such as `1d`, `12h` or `1w`.
    """

    until: Bound
    every: str | timedelta = "1d"

    def __post_init__(self) -> None:
        problems = Problems()
        problems.require(self.until is not None, "until is missing: give the time of the last look.")
        with problems.gather():
            _ = self.step
        if self.until is not None:
            try:
                Window(end=self.until)
            except InputError as error:
                problems.add(str(error).replace("end", "until", 1))
        problems.raise_any()

    @property
    def step(self) -> timedelta:
        step = self.every if isinstance(self.every, timedelta) else timedelta(0)
        pattern = r"(\d{1,6}(?:\.\d+)?) ?(w|d|h|m|s|weeks?|days?|hours?|min|minutes?|seconds?)"
        if match := re.fullmatch(pattern, str(self.every).strip()):
            step = timedelta(**{_UNITS[match[2][0]]: float(match[1])})
        if step <= timedelta(0):
            raise InputError(f"every is {self.every!r}, which is not a duration. Write one such as 1d, 12h or 1w.")
        return step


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
        return f"{self.span.wall_clock(self.span.end).isoformat(' ').removesuffix(' 00:00:00')} {self.span.zone.key}"

    def describe(self) -> dict[str, Any]:
        return self.columns | {"end": self.end}


def plan_looks(whole: Span, step: timedelta, alpha: float) -> list[Look]:
    """`whole` runs from the start to `until`. Whole days are the zone's, so looks stay at midnight as clocks change."""
    assert whole.start is not None and whole.end is not None
    if timedelta(microseconds=whole.end - whole.start) / step > MAX_LOOKS:
        raise InputError(f"that makes over {MAX_LOOKS:,} looks. Lengthen every.")
    first = EPOCH + timedelta(microseconds=whole.start)
    first = first if step % timedelta(days=1) else first.astimezone(whole.zone)
    ends = [whole.start]
    while ends[-1] < whole.end:
        ends.append(min((first + len(ends) * step - EPOCH) // timedelta(microseconds=1), whole.end))
    count = len(ends) - 1
    levels = [alpha] if count == 1 else [EARLY_SHARE * alpha / (count - 1)] * (count - 1) + [(1 - EARLY_SHARE) * alpha]
    return [Look(k, count, levels[k - 1], replace(whole, end=ends[k])) for k in range(1, count + 1)]
