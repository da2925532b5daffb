"""Which two arms a row compares."""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple


class Comparison(NamedTuple):
    """Each arm by its number among the variants."""

    control: int
    treatment: int


def against_control(arms: int) -> list[Comparison]:
    """Each treatment against the design's control, which is arm 0."""
    return [Comparison(0, treatment) for treatment in range(1, arms)]


def between_treatments(arms: int) -> list[Comparison]:
    """Each two treatments, with the earlier one as the control."""
    return [Comparison(*both) for both in combinations(range(1, arms), 2)]
