"""Which of a job's keys name columns of each input."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from dyadspark.inputs.files.usage import Usage


def dyads_usage(sections: Mapping[str, Any]) -> Usage:
    segments = [*getattr(sections.get("dyads"), "segments", ()), *sections.get("segments", ())]
    labels = _given(sections, "dyads", "source", "target", "time", "event_id")
    labels |= {f"segments.{index}": name for index, name in enumerate(segments)}
    values = _given(sections, "dyads", "where")
    for name, metric in sections.get("metrics", {}).items():
        if (metric.sum or metric.count or metric.pairs or "*") != "*":
            values[f"metrics.{name}"] = metric.sum or metric.count or metric.pairs
    return Usage("dyads", labels, values)


def assignments_usage(sections: Mapping[str, Any], has_variants: bool) -> Usage:
    labels = _given(sections, "assignments", "unit", "time", "since", *(["variant"] if has_variants else []))
    labels |= {f"segments.{i}": name for i, name in enumerate(getattr(sections.get("assignments"), "segments", ()))}
    values = _given(sections, "assignments", "where") | _given(sections, "design", "probability")
    return Usage("assignments", labels | _given(sections, "design", "stratum", "cluster"), values)


def _given(sections: Mapping[str, Any], section: str, *keys: str) -> dict[str, str]:
    return {f"{section}.{key}": text for key in keys if (text := getattr(sections.get(section), key, None))}
