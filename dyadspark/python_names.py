"""Messages name the job file's keys. For a caller of the Python functions, this gives them the arguments' names."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dyadspark.errors import InputError

# They apply in this order.
_NAMES = {
    r"set (assignments|dyads)\.where: ": "filter that frame by ",
    r"set (assignments|dyads)\.where": "filter that frame",
    r" with (assignments\.|dyads\.)?where\b": " before the call",
    r"assignments\.time\b": "exposure",
    r"assignments\.segments\b": "unit_segments",
    r"the job's own segments": "segments",
    r"(?:dyads\.)?target_separator: ": "target_separator=",
    r"(?:assignments|dyads|analysis)\.(?=[a-z])": "",
    r"tables\.(\w+)\.(\w+)": r'tables["\1"].\2',
    r"\b(unexposed|kind|explain): (keep|bernoulli|roles|beyond_pair)\b": r'\1="\2"',
    r"give user: (\w+)": r'give user="\1"',
    r"\bcap: \[": "cap=[",
    r'\{pairs: "\*"\}': "Pairs()",
    r"its table with from": "its table with table=",
    r", or give a later --date": "",
}
_QUOTED = r"(?<!\w)('[^']*')(?!\w)"  # users' own text


def in_python(message: str) -> str:
    pieces = re.split(_QUOTED, message)
    for key, argument in _NAMES.items():
        pieces[::2] = [re.sub(key, argument, piece) for piece in pieces[::2]]
    return "".join(pieces)


@contextmanager
def errors_in_python() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args = error.problems = tuple(map(in_python, error.problems))
        raise


def warnings_in_python(diagnostics: dict[str, Any]) -> dict[str, Any]:
    def reworded(warnings: list[dict[str, Any]]) -> list[dict[str, Any]]:
        return [each | {"message": in_python(each["message"])} for each in warnings]

    found = diagnostics | {"warnings": reworded(diagnostics["warnings"])}
    if "decisions" in found:
        found["decisions"] = [each | {"cautions": reworded(each["cautions"])} for each in found["decisions"]]
    return found
