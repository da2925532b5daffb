"""Ruling most unenrolled ids out ahead of the lookup, with one bit for each.

Where ids lie close together each has a bit of its own. Otherwise its hash picks one, which is set if any enrolled id
has it. Either way an enrolled id always passes.

For several experiments at once an id has a few bits side by side, its lanes, and a row passes if its ends share one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.engines.engine import Engine
from dyadspark.engines.keep import computed_once
from dyadspark.spark.sql import aggregate

# With these numbers of hashed bits for each enrolled unit, 39% and 12% of the other ids pass.
LEAST_BITS_PER_UNIT, WANTED_BITS_PER_UNIT = 2, 8
# One task gathers the array.
MOST_WORDS, MOST_SHARED_WORDS = 2**22, 2**24
# It sorts them in blocks of this many.
BLOCK_WORDS = 16
ID_COLUMNS = ("source", "target")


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

    def sift(self, events: DataFrame, units: DataFrame, exempt: str) -> DataFrame:
        """Keeps the rows whose ends may both be enrolled, and all that meet the condition `exempt`.

        With several lanes it adds `lanes`, with a bit for each one that a row's ends share.
        """
        by_array = Engine.of(events.sparkSession).broadcasts_arrays
        return (self._sift_by_array if by_array else self._sift_by_joins)(events, units, exempt)

    def _sift_by_array(self, events: DataFrame, units: DataFrame, exempt: str) -> DataFrame:
        """The array is the one row of a broadcast, so an executor holds it once. As a subquery, the optimizer would
        copy it into every task, once for each filter that it pushes down.
        """
        slotted = events.selectExpr("*", *(f"{self._slot(end)} AS {end}_slot" for end in ID_COLUMNS))
        if self.lanes > 1:
            shared = _shared_bits("sieve", ID_COLUMNS, lanes=self._all_lanes)
            passing = slotted.join(F.broadcast(self._arrays(units)), F.expr(f"{exempt} OR {shared} != 0L"), how="inner")
            return passing.selectExpr(*events.columns, f"{shared} AS lanes")
        tests = [_shared_bits("sieve", [end]) for end in ID_COLUMNS]
        passes = F.expr(f"{exempt} OR ({' AND '.join(f'{test} = 1L' for test in tests)})")
        return slotted.join(F.broadcast(self._arrays(units)), passes, how="left_semi").select(*events.columns)

    def _sift_by_joins(self, events: DataFrame, units: DataFrame, exempt: str) -> DataFrame:
        """For an engine that works on batches. An exempt row seeks a bit past the last word, which is always set."""
        one_row, spare = units.sparkSession.range(1), 64 * self.words
        slots = self._slots(units).union(one_row.selectExpr(f"{spare} AS slot"))
        # Sail takes no hint, and would shuffle every row to meet these words, unless it expects one row of them.
        words = one_row.join(
            computed_once(aggregate(_bits(slots), ["word"], ["bit_or(bits) AS words"])),
            F.expr("id = if(words = 0L, 1L, 0L)"),
            how="inner",
        )
        columns, lanes = events.columns, self._all_lanes
        for end in ID_COLUMNS:
            slotted = events.selectExpr("*", f"if({exempt}, {spare}, {self._slot(end)}) AS slot")
            shared = f"shiftright(words, slot & 63) & {lanes}"
            events = words.join(slotted, F.expr(f"word = shiftright(slot, 6) AND ({shared}) != 0L"), how="inner")
            events = events.selectExpr(*columns, *[f"{shared} AS lanes"] * (self.lanes > 1))
            lanes = "lanes" if self.lanes > 1 else lanes
        return events

    @property
    def _all_lanes(self) -> str:
        return f"({2**self.lanes - 1 if self.lanes < 64 else -1}L)"

    def _slots(self, units: DataFrame) -> DataFrame:
        return units.selectExpr(f"{self._slot('id')}{' + lane' * (self.lanes > 1)} AS slot")

    def _arrays(self, units: DataFrame) -> DataFrame:
        """One row, with all the words in order."""
        blanks = units.sparkSession.range(0, self.words, BLOCK_WORDS, 1)
        bits = _bits(self._slots(units)).union(blanks.selectExpr("CAST(id AS INT) AS word", "0L AS bits"))
        # No word is null, which saves a read for each row.
        each = (f"coalesce(bit_or(if(word % {BLOCK_WORDS} = {k}, bits, 0L)), 0L)" for k in range(BLOCK_WORDS))
        placed = bits.selectExpr("*", f"word DIV {BLOCK_WORDS} AS block")
        blocks = aggregate(placed, ["block"], [f"array({', '.join(each)}) AS words"])
        return blocks.selectExpr("flatten(sort_array(collect_list(struct(block, words))).words) AS sieve")

    def _slot(self, unit: str) -> str:
        """An id outside the range takes the spare bit after it."""
        if self.ids is None:
            return f"CAST(xxhash64({unit}) & {64 * self.words - self.lanes}L AS INT)"
        first, last = f"({self.ids[0]}L)", f"({self.ids[-1]}L)"
        index = f"if({unit} >= {first} AND {unit} <= {last}, CAST({unit} - {first} AS INT), {len(self.ids)})"
        return f"({index} * {self.lanes})" if self.lanes > 1 else index


def _bits(slots: DataFrame) -> DataFrame:
    return slots.selectExpr("shiftright(slot, 6) AS word", "shiftleft(1L, slot & 63) AS bits")


def _shared_bits(array: str, ends: Sequence[str], lanes: str = "1L") -> str:
    bits = (f"shiftright({array}[shiftright({end}_slot, 6)], {end}_slot & 63)" for end in ends)
    return f"({' & '.join(bits)} & {lanes})"
