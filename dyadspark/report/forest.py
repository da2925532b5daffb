"""Intervals on one shared axis. They are laid out as HTML, so that names wrap and stay text on any screen."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import median_high

# An interval is cut off at this many times the reach of the goals and guardrails, or else of the typical one.
FARTHEST = 4


@dataclass(frozen=True)
class Entry:
    group: str
    label: str
    estimate: str
    interval: str
    values: tuple[float, float, float] | None  # lower end, estimate, upper end
    tone: str  # good, bad, moved or unclear
    figures: Sequence[str] = ()  # one for each of the forest's `columns`
    tag: str = ""
    note: str = ""
    margin: float | None = None

    @property
    def marks(self) -> list[float]:
        return [*(self.values or ()), *([] if self.margin is None else [self.margin])]


@dataclass(frozen=True)
class Forest:
    entries: Sequence[Entry]
    heading: str
    columns: Sequence[str] = ()
    reference: float = 0

    def __bool__(self) -> bool:
        return bool(self.entries)

    @cached_property
    def ticks(self) -> list[float]:
        """Up to six round values that span what is drawn."""
        reaches = [(max(abs(mark - self.reference) for mark in e.marks), e.tag) for e in self.entries if e.marks]
        judged = max((reach for reach, tag in reaches if tag), default=0)
        limit = max(judged, FARTHEST * median_high([r for r, tag in reaches if tag or not judged] or [0]))
        marks = [mark for entry in self.entries for mark in entry.marks if abs(mark - self.reference) <= limit]
        low, high = min([self.reference, *marks]), max([self.reference, *marks])
        span = high - low or 0.01
        decade = 10.0 ** math.floor(math.log10(span / 4))
        step = next(decade * factor for factor in (1, 2, 5, 10) if decade * factor >= span / 4)
        return [step * index for index in range(math.floor(low / step), math.ceil((low + span) / step) + 1)]

    def position(self, value: float) -> str:
        """As a percentage of the width, with room at the sides for the outer labels. What is cut off ends there."""
        low, *_, high = self.ticks
        return f"{min(max(8 + 84 * (value - low) / (high - low), 2), 98):.2f}%"

    def shows(self, value: float) -> bool:
        return self.position(value) not in ("2.00%", "98.00%")
