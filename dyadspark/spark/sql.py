"""Building and reading wide aggregations. The SQL here holds only our own column names and numbers."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from graphlib import TopologicalSorter

import numpy as np
from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F

from dyadspark.engines.engine import leaks_by_expression, shuffle_partitions
from dyadspark.errors import InputError
from dyadspark.moments.sums import Floats, Ints

# Up to here a CASE is cheaper than a look into an array.
MOST_BRANCHES = 4
MAX_COLLECTED_NUMBERS = 20_000_000
# A wider struct is slow to plan.
FEWEST_JOINED, MOST_JOINED = 5, 16
Slice = str | int  # a segment's or a period's key, or the number of a draw


class Named:
    """Gives each distinct SQL expression one name, so that two needs of the same sum share it."""

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self._names: dict[str, str] = {}

    def __call__(self, sql: str) -> str:
        return self._names.setdefault(sql, f"{self._prefix}{len(self._names)}")

    def each(self, template: str, values: Iterable[str]) -> list[str]:
        return [self(template.format(value)) for value in values]

    @property
    def table(self) -> dict[str, str]:
        return {name: sql for sql, name in self._names.items()}


def aliased(table: Mapping[str, str]) -> list[str]:
    return [f"{sql} AS {name}" for name, sql in table.items()]


def any_of(tests: Sequence[str]) -> str:
    """As a balanced tree, since a chain of hundreds overflows an engine's stack."""
    half = len(tests) // 2
    return f"({any_of(tests[:half])} OR {any_of(tests[half:])})" if half else "".join(tests) or "false"


def aggregate(frame: DataFrame, keys: Sequence[str], aggregates: Sequence[str]) -> DataFrame:
    columns, names = _expressions(frame, aggregates)
    summed = frame.groupBy(*keys).agg(*columns)
    return summed.select(*keys, *(f"{name}.*" for name in names)) if names else summed


def shuffled(frame: DataFrame, keys: Sequence[str]) -> DataFrame:
    """Before it is summed by those keys, where each task would meet each of them about once."""
    count = shuffle_partitions(frame.sparkSession)
    return frame.repartition(count, *keys) if count else frame.repartition(*keys)


def project(frame: DataFrame, kept: Sequence[str], added: Mapping[str, str]) -> DataFrame:
    """The `kept` columns, which may be `*`, and those `added` as SQL by their names."""
    columns, names = _expressions(frame, aliased(added))
    frame = frame.select(*kept, *columns)
    return frame.select("*", *(f"{name}.*" for name in names)).drop(*names) if names else frame


def with_terms(frame: DataFrame, terms: Mapping[str, str]) -> DataFrame:
    """Adds columns as SQL by their names, which may use each other."""
    order = TopologicalSorter({name: [w for w in re.findall(r"\w+", sql) if w in terms] for name, sql in terms.items()})
    order.prepare()
    while ready := order.get_ready():
        frame = frame.selectExpr("*", *aliased({name: terms[name] for name in ready}))
        order.done(*ready)
    return frame


def _expressions(frame: DataFrame, texts: Sequence[str]) -> tuple[list[Column], list[str]]:
    """As columns. Where each text would cost memory, several go in one struct, and the structs' names are given."""
    if len(texts) < FEWEST_JOINED or not leaks_by_expression(frame.sparkSession):
        return list(map(F.expr, texts)), []
    parts = {f"joined{k}": texts[k : k + MOST_JOINED] for k in range(0, len(texts), MOST_JOINED)}
    return [F.expr(f"struct({', '.join(part)}) AS {name}") for name, part in parts.items()], list(parts)


def double(value: float) -> str:
    return f"({float(value)!r}D)" if math.isfinite(value) else f"CAST('{float(value)}' AS DOUBLE)"


def pick(values: Floats, index: str) -> str:
    """The constant at a zero-based index."""
    flat = np.ravel(values)
    if (flat == flat[0]).all():
        return double(flat[0])
    if len(flat) <= MOST_BRANCHES:
        return f"CASE {index} {' '.join(f'WHEN {i} THEN {double(value)}' for i, value in enumerate(flat))} END"
    return f"element_at(array({', '.join(map(double, flat))}), CAST({index} AS INT) + 1)"


@dataclass(frozen=True)
class Collected:
    """Aggregated rows on the driver, read by name."""

    values: Floats
    position: dict[str, int]
    segments: np.ndarray  # each row's key, which is blank where the rows have none

    @classmethod
    def of(cls, rows: Sequence[Row], names: Sequence[str]) -> Collected:
        found, numbers = [row.asDict() for row in rows], [name for name in names if name != "segment"]
        values = np.array([[row[name] for name in numbers] for row in found], dtype=float)
        segments = np.array([row.get("segment", "") for row in found], dtype=object)
        return cls(values.reshape(len(rows), len(numbers)), {name: k for k, name in enumerate(numbers)}, segments)

    @classmethod
    def fetch(
        cls,
        frame: DataFrame,
        names: Sequence[str],
        most_numbers: int = MAX_COLLECTED_NUMBERS,
        check: Callable[[Collected], None] = lambda _: None,
    ) -> Collected:
        """`check` sees the rows first, and may know a better reason why they are too many.

        The caller gives the `names`, as on Spark Connect asking the frame would have it planned twice.
        """
        most = most_numbers // len(names)
        check(found := cls.of(frame.limit(most + 1).collect(), names))
        if len(found.values) > most:
            raise InputError(
                f"these metrics, segments and strata would bring over {MAX_COLLECTED_NUMBERS:,} sums to the "
                "driver. Use fewer of one of them, or split the job in two."
            )
        return found

    def __getitem__(self, names: str | Sequence[str]) -> Floats:
        if isinstance(names, str):
            return self.values[:, self.position[names]]
        return self.values[:, [self.position[name] for name in names]]

    def whole(self, name: str) -> Ints:
        return self[name].astype(np.int64)

    def keys(self, names: Sequence[str]) -> list[tuple[object, ...]]:
        return list(zip(*(self.segments if name == "segment" else self[name] for name in names), strict=True))

    def where(self, mask: np.ndarray) -> Collected:
        return Collected(self.values[mask], self.position, self.segments[mask])

    def in_slice(self, key: Slice) -> Collected:
        """Rows that have no draws are those of the one real assignment."""
        if isinstance(key, str):
            return self.where(self.segments == key)
        return self.where(self["draw"] == key) if "draw" in self.position else self

    def beside(self, names: Sequence[str], values: Floats) -> Collected:
        """With more columns."""
        added = {name: k for k, name in enumerate(names, len(self.position))}
        return Collected(np.hstack([self.values, values]), self.position | added, self.segments)
