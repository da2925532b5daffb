"""Building and reading wide aggregations. The SQL here holds only our own column names and numbers."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

from dyadspark.errors import InputError
from dyadspark.moments.sums import Floats, Ints

# Up to here a CASE is cheaper than a look into an array.
MOST_BRANCHES = 4
MAX_COLLECTED_NUMBERS = 20_000_000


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


def square(sql: str) -> str:
    return f"({sql} * {sql})"


def aggregate(frame: DataFrame, keys: Sequence[str], aggregates: Sequence[str]) -> DataFrame:
    return frame.groupBy(*keys).agg(*(F.expr(sql) for sql in aggregates))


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


def collect_sums(frame: DataFrame, check: Callable[[list[Row]], None] = lambda _: None) -> list[Row]:
    """`check` sees the rows first, and may know a better reason why they are too many."""
    most = MAX_COLLECTED_NUMBERS // len(frame.columns)
    check(rows := frame.limit(most + 1).collect())
    if len(rows) > most:
        raise InputError(
            f"these metrics, segments and strata would bring over {MAX_COLLECTED_NUMBERS:,} sums to the "
            "driver. Use fewer of one of them, or split the job in two."
        )
    return rows


@dataclass(frozen=True)
class Collected:
    """Aggregated rows on the driver, read by name."""

    values: Floats
    position: dict[str, int]

    @classmethod
    def of(cls, rows: Sequence[Row], names: Sequence[str]) -> Collected:
        values = np.array([[row[name] for name in names] for row in map(Row.asDict, rows)], dtype=float)
        return cls(values.reshape(len(rows), len(names)), {name: index for index, name in enumerate(names)})

    @classmethod
    def fetch(cls, frame: DataFrame) -> Collected:
        return cls.of(collect_sums(frame), frame.columns)

    def __getitem__(self, names: str | Sequence[str]) -> Floats:
        if isinstance(names, str):
            return self.values[:, self.position[names]]
        return self.values[:, [self.position[name] for name in names]]

    def whole(self, name: str) -> Ints:
        return self[name].astype(np.int64)

    def where(self, mask: np.ndarray) -> Collected:
        return Collected(self.values[mask], self.position)
