"""What a user may say about the plan."""

from __future__ import annotations

from dataclasses import dataclass

from dyadspark.errors import InputError, suggest

LOOKUPS = ("auto", "packed", "broadcast", "shuffle")


@dataclass(frozen=True, kw_only=True)
class Strategy:
    """Overrides for the Spark plan. They change its cost and never its result.

    Args:
        lookup: How a row finds its ends' variants: `packed`, `broadcast`, `shuffle` or `auto`.
        precombine: Whether to drop unenrolled rows first and count them apart, which pays when few are enrolled.
    """

    lookup: str = "auto"
    precombine: bool | None = None

    def __post_init__(self) -> None:
        if self.lookup not in LOOKUPS:
            raise InputError(f"strategy.lookup is {self.lookup!r}. {suggest(self.lookup, LOOKUPS)}")
