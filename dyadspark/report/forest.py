"""Intervals on one shared axis. They are laid out as HTML, so that names wrap and stay text on any screen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from matplotlib.ticker import MaxNLocator


@dataclass(frozen=True)
class Entry:
    group: str
    label: str
    text: str
    values: tuple[float, float, float] | None  # lower end, estimate, upper end
    tone: str


@dataclass(frozen=True)
class Forest:
    entries: Sequence[Entry]
    reference: float = 0

    @cached_property
    def ticks(self) -> list[float]:
        values = [self.reference, *(value for entry in self.entries for value in entry.values or ())]
        low, high = min(values), max(values)
        return [
            float(tick)
            for tick in MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(low, high if high > low else low + 0.01)
        ]

    def positions(self, values: Sequence[float]) -> list[str]:
        """As percentages of the width, with room at the sides for the outer labels."""
        low, *_, high = self.ticks
        return [f"{8 + 84 * (value - low) / (high - low):.2f}%" for value in values]
