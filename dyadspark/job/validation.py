"""The job file's sections, each checked by itself so that one fault hides no other."""

from __future__ import annotations

import copy
import difflib
from dataclasses import is_dataclass
from typing import Any, get_args, get_origin, get_type_hints

from pydantic import BaseModel, TypeAdapter, ValidationError

from dyadspark.errors import Problems, about, suggest
from dyadspark.job.keys import JobKeys
from dyadspark.spec.faults import Location, describe_fault, dotted


def valid_sections(document: dict[str, Any], problems: Problems) -> dict[str, Any]:
    """The sections that hold, by name, with defaults filled in. Every fault goes to `problems`."""
    document = copy.deepcopy(document)
    mended = _mend_unknown_keys(document, JobKeys, (), problems)
    problems.require(mended.get("dyads") or mended.get("tables"), "dyads is missing.")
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
                problems.found += describe_fault((name, *fault["loc"]), fault)
    return sections


def _mend_unknown_keys(value: Any, annotation: Any, location: Location, problems: Problems) -> Any:
    """Reports each unknown key, and reads it as the nearest known one so that checking can go on."""
    if not isinstance(value, dict):
        return value
    if get_origin(annotation) is dict:
        inner = get_args(annotation)[1]
        return {key: _mend_unknown_keys(item, inner, (*location, key), problems) for key, item in value.items()}
    if not (fields := next(filter(None, map(keys_of, (annotation, *get_args(annotation)))), None)):
        return value
    mended = {}
    for key, item in value.items():
        name = key
        if key not in fields:
            where = dotted((*location, key))
            problems.add(about(where, f"unknown key {where!r}. {suggest(key, fields)}"))
            name = next(iter(difflib.get_close_matches(str(key), fields.keys() - value.keys(), 1, 0.75)), None)
        if name is not None:
            mended[name] = _mend_unknown_keys(item, fields[name], (*location, name), problems)
    return mended


def keys_of(kind: Any) -> dict[str, Any]:
    """A section's keys with their types, and nothing for any other type."""
    if get_origin(kind) or not isinstance(kind, type):
        return {}
    if issubclass(kind, BaseModel):
        return {field.alias or key: field.annotation for key, field in kind.model_fields.items()}
    return get_type_hints(kind) if is_dataclass(kind) else {}
