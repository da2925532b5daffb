"""Taking several runs through their passes side by side, so that one pass serves them all.

A run's work on a table is a generator. It yields the queries that it needs next, and goes on once they have their
answers. Queries that are alike are answered by one pass, whichever runs they come from.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Hashable, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from typing import Any, Protocol, TypeVar

from typing_extensions import Self

from dyadspark.engines.failures import data_faults, first_line
from dyadspark.log import log

Key = TypeVar("Key")
Done = TypeVar("Done")


class TableQuery(Protocol):
    @property
    def kind(self) -> Hashable:
        """The same for those of its class that one pass can answer."""

    @classmethod
    def answer(cls, queries: Sequence[Self], stack: ExitStack) -> None:
        """What it keeps lasts until the `stack` closes."""


Work = Generator[Sequence[TableQuery], None, Done]
Each = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]


def alone(work: Work[Done]) -> Done:
    with ExitStack() as stack, closing(work):  # after a failed pass, it still holds the frames that it kept
        try:
            while True:
                answer(next(work), stack)
        except StopIteration as end:
            return end.value


def together(works: Mapping[Key, Work[Done]], each: Each) -> dict[Key, Done]:
    """It leaves out any that fails, or whose pass does. Done alone, that then fails or succeeds by itself.

    `each` maps a function over the works between two passes, and may do so in threads.
    """
    going, done = list(works), {}

    def advance(key: Key) -> Sequence[TableQuery] | None:
        try:
            return next(works[key])
        except StopIteration as end:
            done[key] = end.value
        except Exception as error:
            log.warning("A run failed beside the others, so it reads the table by itself: %s", first_line(error))
        return None

    with ExitStack() as stack, data_faults():
        for work in works.values():
            stack.enter_context(closing(work))
        while going:
            asked = {key: own for key, own in zip(going, each(advance, going), strict=True) if own is not None}
            for alike in _alike([query for own in asked.values() for query in own]):
                try:
                    answer(alike, stack)
                except Exception as error:  # one run's faulty expression must not fail the others
                    log.warning("A shared pass failed, so each run reads the table by itself: %s", first_line(error))
                    asked = {key: own for key, own in asked.items() if not set(alike).intersection(own)}
            going = list(asked)
    return done


def answer(queries: Sequence[TableQuery], stack: ExitStack) -> None:
    for alike in _alike(queries):
        alike[0].answer(alike, stack)


def _alike(queries: Sequence[TableQuery]) -> list[list[TableQuery]]:
    groups: dict[Hashable, list[TableQuery]] = {}
    for query in queries:
        groups.setdefault((type(query), query.kind), []).append(query)
    return list(groups.values())
