"""Ruling most unenrolled ids out ahead of the lookup, with one read from a flat array of bits for each.

Where ids lie close together each has a bit of its own. Otherwise its hash picks one, which is set if any enrolled id
has it. Either way an enrolled id always passes.
"""

from __future__ import annotations

from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.spark.sql import aggregate

# With these numbers of hashed bits for each enrolled unit, 39% and 12% of the other ids pass.
LEAST_BITS_PER_UNIT, WANTED_BITS_PER_UNIT = 2, 8
# One task gathers the array.
MOST_WORDS = 2**22


@dataclass(frozen=True)
class JoinSieve:
    """For an engine that works on batches. Its semi joins are several times as quick as the lookup's outer ones."""

    words = 0

    def sift(self, events: DataFrame, units: DataFrame, spared: str) -> DataFrame:
        ids = units.selectExpr("id AS enrolled_id")
        ((anyone,),) = ids.take(1)
        for end in ("source", "target"):
            sought = F.when(F.expr(spared), F.lit(anyone)).otherwise(F.col(end))
            events = events.join(ids, sought == F.col("enrolled_id"), how="left_semi")
        return events


@dataclass(frozen=True)
class Sieve:
    words: int
    ids: range | None  # None where the bits go by hash

    @classmethod
    def sized(cls, units: int, ids: range | None, most_words: float) -> Sieve | None:
        """None where one that fits would let too much through."""
        most = int(min(most_words, MOST_WORDS))
        wanted = 2 ** (units * WANTED_BITS_PER_UNIT // 64).bit_length()
        if ids and len(ids) // 64 < min(most, 4 * wanted):
            return cls(len(ids) // 64 + 1, ids)
        words = min(wanted, 2 ** most.bit_length() // 2)
        return cls(words, None) if 64 * words >= units * LEAST_BITS_PER_UNIT else None

    def sift(self, events: DataFrame, units: DataFrame, spared: str) -> DataFrame:
        """The rows whose `source` and `target` may both be among the units, and those for which `spared` holds.

        The array is the one row of a broadcast, so an executor holds it once. As a subquery, the optimizer would
        copy it into every task, once for each filter that it pushes down.
        """
        slotted = events.selectExpr("*", *(f"{self._slot(end)} AS {end}_slot" for end in ("source", "target")))
        passes = F.expr(f"{spared} OR ({_is_set('source_slot')} AND {_is_set('target_slot')})")
        return slotted.join(F.broadcast(self._array(units)), passes, how="left_semi").select(*events.columns)

    def _array(self, units: DataFrame) -> DataFrame:
        slots = units.selectExpr(f"{self._slot('id')} AS slot")
        bits = slots.selectExpr("shiftright(slot, 6) AS word", "shiftleft(1L, slot & 63) AS bits")
        blanks = units.sparkSession.range(self.words).selectExpr("CAST(id AS INT) AS word", "0L AS bits")
        words = aggregate(
            bits.union(blanks), ["word"], ["coalesce(bit_or(bits), 0L) AS bits"]
        )  # never null: one read less
        return words.selectExpr("sort_array(collect_list(struct(word, bits))).bits AS sieve")

    def _slot(self, unit: str) -> str:
        """An id outside the range takes the spare bit after it."""
        if self.ids is None:
            return f"CAST(xxhash64({unit}) & {64 * self.words - 1}L AS INT)"
        first, last = f"({self.ids[0]}L)", f"({self.ids[-1]}L)"
        return f"if({unit} >= {first} AND {unit} <= {last}, CAST({unit} - {first} AS INT), {len(self.ids)})"


def _is_set(slot: str) -> str:
    return f"(shiftright(sieve[shiftright({slot}, 6)], {slot} & 63) & 1L) = 1L"
