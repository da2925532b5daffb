"""The package's exceptions, and a way to report several faults at once."""

from __future__ import annotations

import difflib
import os
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import get_args

from dyadspark.python_names import named
from dyadspark.redact import redact


class DyadsparkError(Exception):
    """The base of every error that dyadspark raises on purpose."""


class InputError(DyadsparkError, ValueError):
    """The job or its data is wrong. `problems` holds one message for each fault."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        return f"{len(self.problems)} problems:\n" + "\n".join(f"  - {text}" for text in self.problems)


class NobodyExposed(InputError):
    """No unit had entered the experiment by the window's end."""


class InputChanged(InputError):
    """An input was not the same all through a run, which may go well a second time."""


class EngineRefusal(InputError):
    """The engine would not take an input or an expression, which another engine might."""


TOO_LARGE = "the values are too large to square; rescale the metric"


class Undefined(Exception):
    """A row has no estimate. The message becomes its note."""


class Problem(str):
    """A fault's message, with the job's key that it is about, such as `design.split`."""

    key = ""


def about(key: str, message: str) -> Problem:
    problem = Problem(message)
    problem.key = key
    return problem


def fault(key: str, rest: str) -> Problem:
    """A message that starts with the key."""
    return about(key, named(key) + rest)


def key_of(problem: str) -> str:
    return problem.key if isinstance(problem, Problem) else ""


def under(section: str, problem: str) -> str:
    """The fault as one of this section. A key of its own is taken to be in the section."""
    key = key_of(problem)
    if f"{key}.".startswith(f"{section}."):
        return problem
    return about(f"{section}.{key}" if key else section, f"{named(section)}: {problem}")


@contextmanager
def concerning(section: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(*(under(section, problem) for problem in error.problems)) from None


class Problems:
    """Gathers faults, so that the user can mend them all in one go."""

    def __init__(self) -> None:
        self.found: list[str] = []
        self._kind = InputError

    def add(self, message: str) -> None:
        self.found.append(message)

    def require(self, condition: object, message: str) -> None:
        if not condition:
            self.add(message)

    @contextmanager
    def gather(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if isinstance(error, EngineRefusal):
                self._kind = EngineRefusal
            self.found.extend(error.problems)

    def raise_any(self) -> None:
        if self.found:
            raise self._kind(*dict.fromkeys(self.found))


def check_choice(name: str, value: object, choices: object) -> None:
    """`choices` is a Literal."""
    if value not in get_args(choices):
        raise InputError(fault(name, f" is {value!r}. {suggest(value, get_args(choices))}"))


def suggest(name: object, known: Iterable[str]) -> str:
    """The nearest known name as a question or, failing that, the choices."""
    choices = list(known)
    nearest = difflib.get_close_matches(str(name), choices, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {examples(choices, most=20)}."


def examples(values: Iterable[object], most: int = 5) -> str:
    """The first few values in quotes, for a message."""
    shown = [repr(value) for value in values]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def explain(error: BaseException) -> str:
    """Any failure as a message, with no secret in it."""
    if isinstance(error, DyadsparkError):
        return redact(str(error))
    if os.environ.get("DYADSPARK_SPARK_LOG"):
        return redact("".join(traceback.format_exception(error)))
    return f"{type(error).__name__}: {redact(str(error))[:1500]}\nSet DYADSPARK_SPARK_LOG=1 for the full log."
