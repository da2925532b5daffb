"""When a table's rows are from. The same aggregates serve the scan, or the pass that counts all rows."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from dyadspark.inputs.events import Events
from dyadspark.inputs.times import index_among
from dyadspark.moments.counts import Extent
from dyadspark.spec.window import DAY

DAYS_PER_WORD = 52  # so that a word passes through a double unchanged
MOST_DAYS = 1_040


@dataclass(frozen=True)
class ExtentSums:
    events: Events

    @cached_property
    def days(self) -> list[int]:
        """The bounds of the window's whole days, where a timeline asks which of them are empty."""
        if "period" not in self.events.slices:
            return []
        window = self.events.spans[0]
        assert window.start is not None and window.end is not None
        starts = (window.after(window.start, day * DAY) for day in range(MOST_DAYS + 1))
        return [start for start in starts if start <= window.end]

    @property
    def aggregates(self) -> dict[str, tuple[str, str]]:
        """By name, a function that also merges its own results, and its term for one row."""
        found: dict[str, tuple[str, str]] = {}
        dated = "NOT (undated OR other_unit)"
        tests = [f"{dated} AND NOT pre", "pre"] if self.events.has_pre else [dated] * len(self.events.spans)
        for index, test in enumerate(tests):
            time = f"if({test}, time, NULL)"
            found |= {f"dated{index}": ("sum", f"if({test}, 1L, 0L)")}
            found |= {f"first{index}": ("min", time), f"last{index}": ("max", time)}
        days = self.days
        for word, first in enumerate(range(0, len(days) - 1, DAYS_PER_WORD)):
            own = days[first : first + DAYS_PER_WORD + 1]
            bit = f"shiftleft(1L, {index_among('time', own)})"
            found[f"days{word}"] = ("bit_or", f"if({dated} AND time >= {own[0]}L AND time < {own[-1]}L, {bit}, 0L)")
        return found

    def read(self, values: Mapping[str, float | None]) -> list[Extent]:
        def whole(name: str) -> int | None:
            return None if (value := values[name]) is None or math.isnan(value) else int(value)

        words = (divmod(day, DAYS_PER_WORD) for day in range(len(self.days) - 1))
        empty = [
            start
            for start, (word, bit) in zip(self.days, words, strict=False)
            if not (whole(f"days{word}") or 0) >> bit & 1
        ]
        return [
            Extent(span, whole(f"dated{k}") or 0, whole(f"first{k}"), whole(f"last{k}"), () if k else empty)
            for k, span in enumerate(self.events.spans)
        ]
