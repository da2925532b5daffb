"""Matching the name that a user typed to a column."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

# A text file's column of numbers has a twin of this name, with the values as they were written: 1.10 is not 1.1 there.
AS_WRITTEN = "{} (as written)"
# Quoted text, which is passed over; or a column and the path into it, if they are compared with quoted text.
COMPARED_WITH_TEXT = re.compile(
    r"""(?ix) '[^']*' | "[^"]*" | (`[^`]+` | \w+) ((?: \.`[^`]+` | \.\w+ | \[[^\]]+\] )*)
    (?= \s* (?: ==? | != | <> | <=> | \s (?:not\s+)? (?: in\s*\( | [ir]?like ) ) \s* ['"] )"""
)


def with_spellings(expression: str, names: Sequence[str]) -> str:
    """The expression with each column that is compared with quoted text replaced by its twin, where it has one."""

    def swapped(match: re.Match[str]) -> str:
        twin = AS_WRITTEN.format(find_name((match[1] or "").strip("`"), names))
        return f"`{twin}`{match[2]}" if twin in names else match[0]

    return COMPARED_WITH_TEXT.sub(swapped, expression)


def find_name(wanted: str, names: Sequence[str]) -> str | None:
    """The exact name or else the only one that differs by letter case, spacing or how accents are encoded."""
    if wanted in names:
        return wanted
    alike = [name for name in names if _folded(name) == _folded(wanted)]
    return alike[0] if len(alike) == 1 else None


def _folded(name: str) -> str:
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())
