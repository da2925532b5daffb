"""What pydantic finds wrong with an option, in our words."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

from dyadspark.errors import InputError, about, under

Location = Sequence[int | str]
_MAPPINGS = {
    "metrics": '{calls: {count: "*"}}',
    "metrics.NAME": '{count: "*"}, {sum: column} or {mean: column}',
    "design.split": "{old: 1, new: 1}",
    "window": "{start: 2026-03-01, end: 2026-03-08}",
    "pre_window": "{start: 2026-02-15, end: 2026-03-01}",
    "monitor": "{until: 2026-03-15, every: 1d}",
    "dyads": "{path: calls.csv, source: caller, target: callee}",
    "tables": "{texts: {path: texts.csv, source: sender, target: recipient}}",
    "assignments": "{path: users.csv, unit: user_id, variant: variant}",
    "output": "{path: out}",
}


def describe_fault(location: Location, fault: Mapping[str, Any]) -> list[str]:
    if isinstance(error := fault.get("ctx", {}).get("error"), InputError):
        return [under(dotted(location), problem) for problem in error.problems]
    return [about(dotted(location), text)] if (text := _reworded(location, fault)) else []


def _reworded(location: Location, fault: Mapping[str, Any]) -> str:
    if location[0] == "metrics" and location[2:3] == ("cap",):
        return (
            f"{dotted(location[:3])} must be a number, two as in [-200, 200], or a quantile as in {{quantile: 0.999}}."
        )
    if location[:2] == ("design", "split") and location[2:]:
        return f"{dotted(location[:3])} must be a weight, or for a stratum a split as in {{old: 2, new: 1}}."
    if location[:2] == ("design", "traffic") and location[2:]:
        is_mapping = isinstance(fault["input"], Mapping) or len(location) > 3
        if is_mapping == (location[2] == "float"):
            return ""  # it was tried as a number and as a mapping, and only one of those was meant
        location = [*location[:2], *location[3:]]
    where = dotted(location)
    if fault["type"] == "missing":
        return f"{where} is missing."
    if fault["type"] == "value_error":
        return f"{where}: {fault['ctx']['error']}."
    if fault["type"] in ("model_type", "dict_type", "dataclass_type"):
        example = _MAPPINGS.get(re.sub(r"(?s)^metrics\..+", "metrics.NAME", where), "{key: value}")
        return f"{where} is {fault['input']!r}, but should be keys with values, as in {example}."
    if fault["type"] == "list_type":
        items = re.sub(r"\s*[,/]\s*" if location[-1] == "ratio" else r"\s*,\s*", ", ", str(fault["input"]))
        return f"{where} is {fault['input']!r}, but should be a list, as in [{items}]."
    if fault["type"] == "float_parsing" and (percent := re.fullmatch(r"(\d+\.?\d*) ?%", fault["input"])):
        return f"{where} is {fault['input']!r}, but should be a plain number: write {float(percent[1]) / 100:.12g}."
    return f"{where} is {fault['input']!r}: {fault['msg'].replace('Input should', 'it should')}."


def dotted(location: Location) -> str:
    return ".".join(map(str, location))
