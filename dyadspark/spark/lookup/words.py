"""Tables of 64-bit words, each of which holds a few bits for many neighbouring ids."""

from __future__ import annotations

from pyspark.sql import DataFrame

from dyadspark.spark.sql import aggregate

# In blocks of this many, words take a fifth of the room in a hash table. It then mostly fits the CPU's cache.
BLOCK_WORDS = 16


def merge_words(bits: DataFrame, width: int = 1) -> DataFrame:
    """From `word` and `bits` to one row for each `block`. Its `words` are an array, or at a width of 1 the one word."""
    merged = "bit_or(bits)"
    if width > 1:
        each = (f"coalesce(bit_or(if({_place('word', width)} = {k}, bits, 0L)), 0L)" for k in range(width))
        merged = f"array({', '.join(each)})"  # never null: one read less
    return aggregate(bits.selectExpr("*", f"{block_of('word', width)} AS block"), ["block"], [f"{merged} AS words"])


def block_of(word: str, width: int) -> str:
    return f"shiftright({word}, {width.bit_length() - 1})" if width > 1 else word


def word_in(words: str, word: str, width: int) -> str:
    # Spark 3.5 would index a null array.
    return f"if({words} IS NULL, 0L, {words}[{_place(word, width)}])" if width > 1 else words


def _place(word: str, width: int) -> str:
    return f"CAST({word} & {width - 1} AS INT)"
