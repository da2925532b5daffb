"""An input that still has the user's columns, with what its reader knows about it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame

from dyadspark.inputs.column_names import AS_WRITTEN, mentioned_columns
from dyadspark.inputs.fields import Expression
from dyadspark.spec.warnings import Notice

SAMPLED_ROWS = 16_000


@dataclass(frozen=True)
class Origin:
    """An input before its filter, which other jobs may read too."""

    address: str  # the same for two jobs only if they open the same rows, and read them alike
    frame: DataFrame
    where: str | None = None
    condition: Column | None = None  # `where`, resolved

    def where_also(self, column: Column) -> Column:
        return column if self.condition is None else self.condition & column

    def columns_for(self, expressions: Sequence[str]) -> list[str]:
        """Those of the frame that the expressions may read."""
        names = self.frame.columns
        used = mentioned_columns(expressions, names)
        return [name for name in names if name in used or name in map(AS_WRITTEN.format, used)]


@dataclass(frozen=True)
class Input:
    frame: DataFrame
    files: Mapping[str, int] | None = None  # how many were read, and how many skipped for each reason
    warnings: Sequence[Notice] = ()
    expressions: Sequence[Expression] = ()  # those that picked its rows
    is_quick_to_count: bool = True  # text is not, as that means parsing it all
    # A bounded number of rows from all over the input, where its reader can pick them cheaply.
    spread_sample: Callable[[], DataFrame | None] = lambda: None
    filtered_from: Origin | None = None
    version: str | None = None  # at which a Delta or Iceberg table is pinned
    # What has changed since it was opened, where its reader can tell. Otherwise its rows must be read again to see.
    changed: Callable[[], str | None] | None = None

    @property
    def origin(self) -> Origin:
        return self.filtered_from or Origin(str(id(self.frame)), self.frame)


Given = Mapping[str, Input]  # each table of events by its name, and `assignments`
