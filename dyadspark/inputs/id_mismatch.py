"""Ids that fail to match only by their spelling, found by comparing a sample of the dyads' with the enrolled ones.

The share of rows that are unassigned says nothing: in most experiments nearly all rightly are.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from dyadspark.log import log
from dyadspark.python_names import by_filter, either
from dyadspark.spec.warnings import Notice, warning

PLACEHOLDERS = (
    "undefined",
    "null",
    "none",
    "nil",
    "nan",
    "n/a",
    "\\n",
    "anonymous",
    "unknown",
    "guest",
    "(not set)",
    "[object object]",
    "00000000-0000-0000-0000-000000000000",
)
SEPARATORS = ";,|"
# `loose`, as SQL. It runs on every enrolled id, so it uses no regular expression.
LOOSE_SQL = (
    "trim(LEADING '0' FROM lower(CASE WHEN length(id) = 36 THEN replace(id, '-', '') "
    "WHEN endswith(id, '.0') THEN left(id, length(id) - 2) ELSE trim(id) END))"
)


@dataclass(frozen=True)
class _NearMiss:
    seen: str
    enrolled: str
    cause: str
    remedy: str


def loose(unit: str) -> str:
    """What is left of an id without its case, padding, leading zeros, `.0`, or a UUID's dashes."""
    plain = unit.replace("-", "") if len(unit) == 36 else unit[:-2] if unit.endswith(".0") else unit.strip(" ")
    return plain.lower().lstrip("0")


def loose_forms(sampled: Collection[str]) -> set[str]:
    """An enrolled id is worth a look if its loose form is among these."""
    forms = {loose(text) for unit in sampled for text in (unit, _bare(unit), *_parts(unit))}
    return forms | set(map(loose, PLACEHOLDERS))


def id_warnings(sampled: Collection[str], enrolled: Collection[str], table: str) -> Iterator[Notice]:
    """`enrolled` has the ids that `loose_forms` picked. An example id goes to the log alone, never into a result."""
    by_cause: dict[str, list[_NearMiss]] = {}
    for miss in _near_misses(sampled, set(enrolled)):
        by_cause.setdefault(miss.cause, []).append(miss)
    for cause, misses in by_cause.items():
        # Where ids mix their cases on both sides, as base-62 ones do, case tells users apart.
        mixed = sum(_is_mixed(miss.seen) and _is_mixed(miss.enrolled) for miss in misses)
        if cause == "letter case" and 4 * mixed > len(misses):
            continue
        log.warning(
            "id_mismatch: the %s have %r where the assignments have %r.", table, misses[0].seen, misses[0].enrolled
        )
        yield warning(
            "id_mismatch", sampled=len(sampled), count=len(misses), table=table, cause=cause, remedy=misses[0].remedy
        )
    if found := sorted(unit for unit in enrolled if unit.strip().lower() in PLACEHOLDERS):
        log.warning("placeholder_id: the assignments enrol %r.", found[0])
        yield warning("placeholder_id", by_filter=by_filter())


def share_misspelt(sampled: Collection[str], enrolled: set[str]) -> float:
    missed = sum(1 for _ in _near_misses(sampled, enrolled))
    return missed / max(missed + len(enrolled.intersection(sampled)), 1)


def _near_misses(sampled: Collection[str], enrolled: set[str]) -> Iterator[_NearMiss]:
    by_form = {loose(unit): unit for unit in sorted(enrolled)}
    # If two enrolled ids differ in one of these ways alone, then that way does tell users apart.
    meaningful = {_difference(unit, by_form[loose(unit)])[0] for unit in enrolled if by_form[loose(unit)] != unit}
    marks = [mark for mark in SEPARATORS if not any(mark in unit for unit in enrolled)]
    for unit in sorted(set(sampled) - enrolled):
        if twin := by_form.get(loose(unit), by_form.get(loose(_bare(unit)))):
            cause, expression = _difference(unit, twin)
            if cause not in meaningful:
                yield _NearMiss(unit, twin, cause, f"Write source, target and unit as {expression}.")
        elif (mark := next((mark for mark in marks if mark in unit), None)) and (
            listed := enrolled & set(_parts(unit))
        ):
            remedy = f'Set {either("dyads.target_separator: ", "target_separator=")}"{mark}".'
            if unit.startswith("["):
                remedy = "Write target as from_json(column, 'array<string>')."
            yield _NearMiss(unit, min(listed), "being in a list", remedy)


def _difference(a: str, b: str) -> tuple[str, str]:
    if a.lower() == b.lower():
        return "letter case", "lower(column)"
    if a.strip() == b.strip():
        return "padding", "trim(column)"
    if a.removesuffix(".0") == b.removesuffix(".0"):
        return "a trailing .0", "regexp_replace(column, '[.]0$', '')"
    if a.lstrip("0") == b.lstrip("0"):
        return "leading zeros", "trim(LEADING '0' FROM column)"
    return "punctuation", "lower(regexp_replace(column, '[.]0$|[^0-9A-Za-z]', ''))"


def _bare(unit: str) -> str:
    return unit.strip(" \t\r\n\u00a0\ufeff\"'[]{}")


def _parts(unit: str) -> list[str]:
    parts = re.split(f"[{SEPARATORS}]", unit)
    return list(map(_bare, parts[:100])) if len(parts) > 1 else []


def _is_mixed(unit: str) -> bool:
    return unit.lower() != unit != unit.upper()
