"""Three ways for the ends of a row or a pair to find their units.

Each adds `lo_cell` and `hi_cell`, −1 where the end is not enrolled. Where `lo` is not enrolled the row is
dropped anyway, and `hi` may be left unsought.
"""

from __future__ import annotations

from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.spark.lookup.flat_array import FlatWords, merge_words

ENDS = ("lo", "hi")


def join_units(frame: DataFrame, units: DataFrame, broadcast: bool) -> DataFrame:
    """Also adds the units' other columns, as in `lo_chance` and `hi_chance`."""
    for end in ENDS:
        attributes = [f"{name} AS {end}_{name}" for name in units.columns if name not in ("id", "cell")]
        table = units.selectExpr(f"id AS {end}_id", f"cell AS {end}_found", *attributes)
        # A sort-merge join spills, so it needs neither the units nor a hub's rows to fit in memory.
        table, key = (F.broadcast(table), _sought(end)) if broadcast else (table.hint("merge"), end)
        joined = frame.join(table, F.expr(f"{key} = {end}_id"), how="left")
        frame = joined.selectExpr("*", f"coalesce({end}_found, -1) AS {end}_cell").drop(f"{end}_id", f"{end}_found")
    return frame


def join_packed(frame: DataFrame, units: DataFrame, packing: WordPacking, flat_ids: range | None) -> DataFrame:
    """With `flat_ids`, the words of that range go in one array in place of a join."""
    codes = units.selectExpr(f"{packing.word('id')} AS word", f"{packing.code('id', 'cell')} AS codes")
    array = FlatWords(codes, packing.span(flat_ids)) if flat_ids else None
    for end in ENDS:
        if array:
            frame = frame.withColumn(f"{end}_codes", array.at(packing.word(end)))
        else:
            table = F.broadcast(merge_words(codes).toDF(f"{end}_word", f"{end}_codes"))
            frame = frame.join(table, F.expr(f"{packing.word(_sought(end))} = {end}_word"), how="left")
        cell = f"{packing.cell(end, f'{end}_codes')} AS {end}_cell"
        frame = frame.selectExpr("*", cell).drop(f"{end}_word", f"{end}_codes")
    return frame


def _sought(end: str) -> str:
    return "lo" if end == "lo" else "if(lo_cell < 0, NULL, hi)"


@dataclass(frozen=True)
class WordPacking:
    """Neighbouring ids share one 64-bit word, which makes the table many times smaller."""

    cells: int

    @property
    def bits(self) -> int:
        """A power of two that holds every cell, and 0 for a unit that is not enrolled."""
        return next(bits for bits in (2, 4, 8, 16, 32) if self.cells < 2**bits)

    def span(self, ids: range) -> range:
        return range(ids[0] >> self._shift, (ids[-1] >> self._shift) + 1)

    def word(self, unit: str) -> str:
        return f"shiftright({unit}, {self._shift})"

    def code(self, unit: str, cell: str) -> str:
        return f"shiftleft(CAST({cell} + 1 AS BIGINT), {self._offset(unit)})"

    def cell(self, unit: str, codes: str) -> str:
        return f"CAST(coalesce(shiftright({codes}, {self._offset(unit)}) & {2**self.bits - 1}L, 0L) AS INT) - 1"

    @property
    def _shift(self) -> int:
        return (64 // self.bits).bit_length() - 1

    def _offset(self, unit: str) -> str:
        return f"CAST(({unit} & {2**self._shift - 1}) * {self.bits} AS INT)"
