"""A short code for what a metric means in a job, so that runs with another meaning are kept apart."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from dyadspark.spec.options import DYADS

# What decides which rows count, and how much. Where the data lies, and how it is judged, do not.
_OF_TABLE = ("source", "target", "user", "time", "self_loops", "target_separator", "event_id", "where", "sql")
_OF_ASSIGNMENTS = ("unit", "variant", "time", "unexposed", "since", "within", "where", "sql")


def definition(job: Mapping[str, Any], name: str, table: str) -> str:
    """`job` has the job file's keys, and `table` is the one that the metric reads."""
    events = job[table] if table == DYADS else job["tables"][table]
    meaning: dict[str, Any] = {
        "events": [events.get(key) for key in _OF_TABLE],
        "assignments": [job["assignments"].get(key) for key in _OF_ASSIGNMENTS],
        "metric": _metric(job, name),
    }
    if job.get("monitor"):  # without one, the window may slide
        meaning["start"] = job["window"]["start"]
    return hashlib.sha256(json.dumps(meaning, sort_keys=True, default=str).encode()).hexdigest()[:12]


def _metric(job: Mapping[str, Any], name: str) -> Any:
    keys = {key: value for key, value in job["metrics"][name].items() if key not in ("goal", "guardrail", "from")}
    return [_metric(job, part) for part in keys["ratio"]] if keys.get("ratio") else keys
