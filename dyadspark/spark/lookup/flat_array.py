"""Tables of 64-bit words, each of which holds a few bits for many units."""

from __future__ import annotations

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from dyadspark.spark.sql import aggregate

# One task gathers a flat array, and every task gets a copy.
MOST_FLAT_WORDS = 2**22


def merge_words(codes: DataFrame) -> DataFrame:
    """From `word` and `codes` for each unit to the same for each word."""
    return aggregate(codes, ["word"], ["bit_or(codes) AS codes"])


class FlatWords:
    """Every word of a span in one array. A join's hash table is five times the size, and so misses the CPU's cache."""

    def __init__(self, codes: DataFrame, span: range) -> None:
        self._span = span
        blanks = codes.sparkSession.range(span.start, span.stop).selectExpr("id AS word", "0L AS codes")
        words = merge_words(codes.where(self._holds("word")).unionByName(blanks))
        self._array = words.selectExpr("sort_array(collect_list(struct(word, codes))).codes").scalar()

    def at(self, word: str) -> Column:
        """Null outside the span."""
        return F.get(self._array, F.expr(f"if({self._holds(word)}, CAST({word} - ({self._span.start}L) AS INT), -1)"))

    def _holds(self, word: str) -> str:
        return f"{word} >= {self._span.start}L AND {word} <= {self._span[-1]}L"
