"""Matching the name that a user typed to a column."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

from dyadspark.inputs.sql_text import Reference, backticked, has_lambda, references, replaced

# A text file's column of numbers has a twin of this name, with the values as they were written: 1.10 is not 1.1 there.
AS_WRITTEN = "{} (as written)"


def with_spellings(expression: str, names: Sequence[str], everywhere: bool = False) -> str:
    """The expression with each column that is compared with quoted text replaced by its twin, where it has one."""
    columns = (each.parts[0] for each in references(expression) if everywhere or each.meets == "text")
    twins = ((column, AS_WRITTEN.format(find_name(column.value, names))) for column in columns)
    return replaced(expression, [(column, backticked(twin)) for column, twin in twins if twin in names])


def mentioned_columns(texts: Iterable[str], names: Sequence[str]) -> set[str]:
    """The columns that are named outright, or in an expression."""
    found = set()
    for text in texts:
        name = find_name(text, names)
        found |= {name} if name else referred_columns(references(text), names, has_lambda(text))
    return found


def referred_columns(found: Iterable[Reference], names: Sequence[str], in_lambda: bool = False) -> set[str]:
    """A nested field is among the `names` by its dotted path."""
    words = set()
    for parts in (reference.names for reference in found if not reference.is_call):
        words |= {".".join(parts[:length]) for length in range(1, len(parts) + 1)}
        # Inside a lambda, as in `x -> x.secs`, a field goes by its own name.
        words |= {name for name in names if in_lambda and name.endswith(f".{parts[-1]}")}
    return {name for word in words if (name := find_name(word, names))}


def find_name(wanted: str, names: Sequence[str]) -> str | None:
    """The exact name or else the only one that differs by letter case, spacing or how accents are encoded."""
    if wanted in names:
        return wanted
    alike = [name for name in names if _folded(name) == _folded(wanted)]
    return alike[0] if len(alike) == 1 else None


@lru_cache(8192)
def _folded(name: str) -> str:
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())
