"""Which columns of each input a job uses, and how. A text file's reader needs this to type them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dyadspark.names import find_name


@dataclass(frozen=True)
class Usage:
    """Names or expressions, each under the job key that gives it."""

    section: str
    labels: Mapping[str, str]  # ids, variants, times: these must stay text
    values: Mapping[str, str]

    @property
    def texts(self) -> Mapping[str, str]:
        return {**self.labels, **self.values}

    def label_columns(self, names: Sequence[str]) -> set[str]:
        return {name for text in self.labels.values() if (name := find_name(text, names))}

    def columns(self, names: Sequence[str]) -> set[str]:
        """Those named outright, and those that an expression mentions."""
        used = set()
        for text in self.texts.values():
            exact = find_name(text, names)
            words = [text] if exact else [a or b for a, b in re.findall(r"`([^`]+)`|(\w+)", _without_literals(text))]
            used |= {name for word in words if (name := find_name(word, names))}
        return used


def dyads_usage(sections: Mapping[str, Any]) -> Usage:
    labels = _given(sections, "dyads", "source", "target", "time")
    labels |= {f"segments.{index}": name for index, name in enumerate(sections.get("segments", ()))}
    values = _given(sections, "dyads", "where")
    for name, metric in sections.get("metrics", {}).items():
        if (metric.sum or metric.count or "*") != "*":
            values[f"metrics.{name}"] = metric.sum or metric.count
    return Usage("dyads", labels, values)


def assignments_usage(sections: Mapping[str, Any], has_variants: bool) -> Usage:
    labels = _given(sections, "assignments", "unit", *(["variant"] if has_variants else []))
    values = _given(sections, "assignments", "where") | _given(sections, "design", "probability")
    return Usage("assignments", labels | _given(sections, "design", "stratum", "cluster"), values)


def _given(sections: Mapping[str, Any], section: str, *keys: str) -> dict[str, str]:
    return {f"{section}.{key}": text for key in keys if (text := getattr(sections.get(section), key, None))}


def _without_literals(expression: str) -> str:
    return re.sub(r"'[^']*'|\"[^\"]*\"", "", expression)
