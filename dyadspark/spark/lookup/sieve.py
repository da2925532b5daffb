"""Ruling most unenrolled ids out before a shuffle, with a bit table small enough to go to every task.

An id's hash picks its bit, which is set if any enrolled id has it. So an enrolled id always passes.
"""

from __future__ import annotations

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.spark.lookup.flat_array import MOST_FLAT_WORDS, FlatWords

# With these numbers of bits for each enrolled unit, 39% and 6% of the other ids pass.
LEAST_BITS_PER_UNIT, MOST_BITS_PER_UNIT = 2, 16


def sieve_words(units: int, most_words: float) -> int:
    """The table's size, or 0 where one that fits would let too much through."""
    words = int(min(units * MOST_BITS_PER_UNIT / 64 + 1, most_words, MOST_FLAT_WORDS))
    return words if 64 * words >= units * LEAST_BITS_PER_UNIT else 0


def sift(rows: DataFrame, units: DataFrame, words: int) -> DataFrame:
    """Adds `passes`: whether `source` and `target` may both be among the units."""
    codes = units.selectExpr(f"{_word('id', words)} AS word", f"{_bit('id')} AS codes")
    table = FlatWords(codes, range(words))
    source, target = (table.at(_word(end, words)).bitwiseAND(F.expr(_bit(end))) != 0 for end in ("source", "target"))
    return rows.withColumn("passes", source & target)


def _word(unit: str, words: int) -> str:
    return f"pmod(shiftright(xxhash64({unit}), 6), {words}L)"


def _bit(unit: str) -> str:
    return f"shiftleft(1L, CAST(xxhash64({unit}) & 63 AS INT))"
