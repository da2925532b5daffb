"""The ways for one end of a row or a pair to find its unit.

Each adds `lo_cell` or `hi_cell`, −1 where the end is not enrolled. Where `lo` is not enrolled the row is
dropped anyway, and `hi` may be left unsought. The units stand on the left of each join, which Sail holds in memory.
"""

from __future__ import annotations

from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.engines.keep import broadcast
from dyadspark.spark.sql import aggregate
from dyadspark.spark.units.enrol import EnrolledUnits

ENDS = ("lo", "hi")


def look_up(frame: DataFrame, end: str, enrolled: EnrolledUnits, lookup: str) -> DataFrame:
    if lookup == "packed":
        return join_packed(frame, end, enrolled.units, WordPacking(enrolled.cells))
    return join_units(frame, end, enrolled.units, fits=lookup == "broadcast")


def join_units(frame: DataFrame, end: str, units: DataFrame, fits: bool) -> DataFrame:
    """Also adds the units' other columns, as in `lo_chance`."""
    attributes = [f"{name} AS {end}_{name}" for name in units.columns if name not in ("id", "cell")]
    table = units.selectExpr(f"id AS {end}_id", f"cell AS {end}_found", *attributes)
    # A sort-merge join spills, so it needs neither the units nor a hub's rows to fit in memory.
    table, key = (broadcast(table, f"{end}_id"), _sought(end)) if fits else (table.hint("merge"), end)
    joined = table.join(frame, F.expr(f"{key} = {end}_id"), how="right")
    return joined.withColumn(f"{end}_cell", F.expr(f"coalesce({end}_found, -1)")).drop(f"{end}_id", f"{end}_found")


def join_packed(frame: DataFrame, end: str, units: DataFrame, packing: WordPacking) -> DataFrame:
    codes = units.selectExpr(f"{packing.word('id')} AS word", f"{packing.code('id', 'cell')} AS bits")
    table = F.broadcast(aggregate(codes, ["word"], ["bit_or(bits) AS codes"]))
    joined = table.join(frame, F.expr(f"word = {packing.word(_sought(end))}"), how="right")
    return joined.withColumn(f"{end}_cell", F.expr(packing.cell(end, "codes"))).drop("word", "codes")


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
