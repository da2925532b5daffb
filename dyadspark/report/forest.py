"""Intervals on one shared axis. They are laid out as HTML, so that names wrap and stay text on any screen."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from statistics import median_low

# An interval that is this many times as wide as its neighbours reach is cut off.
FARTHEST = 4
# Metrics whose reaches differ by more than this factor get axes of their own.
MOST_UNLIKE = 6
MOST_ENTRIES_PER_AXIS = 15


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
    overall: float | None = None  # beside a segment, the estimate for the whole


@dataclass(frozen=True)
class Forest:
    entries: Sequence[Entry]
    heading: str
    columns: Sequence[str] = ()
    reference: float = 0

    def __bool__(self) -> bool:
        return bool(self.entries)

    @property
    def panels(self) -> list[Forest]:
        """Runs of entries that can share an axis, so that a narrow interval stays readable beside a wide one."""
        panels: list[list[Entry]] = []
        for _, group in groupby(self.entries, key=lambda entry: entry.group):
            own = list(group)
            reaches = self._reaches([*(panels[-1] if panels else ()), *own]) or [0]
            if panels and len(panels[-1]) < MOST_ENTRIES_PER_AXIS and max(reaches) <= MOST_UNLIKE * min(reaches):
                panels[-1] += own
            else:
                panels.append(own)
        return [replace(self, entries=entries) for entries in panels]

    def _reaches(self, entries: Sequence[Entry]) -> list[float]:
        """For each group, how far from the reference its typical interval ends."""
        groups: dict[str, list[float]] = {}
        for entry in entries:
            if entry.values:
                groups.setdefault(entry.group, []).append(max(abs(value - self.reference) for value in entry.values))
        return list(map(median_low, groups.values()))

    @cached_property
    def ticks(self) -> list[float]:
        """Up to six round values that span what is drawn."""
        limit = FARTHEST * max(self._reaches(self.entries), default=math.inf)
        spans = (entry.values for entry in self.entries if entry.values)
        marks = [value for span in spans if span[2] - span[0] <= 2 * limit for value in span]
        marks += [entry.margin for entry in self.entries if entry.margin]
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
