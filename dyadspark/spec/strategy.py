"""What a user may say about the plan."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from dyadspark.errors import InputError, check_choice, fault

Lookup = Literal["auto", "packed", "broadcast", "shuffle"]


@dataclass(frozen=True, kw_only=True)
class Strategy:
    """Overrides for the Spark plan. They change its cost and never its result.

    Args:
        lookup: How a row finds its ends' variants: `packed`, `broadcast`, `shuffle` or `auto`.
        filter_first: Whether to drop unenrolled rows first and count them apart, which pays when few are enrolled.
        precombine: An older name for `filter_first`.
    """

    lookup: Lookup = "auto"
    filter_first: bool | None = None
    precombine: bool | None = None

    def __post_init__(self) -> None:
        check_choice("strategy.lookup", self.lookup, Lookup)
        if None not in (self.filter_first, self.precombine):
            raise InputError(
                fault("strategy", ": precombine is an older name for filter_first. Give filter_first alone.")
            )

    @property
    def filters_first(self) -> bool | None:
        """Under either name. None leaves it to the plan."""
        return self.precombine if self.filter_first is None else self.filter_first
