"""What a merge of job files would keep or lose that their writer may not have meant. Such a job is refused."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from dyadspark.errors import fault
from dyadspark.job.placeholders import as_written, names_experiment
from dyadspark.redact import redact
from dyadspark.spec.metrics import KINDS
from dyadspark.spec.options import DYADS

_WHAT_IT_IS = {*KINDS, *(kind.sql_key for kind in KINDS.values() if kind.sql_key)}
_HOW_IT_IS_JUDGED = ("goal", "guardrail")


def unwrap_replacements(job: Mapping[str, Any]) -> None:
    """`where: {replace: condition}` is that condition, and so for `sql`."""
    for keys in _inputs(job).values():
        for key in ("where", "sql"):
            if isinstance(keys.get(key), dict) and list(keys[key]) == ["replace"]:
                keys[key] = keys[key]["replace"]


def surprises(
    before: Mapping[str, Any],
    after: Mapping[str, Any],
    given: Callable[[str], bool],
    origin: Callable[[str], Path | None],
) -> Iterator[tuple[str, str]]:
    """Each under its dotted key. `given` tells which keys the later file settles, and `origin` where one was before."""
    for name, keys in _sections(after.get("metrics")).items():
        earlier = _sections(before.get("metrics")).get(name, {})
        if any(keys[kind] != earlier.get(kind) for kind in keys.keys() & _WHAT_IT_IS):
            for setting in sorted(keys.keys() - {*_WHAT_IT_IS, *_HOW_IT_IS_JUDGED}):
                if not given(key := f"metrics.{name}.{setting}") and (file := origin(key)):
                    kept = redact(as_written(keys[setting])).replace("'", "")
                    fix = f"To drop it, add {setting}: null to the metric. To keep it, add {setting}: {kept}."
                    yield key, fault(f"metrics.{name}", f" is redefined, but would keep {key} from {file}. {fix}")
    for name, keys in _inputs(after).items():
        earlier = _inputs(before).get(name, {})
        if keys.get("where") and (lost := earlier.get("where")) and str(lost) not in str(keys["where"]):
            key, own = f"{name}.where", redact(as_written(keys["where"]))
            fix = (
                f'To keep both, write where: ${{inherited}} and ({own}). To drop it, write where: {{replace: "{own}"}}.'
            )
        elif names_experiment(lost := earlier.get("sql")) and not names_experiment(keys):
            key = f"{name}.sql"
            fix = "Pick this experiment's rows with ${experiment}. To drop it, write sql: {replace: ...}, or sql: null."
        else:
            continue
        if not given(key) and (file := origin(key)):
            yield key, fault(name, f": the job would lose {key} of {file}, which is {redact(as_written(lost))}. {fix}")


def _sections(value: Any) -> dict[str, dict[str, Any]]:
    return {name: keys for name, keys in value.items() if isinstance(keys, dict)} if isinstance(value, dict) else {}


def _inputs(job: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    tables = {f"tables.{name}": keys for name, keys in _sections(job.get("tables")).items()}
    return _sections({name: job.get(name) for name in (DYADS, "assignments")}) | tables
