"""Ruling most unenrolled ids out ahead of the lookup, with one bit for each.

Where ids lie close together each has a bit of its own. Otherwise its hash picks one, which is set if any enrolled id
has it. Either way an enrolled id always passes.

For several experiments at once an id has a few bits side by side, its lanes, and a row passes if its ends share one.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from dyadspark.engines.engine import Engine
from dyadspark.engines.keep import broadcast, computed_once
from dyadspark.spark.sql import aggregate

# With these numbers of hashed bits for each enrolled unit, 39% and 12% of the other ids pass.
LEAST_BITS_PER_UNIT, WANTED_BITS_PER_UNIT = 2, 8
# One task gathers the array.
MOST_WORDS, MOST_SHARED_WORDS = 2**22, 2**24
# It sorts them in blocks of this many.
BLOCK_WORDS = 16
# The rows have the user's columns, so ours have names that those will not.
LANES, IS_SOURCE, _EXEMPT = "dyadspark_lanes", "dyadspark_is_source", "dyadspark_exempt"
_IDS, _SLOTS = ("dyadspark_source", "dyadspark_target"), ("dyadspark_source_slot", "dyadspark_target_slot")
_PASSES = ("dyadspark_source_passes", "dyadspark_target_passes")
_WORD, _WORDS = "dyadspark_word", "dyadspark_words"


@dataclass(frozen=True)
class Sieve:
    words: int
    ids: range | None  # None where the bits go by hash
    lanes: int = 1  # a power of two. With several, each of the units has its `lane`

    @classmethod
    def sized(cls, units: int, ids: range | None, most_words: float) -> Sieve | None:
        """None where one that fits would let too much through."""
        most = int(min(most_words, MOST_WORDS))
        wanted = 2 ** (units * WANTED_BITS_PER_UNIT // 64).bit_length()
        if ids and len(ids) // 64 < min(most, 4 * wanted):
            words = len(ids) // 64 + 1
        else:
            words, ids = min(wanted, 2 ** most.bit_length() // 2), None
            if 64 * words < units * LEAST_BITS_PER_UNIT:
                return None
        return cls(words, ids)

    @classmethod
    def with_lanes(cls, lanes: int, units: int, ids: range | None, most_words: float) -> Sieve | None:
        """With as many of the lanes as fit in a word and in memory. `units` is the most that one experiment has."""
        count = min(2 ** (lanes - 1).bit_length(), 64)
        while count:
            one = cls.sized(units * -(-lanes // count), ids, min(most_words, MOST_SHARED_WORDS) / count)
            if one and (one.ids or not ids or count == 1 or len(ids) > 32 * units):
                return one if count == 1 else cls(one.words * count, one.ids, lanes=count)
            count //= 2
        return None

    def sift(self, rows: DataFrame, ends: Sequence[Column], exempt: Column, units: DataFrame) -> DataFrame:
        """Keeps the rows whose ends may all be enrolled, and those that are `exempt`.

        With several lanes it adds LANES, with a bit for each one that a row's ends share, and all for an exempt row.
        """
        slots = dict(zip(_IDS[: len(ends)], _SLOTS, strict=False))
        rows = rows.select(
            "*", *(end.alias(name) for name, end in zip(slots, ends, strict=True)), exempt.alias(_EXEMPT)
        )
        if Engine.of(rows.sparkSession).broadcasts_arrays:
            passing = self._sift_by_array(rows, slots, units)
        else:
            passing = self._sift_by_joins(rows, slots, units)
        return passing.drop(*_IDS, _EXEMPT, *_SLOTS, _WORDS, *([LANES] if self.lanes == 1 else []))

    def sift_each_end(self, rows: DataFrame, ends: Sequence[Column], units: DataFrame) -> DataFrame:
        """As `for_each_end`, but only for the ends that may be enrolled."""
        if not Engine.of(rows.sparkSession).broadcasts_arrays:
            own = F.when(F.col(IS_SOURCE), ends[0]).otherwise(ends[1])
            return self.sift(for_each_end(rows), [own], F.lit(False), units)
        rows = rows.select("*", *(end.alias(name) for name, end in zip(_IDS, ends, strict=True)))
        slotted, bits = self._with_slots(rows, dict(zip(_IDS, _SLOTS, strict=True)))
        passing = self._beside_array(slotted, f"({bits[0]} | {bits[1]}) != 0L", units)
        tested = passing.selectExpr("*", *(f"{bit} != 0L AS {name}" for bit, name in zip(bits, _PASSES, strict=True)))
        each = for_each_end(tested.drop(*_IDS, *_SLOTS, _WORDS))
        return each.where(f"if({IS_SOURCE}, {_PASSES[0]}, {_PASSES[1]})").drop(*_PASSES)

    def _sift_by_array(self, rows: DataFrame, slots: Mapping[str, str], units: DataFrame) -> DataFrame:
        slotted, bits = self._with_slots(rows, slots)
        shared = " & ".join(bits)
        # Most rows fail the first end's test, and are spared a second read from memory.
        first = f"{bits[0]} != 0L AND " if len(bits) > 1 else ""
        passing = self._beside_array(slotted, f"{_EXEMPT} OR ({first}({shared}) != 0L)", units)
        return passing.selectExpr("*", f"if({_EXEMPT}, -1L, {shared}) AS {LANES}")

    def _with_slots(self, rows: DataFrame, slots: Mapping[str, str]) -> tuple[DataFrame, list[str]]:
        """And SQL for each end's bits in the array."""
        slotted = rows.selectExpr("*", *(f"{self._slot(end)} AS {slot}" for end, slot in slots.items()))
        return slotted, [self._bits_at(f"{_WORDS}[shiftright({slot}, 6)]", slot) for slot in slots.values()]

    def _beside_array(self, rows: DataFrame, passes: str, units: DataFrame) -> DataFrame:
        """The array is the one row of a broadcast, so an executor holds it once. A subquery would be copied into
        every task, and the optimizer makes one of it if a query joins it twice.
        """
        return rows.join(F.broadcast(self._array(units)), F.expr(passes), how="inner")

    def _sift_by_joins(self, rows: DataFrame, slots: Mapping[str, str], units: DataFrame) -> DataFrame:
        """For an engine that works on batches. An exempt row seeks a word past the last, which has every bit set."""
        one_row = units.sparkSession.range(1)
        bits = _bits(self._slots(units)).union(one_row.selectExpr(f"{self.words} AS word", "-1L AS bits"))
        words = broadcast(
            computed_once(aggregate(bits, ["word"], ["bit_or(bits) AS words"]).toDF(_WORD, _WORDS)), _WORDS
        )
        for index, (end, slot) in enumerate(slots.items()):
            slotted = rows.selectExpr("*", f"if({_EXEMPT}, {64 * self.words}, {self._slot(end)}) AS {slot}")
            shared = self._bits_at(_WORDS, slot) + (f" & {LANES}" if index and self.lanes > 1 else "")
            rows = words.join(slotted, F.expr(f"{_WORD} = shiftright({slot}, 6) AND ({shared}) != 0L"), how="inner")
            rows = rows.withColumn(LANES, F.expr(shared)).drop(_WORD, _WORDS, slot)
        return rows

    def _bits_at(self, word: str, slot: str) -> str:
        return f"(shiftright({word}, {slot} & 63) & ({2**self.lanes - 1 if self.lanes < 64 else -1}L))"

    def _slots(self, units: DataFrame) -> DataFrame:
        return units.selectExpr(f"{self._slot('id')}{' + lane' if self.lanes > 1 else ''} AS slot")

    def _array(self, units: DataFrame) -> DataFrame:
        """One row, with all the words in order."""
        blanks = units.sparkSession.range(0, self.words, BLOCK_WORDS, 1)
        bits = _bits(self._slots(units)).union(blanks.selectExpr("CAST(id AS INT) AS word", "0L AS bits"))
        # No word is null, which saves a read for each row.
        each = (f"coalesce(bit_or(if(word % {BLOCK_WORDS} = {k}, bits, 0L)), 0L)" for k in range(BLOCK_WORDS))
        placed = bits.selectExpr("*", f"word DIV {BLOCK_WORDS} AS block")
        blocks = aggregate(placed, ["block"], [f"array({', '.join(each)}) AS words"])
        return blocks.selectExpr(f"flatten(sort_array(collect_list(struct(block, words))).words) AS {_WORDS}")

    def _slot(self, unit: str) -> str:
        """An id outside the range takes the spare bit after it."""
        if self.ids is None:
            return f"CAST(xxhash64({unit}) & {64 * self.words - self.lanes}L AS INT)"
        first, last = f"({self.ids[0]}L)", f"({self.ids[-1]}L)"
        index = f"if({unit} >= {first} AND {unit} <= {last}, CAST({unit} - {first} AS INT), {len(self.ids)})"
        return f"({index} * {self.lanes})" if self.lanes > 1 else index


def for_each_end(rows: DataFrame) -> DataFrame:
    """Each row twice, with IS_SOURCE and without."""
    return rows.select("*", F.explode(F.array(F.lit(True), F.lit(False))).alias(IS_SOURCE))


def _bits(slots: DataFrame) -> DataFrame:
    return slots.selectExpr("shiftright(slot, 6) AS word", "shiftleft(1L, slot & 63) AS bits")
