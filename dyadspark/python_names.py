"""A message names the job file's keys or, inside one of the Python functions, its arguments."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_in_python = ContextVar("in_python", default=False)
# The assignments' keys that the dyads have too.
_RENAMED = {"assignments.time": "exposure", "assignments.segments": "unit_segments"}


@contextmanager
def naming_arguments() -> Iterator[None]:
    token = _in_python.set(True)
    try:
        yield
    finally:
        _in_python.reset(token)


def either(in_job: str, in_python: str) -> str:
    return in_python if _in_python.get() else in_job


def argument(key: str) -> str:
    """The argument that stands for a key such as `assignments.time`."""
    section, _, rest = key.partition(".")
    if section == "tables" and "." in rest:
        table, _, name = rest.rpartition(".")
        return f'tables["{table}"].{name}'
    return _RENAMED.get(key) or (rest if rest and section in ("dyads", "assignments", "analysis") else key)


def named(key: str) -> str:
    return either(key, argument(key))


def set_to(name: str, value: str) -> str:
    """As in `unexposed: keep`, or `unexposed="keep"`."""
    return either(f"{name}: {value}", f'{name}="{value}"')


def by_filter() -> str:
    """Ends a piece of advice to leave rows of the assignments out."""
    return either("with assignments.where", "before the call")
