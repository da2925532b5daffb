"""A short code for what a metric means in a job, so that runs with another meaning are kept apart."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import fields, replace
from datetime import timedelta
from numbers import Real
from typing import Any, NamedTuple, TypeVar

from dyadspark.spec.metrics.base import Metric
from dyadspark.spec.options import DYADS, Assignments, EventTable, TimeUnit
from dyadspark.spec.results import ResultData
from dyadspark.spec.tables import in_their_tables, tables_behind
from dyadspark.spec.window import Window, as_duration, settle

# What decides which rows count, and how much. Where the data lies, and how it is judged, do not.
_OF_TABLE = ("source", "target", "user", "time", "self_loops", "target_separator", "event_id", "where", "sql")
_OF_ASSIGNMENTS = ("unit", "variant", "time", "unexposed", "since", "within", "where", "sql")
Result = TypeVar("Result", bound=ResultData)


class Definition(NamedTuple):
    code: str
    earlier: str  # what 0.3 gave, which also went by how the job was written


def definitions(
    tables: Mapping[str, EventTable],
    assignments: Assignments,
    metrics: Mapping[str, Metric],
    monitored: tuple[Window, TimeUnit] | None,
    as_written: Mapping[str, Any],
) -> dict[str, Definition]:
    """The code is that of the plainest job file with this meaning, so for most files the two are the same."""
    by_name = {name: table.model_dump(exclude_defaults=True) for name, table in tables.items()}
    plainest: dict[str, Any] = {
        DYADS: by_name.get(DYADS),
        "tables": by_name,
        "assignments": assignments.model_dump(exclude_defaults=True),
        "metrics": {name: _plainest_keys(metric) for name, metric in metrics.items()},
    }
    if assignments.within is not None:
        plainest["assignments"]["within"] = (
            f"{_as_text(as_duration(assignments.within, 'within') / timedelta(hours=1))}h"
        )
    if monitored:
        window, unit = monitored
        span = settle(Window(window.start, timezone=window.timezone), unit)
        plainest |= {"monitor": True, "window": {"start": span.text(span.start or 0)}}
    placed = in_their_tables(metrics, tables)
    return {name: Definition(_code(plainest, name, placed), _code(as_written, name, placed)) for name in metrics}


def with_definitions(result: Result, found: Mapping[str, Definition]) -> Result:
    codes = {name: each.code for name, each in found.items()}
    rows = [row | {"definition": codes.get(row["metric"])} for row in result.rows]
    earlier = {name: each.earlier for name, each in found.items() if each.earlier != each.code}
    return replace(result, rows=rows, diagnostics=result.diagnostics | {"earlier_definitions": earlier})


def _plainest_keys(metric: Metric) -> dict[str, Any]:
    defaults = {field.name: field.default for field in fields(metric)}
    keys = metric.as_keys() | metric.meaning
    return {key: _as_text(value) for key, value in keys.items() if value != defaults.get(key)}


def _as_text(value: Any) -> Any:
    """A job file's scalars are read as text."""
    if isinstance(value, dict):
        return {key: _as_text(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_as_text, value))
    if isinstance(value, bool):
        return str(value).lower()
    return repr(float(value)).removesuffix(".0") if isinstance(value, Real) else value


def _code(job: Mapping[str, Any], name: str, metrics: Mapping[str, Metric]) -> str:
    """`job` has the job file's keys."""
    read = list(tables_behind(name, metrics).values())
    tables = [
        job[table] if table == DYADS else job["tables"][table] for table in (read if len(set(read)) > 1 else read[:1])
    ]
    meaning: dict[str, Any] = {
        "events": [events.get(key) for events in tables for key in _OF_TABLE],
        "assignments": [job["assignments"].get(key) for key in _OF_ASSIGNMENTS],
        "metric": _metric(job, name, metrics),
    }
    if any(events.get("keep") == "last" for events in tables):
        meaning["keep"] = "last"
    if job["assignments"].get("conflicts") == "first":
        meaning["conflicts"] = "first"
    if job.get("monitor"):  # without one, the window may slide
        meaning["start"] = job["window"]["start"]
    return hashlib.sha256(json.dumps(meaning, sort_keys=True, default=str).encode()).hexdigest()[:12]


def _metric(job: Mapping[str, Any], name: str, metrics: Mapping[str, Metric]) -> Any:
    keys = {key: value for key, value in job["metrics"][name].items() if key not in ("goal", "guardrail", "from")}
    parts = [_metric(job, part, metrics) for part in metrics[name].parts]
    return [*parts, *(keys.get("between") or ()), *filter(None, [keys.get("formula")])] if parts else keys
