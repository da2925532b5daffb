"""A short code for what a metric means in a job, so that runs with another meaning are kept apart."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from typing import Any

# What decides which rows count, and how much. Where the data lies, and how it is judged, do not.
_KEYS = {
    "dyads": ("source", "target", "time", "self_loops", "target_separator", "event_id", "where", "sql"),
    "assignments": ("unit", "variant", "time", "unexposed", "since", "within", "where", "sql"),
}


def definition(job: Mapping[str, Any], name: str) -> str:
    """`job` has the job file's keys."""
    meaning = {section: {key: job[section].get(key) for key in keys} for section, keys in _KEYS.items()}
    meaning["metric"] = _metric(job, name)
    if job.get("monitor"):  # without one, the window may slide
        meaning["start"] = job["window"]["start"]
    return hashlib.sha256(json.dumps(meaning, sort_keys=True, default=str).encode()).hexdigest()[:12]


def _metric(job: Mapping[str, Any], name: str) -> Any:
    keys = {key: value for key, value in job["metrics"][name].items() if key not in ("goal", "guardrail")}
    return [_metric(job, part) for part in keys["ratio"]] if keys.get("ratio") else keys
