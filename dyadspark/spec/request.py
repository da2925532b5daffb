"""What an analysis asks of a producer of Moments."""

from __future__ import annotations

from dataclasses import dataclass

from dyadspark.spec.layout import Layout


@dataclass(frozen=True)
class Request:
    """Which optional sums a producer of Moments must supply."""

    layout: Layout
    planned: bool = True
    counted: bool = False
    null: bool = False
    comparators: bool = False
    self_loops: bool = False
    roles: bool = False
    beyond_pair: bool = False
    segments: bool = False  # mixed pairs too decide which of them exist
    within: int | None = None  # in microseconds, how long a pair's rows count
    has_clocks: bool = False  # a pair's rows count from a time of its own
    replies_by_user: bool = False  # a pair that counts both ways is in both its ends' segments by user

    @property
    def directed_columns(self) -> int:
        """How many of the layout's columns are also needed by direction."""
        return self.layout.core.width if self.roles else len(self.layout.tallies) if self.comparators else 0

    @property
    def mixed_pairs(self) -> bool:
        reasons = (self.null, self.comparators, self.roles, self.beyond_pair, self.segments, self.has_clocks)
        return any(reasons) or self.layout.has_caps
