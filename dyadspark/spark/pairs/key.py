"""Both ends and the kind in one long, where the ids leave room. Shuffles and hash tables then carry less."""

from __future__ import annotations

from dataclasses import dataclass

from dyadspark.moments.counts import DROPS
from dyadspark.spark.units.enrol import EnrolledUnits


@dataclass(frozen=True)
class PairKey:
    first_id: int
    id_bits: int
    kind_bits: int

    @classmethod
    def fitting(cls, enrolled: EnrolledUnits, least_span: int) -> PairKey | None:
        if (ids := enrolled.exact_ids) is None:
            return None
        key = cls(ids[0], max(len(ids) - 1, least_span).bit_length(), (enrolled.cells**2 + len(DROPS)).bit_length())
        return key if 2 * key.id_bits + key.kind_bits <= 63 else None

    @property
    def packed(self) -> str:
        """A dropped row has no ids, but at most a small number in `lo`."""
        ends = f"shiftleft(lo - ({self.first_id}L), {self.id_bits}) + (hi - ({self.first_id}L))"
        return f"shiftleft(if(kind < 0, coalesce(lo, 0L), {ends}), {self.kind_bits}) + (kind + {len(DROPS)})"

    @property
    def unpacked(self) -> list[str]:
        return [
            f"shiftright(pair, {self.kind_bits + self.id_bits}) + ({self.first_id}L) AS lo",
            f"(shiftright(pair, {self.kind_bits}) & {2**self.id_bits - 1}L) + ({self.first_id}L) AS hi",
            f"CAST(pair & {2**self.kind_bits - 1}L AS INT) - {len(DROPS)} AS kind",
        ]
