"""The segments by pair, as a grid of sender by receiver."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from dyadspark.report.forest import Entry

_ENDS = r'("(?:[^"\\]|\\.)*"|[^>"]*)>(.*)'


@dataclass(frozen=True)
class Grid:
    title: str
    cells: dict[tuple[str, str], Entry] = field(default_factory=dict)  # by the sender's value and the receiver's

    @property
    def values(self) -> list[str]:
        return sorted({value for ends in self.cells for value in ends}, key=lambda v: (v in ("(other)", "null"), v))


def place_in_grid(segment: str, columns: Sequence[str]) -> tuple[str, str, str] | None:
    """The column and its two values, for a segment by pair. A column may be an expression, with = in it."""
    for column in sorted(columns, key=len, reverse=True):
        if found := re.fullmatch(rf"(?s)pair\.{re.escape(column)}={_ENDS}", segment):
            return column, found[1], found[2]
    return None
