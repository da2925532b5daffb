"""What a user may say about the plan."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from dyadspark.errors import check_choice

Lookup = Literal["auto", "broadcast", "shuffle"]


@dataclass(frozen=True, kw_only=True)
class Strategy:
    """Overrides for the Spark plan. They change its cost and never its result.

    Args:
        lookup: How a row finds its ends' variants: `broadcast`, `shuffle` or `auto`.
        filter_first: Whether to drop unenrolled rows first and count them apart, which pays when few are enrolled.
    """

    lookup: Lookup = "auto"
    filter_first: bool | None = None

    def __post_init__(self) -> None:
        check_choice("strategy.lookup", self.lookup, Lookup)
