"""The job file's sections, each checked by itself so that one fault hides no other."""

from __future__ import annotations

import copy
import difflib
import re
from collections.abc import Mapping, Sequence
from typing import Any, get_args, get_origin

from pydantic import BaseModel, TypeAdapter, ValidationError

from dyadspark.errors import Problems, suggest
from dyadspark.job.keys import JobKeys

Location = Sequence[int | str]
_MAPPINGS = {
    "metrics": '{calls: {count: "*"}}',
    "metrics.NAME": '{count: "*"}, {sum: column} or {ratio: [metric, metric]}',
    "design.split": "{old: 1, new: 1}",
    "window": "{start: 2026-03-01, end: 2026-03-08}",
    "pre_window": "{start: 2026-02-15, end: 2026-03-01}",
    "monitor": "{until: 2026-03-15, every: 1d}",
    "dyads": "{path: calls.csv, source: caller, target: callee}",
    "assignments": "{path: users.csv, unit: user_id, variant: variant}",
    "output": "{path: out}",
}


def valid_sections(document: dict[str, Any], problems: Problems) -> dict[str, Any]:
    """The sections that hold, by name, with defaults filled in. Every fault goes to `problems`."""
    document = copy.deepcopy(document)
    mended = _mend_unknown_keys(document, JobKeys, (), problems)
    sections = {}
    for name, field in JobKeys.model_fields.items():
        if mended.get(name) is None:
            problems.require(not field.is_required(), f"{name} is missing.")
            if not field.is_required():
                sections[name] = field.get_default()
            continue
        try:
            annotation: Any = field.annotation
            sections[name] = TypeAdapter(annotation).validate_python(mended[name])
        except ValidationError as error:
            for fault in error.errors():
                problems.add(_message((name, *fault["loc"]), fault))
    return sections


def _mend_unknown_keys(value: Any, annotation: Any, location: Location, problems: Problems) -> Any:
    """Reports each unknown key, and reads it as the nearest known one so that checking can go on."""
    if not isinstance(value, dict):
        return value
    if get_origin(annotation) is dict:
        inner = get_args(annotation)[1]
        return {key: _mend_unknown_keys(item, inner, (*location, key), problems) for key, item in value.items()}
    models = [kind for kind in (annotation, *get_args(annotation)) if _is_model(kind)]
    if not models:
        return value
    fields, mended = models[0].model_fields, {}
    for key, item in value.items():
        name = key
        if key not in fields:
            problems.add(f"unknown key {_dotted((*location, key))!r}. {suggest(key, fields)}")
            name = next(iter(difflib.get_close_matches(str(key), fields.keys() - value.keys(), 1, 0.75)), None)
        if name is not None:
            mended[name] = _mend_unknown_keys(item, fields[name].annotation, (*location, name), problems)
    return mended


def _is_model(kind: Any) -> bool:
    return get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, BaseModel)


def _message(location: Location, fault: Mapping[str, Any]) -> str:
    if location[0] == "metrics" and location[2:3] == ("cap",):
        return f"{_dotted(location[:3])} must be a number, or a quantile as in {{quantile: 0.999}}."
    where = _dotted(location)
    if fault["type"] == "missing":
        return f"{where} is missing."
    if fault["type"] == "value_error":
        return f"{where}: {fault['ctx']['error']}."
    if fault["type"] in ("model_type", "dict_type"):
        example = _MAPPINGS.get(re.sub(r"(?s)^metrics\..+", "metrics.NAME", where), "{key: value}")
        return f"{where} is {fault['input']!r}, but should be keys with values, as in {example}."
    if fault["type"] == "list_type":
        items = re.sub(r"\s*[,/]\s*" if location[-1] == "ratio" else r"\s*,\s*", ", ", str(fault["input"]))
        return f"{where} is {fault['input']!r}, but should be a list, as in [{items}]."
    if fault["type"] == "float_parsing" and (percent := re.fullmatch(r"(\d+\.?\d*) ?%", fault["input"])):
        return f"{where} is {fault['input']!r}, but should be a plain number: write {float(percent[1]) / 100:.12g}."
    return f"{where} is {fault['input']!r}: {fault['msg'].replace('Input should', 'it should')}."


def _dotted(location: Location) -> str:
    return ".".join(map(str, location))
