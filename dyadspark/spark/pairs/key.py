"""A pair's key in as few columns as will hold it. Shuffles and hash tables then carry less."""

from __future__ import annotations

from dataclasses import dataclass

from pyspark.sql import DataFrame

from dyadspark.moments.counts import Dropped
from dyadspark.spark.sql import project

# Dropped rows go through the shuffle under the number of their task, so that no one task gets those of many.
DROPPED_KEYS = 2**20
_REASONS = len(Dropped) + 1


@dataclass(frozen=True)
class PairKey:
    """`dropped`, `lo_cell` and `hi_cell` become one number. With `ids`, a range that fits, both ends join it."""

    cells: int
    ids: range | None = None

    @property
    def fits(self) -> bool:
        return self.ids is not None and 2 * self._id_bits + self._cell_bits <= 63

    @property
    def columns(self) -> list[str]:
        return ["pair_key"] if self.ids else ["lo", "hi", "pair_key"]

    def pack(self, rows: DataFrame) -> DataFrame:
        key = f"if(dropped > 0, dropped, lo_cell * {self.cells} + hi_cell + {_REASONS})"
        if self.ids:
            first = f"({self.ids[0]}L)"
            ends = f"shiftleft(lo - {first}, {self._id_bits}) + (hi - {first})"
            # A dropped row has no ids, but at most a small number in `lo`.
            key = f"shiftleft(if(dropped > 0, coalesce(lo, 0L), {ends}), {self._cell_bits}) + {key}"
        return project(rows, ["*"], {"pair_key": key})

    def unpack(self, pairs: DataFrame) -> DataFrame:
        low = f"CAST(pair_key & {2**self._cell_bits - 1}L AS INT)"
        columns = [
            f"if({low} < {_REASONS}, {low}, 0) AS dropped",
            f"CAST(({low} - {_REASONS}) DIV {self.cells} AS INT) AS lo_cell",
            f"({low} - {_REASONS}) % {self.cells} AS hi_cell",
        ]
        if self.ids:
            first = f"({self.ids[0]}L)"
            columns.append(f"shiftright(pair_key, {self._cell_bits + self._id_bits}) + {first} AS lo")
            columns.append(f"(shiftright(pair_key, {self._cell_bits}) & {2**self._id_bits - 1}L) + {first} AS hi")
        return pairs.selectExpr("*", *columns).drop("pair_key")

    @property
    def _id_bits(self) -> int:
        return max(len(self.ids or ()) - 1, DROPPED_KEYS - 1).bit_length()

    @property
    def _cell_bits(self) -> int:
        return (self.cells**2 + _REASONS).bit_length()
