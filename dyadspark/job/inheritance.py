"""What a merge of job files keeps or loses that their writer may not have meant."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from dyadspark.job.placeholders import as_written, names_experiment
from dyadspark.redact import redact
from dyadspark.spec.metrics import KINDS
from dyadspark.spec.options import DYADS
from dyadspark.spec.warnings import Notice, warning

_WHAT_IT_IS = {*KINDS, *(kind.sql_key for kind in KINDS.values() if kind.sql_key)}
_HOW_IT_IS_JUDGED = ("goal", "guardrail")


def surprises(
    before: Mapping[str, Any],
    after: Mapping[str, Any],
    given: Callable[[str], bool],
    origin: Callable[[str], Path | None],
) -> Iterator[tuple[str, Notice]]:
    """Each under its dotted key. `given` tells which keys the later file has, and `origin` where one was before."""
    for name, keys in _sections(after.get("metrics")).items():
        earlier = _sections(before.get("metrics")).get(name, {})
        if any(keys[kind] != earlier.get(kind) for kind in keys.keys() & _WHAT_IT_IS):
            for setting in sorted(keys.keys() - {*_WHAT_IT_IS, *_HOW_IT_IS_JUDGED}):
                if not given(key := f"metrics.{name}.{setting}") and (file := origin(key)):
                    yield (
                        key,
                        warning(
                            "inherited_setting", metric=name, key=key, setting=setting, value=keys[setting], file=file
                        ),
                    )
    for name, keys in _inputs(after).items():
        earlier = _inputs(before).get(name, {})
        if keys.get("where") and (lost := earlier.get("where")) and str(lost) not in str(keys["where"]):
            key, fix = f"{name}.where", "Write it as ${inherited} and (your condition) to keep both."
        elif names_experiment(lost := earlier.get("sql")) and not names_experiment(keys):
            key, fix = f"{name}.sql", "Pick this experiment's rows again, with ${experiment}."
        else:
            continue
        if file := origin(key):
            yield key, warning("filter_replaced", key=key, lost=redact(as_written(lost)), file=file, fix=fix)


def _sections(value: Any) -> dict[str, dict[str, Any]]:
    return {name: keys for name, keys in value.items() if isinstance(keys, dict)} if isinstance(value, dict) else {}


def _inputs(job: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    tables = {f"tables.{name}": keys for name, keys in _sections(job.get("tables")).items()}
    return _sections({name: job.get(name) for name in (DYADS, "assignments")}) | tables
