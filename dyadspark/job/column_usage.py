"""Which of a job's keys name columns of each input."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from dyadspark.inputs.files.usage import Usage
from dyadspark.spec.metrics.tally import Tally
from dyadspark.spec.options import EventTable, table_key


def table_usage(name: str, table: EventTable, tallies: Mapping[str, Tally], as_pairs: EventTable | None) -> Usage:
    """`tallies` are those that read it, by their metrics' names. A guardrail may also read it `as_pairs`."""
    key = table_key(name)
    labels = _given({key: table}, key, *(["user"] if table.user else ["source", "target"]), "time", "event_id")
    labels |= _given({key: as_pairs}, key, "source", "target")
    labels |= {f"segments.{index}": column for index, column in enumerate(table.segments)}
    values = _given({key: table}, key, "where")
    values |= {f"metrics.{name}": tally.expression for name, tally in tallies.items() if not tally.takes_every_row}
    return Usage(key, labels, values)


def assignments_usage(sections: Mapping[str, Any], has_variants: bool) -> Usage:
    labels = _given(sections, "assignments", "unit", "time", "since", *(["variant"] if has_variants else []))
    labels |= {f"segments.{i}": name for i, name in enumerate(getattr(sections.get("assignments"), "segments", ()))}
    values = _given(sections, "assignments", "where") | _given(sections, "design", "probability")
    return Usage("assignments", labels | _given(sections, "design", "stratum", "cluster"), values)


def _given(sections: Mapping[str, Any], section: str, *keys: str) -> dict[str, str]:
    return {f"{section}.{key}": text for key in keys if (text := getattr(sections.get(section), key, None))}
