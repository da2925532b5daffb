"""Finding the cell of each end of a row or pair."""

from __future__ import annotations

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.spark.enrolment import Enrolment
from dyadspark.spark.strategy import bits_per_unit
from dyadspark.spark.sums import aggregate

ENDS = ("lo", "hi")


def attach_cells(frame: DataFrame, enrolment: Enrolment, lookup: str) -> DataFrame:
    """Adds `lo_cell` and `hi_cell`, −1 where the end is not enrolled, and each end's attributes."""
    for end in ENDS:
        frame = _packed(frame, enrolment, end) if lookup == "packed" else _joined(frame, enrolment, end, lookup)
    return frame


def _joined(frame: DataFrame, enrolment: Enrolment, end: str, lookup: str) -> DataFrame:
    renamed = [f"{name} AS {end}_{name}" for name in enrolment.attributes]
    units = enrolment.units.selectExpr(f"id AS {end}_id", f"cell AS {end}_found", *renamed)
    # A sort-merge join spills, so it needs neither the units nor a hub's rows to fit in memory.
    units = F.broadcast(units) if lookup == "broadcast" else units.hint("merge")
    joined = frame.join(units, F.expr(f"{end} = {end}_id"), how="left")
    return joined.selectExpr("*", f"coalesce({end}_found, -1) AS {end}_cell").drop(f"{end}_id", f"{end}_found")


def _packed(frame: DataFrame, enrolment: Enrolment, end: str) -> DataFrame:
    """Neighbouring ids share one 64-bit word, which makes the table small enough for the CPU's cache."""
    bits = bits_per_unit(enrolment.cells)
    per_word = 64 // bits

    def word(unit: str) -> str:
        return f"shiftright({unit}, {per_word.bit_length() - 1})"

    def offset(unit: str) -> str:
        return f"CAST(({unit} & {per_word - 1}) * {bits} AS INT)"

    codes = enrolment.units.selectExpr(
        f"{word('id')} AS word", f"shiftleft(CAST(cell + 1 AS BIGINT), {offset('id')}) AS code"
    )
    words = aggregate(codes, ["word"], ["bit_or(code) AS codes"]).toDF(f"{end}_word", f"{end}_codes")
    joined = frame.join(F.broadcast(words), F.expr(f"{word(end)} = {end}_word"), how="left")
    code = f"shiftright({end}_codes, {offset(end)}) & {2**bits - 1}L"
    cell = f"CAST(coalesce({code}, 0L) AS INT) - 1 AS {end}_cell"
    return joined.selectExpr("*", cell).drop(f"{end}_word", f"{end}_codes")
