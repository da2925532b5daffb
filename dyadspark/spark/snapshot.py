"""Noticing an input that changed between two of a run's passes over it."""

from __future__ import annotations

from dataclasses import dataclass

from dyadspark.errors import InputChanged
from dyadspark.inputs.input import Given
from dyadspark.spark.units.enrol import EnrolledUnits


@dataclass(frozen=True)
class Snapshot:
    """Files are listed once, and a table format's version is pinned. This covers what that leaves open."""

    given: Given
    enrolled: EnrolledUnits
    checksum: tuple[int, int] | None  # of the units, where their reader cannot tell a change

    @classmethod
    def of(cls, given: Given, enrolled: EnrolledUnits) -> Snapshot:
        return cls(given, enrolled, None if given["assignments"].changed else _checksum(enrolled))

    def verify(self) -> None:
        for name, each in self.given.items():
            if each.changed and (file := each.changed()):
                raise changed_during_run(name, f"{file} was written")
        if self.checksum and (self.checksum[0] != self.enrolled.count or self.checksum != _checksum(self.enrolled)):
            raise changed_during_run("assignments", "two passes found different users or variants")


def _checksum(enrolled: EnrolledUnits) -> tuple[int, int]:
    columns = ", ".join(["id", "cell", *enrolled.attributes, *enrolled.times])
    ((count, total),) = enrolled.units.selectExpr("count(1)", f"bit_xor(xxhash64({columns}))").collect()
    return count, total


def changed_during_run(name: str, how: str) -> InputChanged:
    return InputChanged(
        f"the {name} changed during the run: {how}. Run it when they are not being written, or on a snapshot, "
        "and use no unseeded rand() or limit."
    )
