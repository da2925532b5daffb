"""Matching the name that a user typed to a column."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence


def find_name(wanted: str, names: Sequence[str]) -> str | None:
    """The exact name or else the only one that differs by letter case, spacing or how accents are encoded."""
    if wanted in names:
        return wanted
    alike = [name for name in names if _folded(name) == _folded(wanted)]
    return alike[0] if len(alike) == 1 else None


def _folded(name: str) -> str:
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())
