"""Finding the cell of each end of a row or pair."""

from __future__ import annotations

from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.spark.lookup.flat_array import MOST_FLAT_WORDS, FlatWords, has_flat_arrays, merge_words
from dyadspark.spark.plan import bits_per_unit
from dyadspark.spark.units.enrol import EnrolledUnits

ENDS = ("lo", "hi")
# With fewer words than this, a join's hash table fits the CPU's cache too.
FEWEST_FLAT_WORDS = 10_000


def attach_cells(frame: DataFrame, enrolled: EnrolledUnits, lookup: str) -> DataFrame:
    """Adds `lo_cell` and `hi_cell`, −1 where the end is not enrolled, and each end's attributes.

    Where `lo` is not enrolled the row is dropped anyway, and `hi` may be left unsought.
    """
    if lookup == "packed":
        return _Packed(enrolled).attach(frame)
    for end in ENDS:
        renamed = [f"{name} AS {end}_{name}" for name in enrolled.attributes]
        units = enrolled.units.selectExpr(f"id AS {end}_id", f"cell AS {end}_found", *renamed)
        # A sort-merge join spills, so it needs neither the units nor a hub's rows to fit in memory.
        units, key = (F.broadcast(units), _sought(end)) if lookup == "broadcast" else (units.hint("merge"), end)
        joined = frame.join(units, F.expr(f"{key} = {end}_id"), how="left")
        frame = joined.selectExpr("*", f"coalesce({end}_found, -1) AS {end}_cell").drop(f"{end}_id", f"{end}_found")
    return frame


def _sought(end: str) -> str:
    return "lo" if end == "lo" else "if(lo_cell < 0, NULL, hi)"


@dataclass(frozen=True)
class _Packed:
    """Neighbouring ids share one 64-bit word, which makes the table many times smaller."""

    enrolled: EnrolledUnits

    def attach(self, frame: DataFrame) -> DataFrame:
        code = f"shiftleft(CAST(cell + 1 AS BIGINT), {self._offset('id')}) AS codes"
        codes = self.enrolled.units.selectExpr(f"{self._word('id')} AS word", code)
        array = FlatWords(codes, span) if (span := self._flat_span(frame)) else None
        for end in ENDS:
            if array:
                frame = frame.withColumn(f"{end}_codes", array.at(self._word(end)))
            else:
                table = F.broadcast(merge_words(codes).toDF(f"{end}_word", f"{end}_codes"))
                frame = frame.join(table, F.expr(f"{self._word(_sought(end))} = {end}_word"), how="left")
            frame = frame.selectExpr("*", self._cell(end)).drop(f"{end}_word", f"{end}_codes")
        return frame

    def _flat_span(self, frame: DataFrame) -> range | None:
        """The words' numbers, if they are to go in an array."""
        if (ids := self.enrolled.exact_ids) is None:
            return None
        span = range(ids[0] >> self._shift, (ids[-1] >> self._shift) + 1)
        return span if FEWEST_FLAT_WORDS <= len(span) <= MOST_FLAT_WORDS and has_flat_arrays(frame) else None

    @property
    def _bits(self) -> int:
        return bits_per_unit(self.enrolled.cells)

    @property
    def _shift(self) -> int:
        return (64 // self._bits).bit_length() - 1

    def _word(self, unit: str) -> str:
        return f"shiftright({unit}, {self._shift})"

    def _offset(self, unit: str) -> str:
        return f"CAST(({unit} & {2**self._shift - 1}) * {self._bits} AS INT)"

    def _cell(self, end: str) -> str:
        code = f"shiftright({end}_codes, {self._offset(end)}) & {2**self._bits - 1}L"
        return f"CAST(coalesce({code}, 0L) AS INT) - 1 AS {end}_cell"
