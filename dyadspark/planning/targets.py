"""What a planner is asked for, checked before any data is read."""

from __future__ import annotations

import math
from collections.abc import Sequence

from dyadspark.errors import InputError, Problems
from dyadspark.spec.design import is_between

DEFAULT_TRAFFIC = (0.01, 0.05, 0.1, 0.5, 1.0)
MOST_LENGTHS = 30


def parse_numbers(text: str | None, flag: str, example: str) -> list[float] | None:
    try:
        return None if text is None else [float(number) for number in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} is {text!r}; give numbers with commas between them: {example}.") from None


def check_targets(
    traffic: Sequence[float] | None, mde: float | None, power: float, days: Sequence[float] | None = None
) -> None:
    if traffic is not None and (isinstance(traffic, str | float | int) or not len(traffic)):
        raise InputError(f"traffic is {traffic!r}; give a list of shares, such as [0.1, 0.5].")
    problems = Problems()
    if days is not None:
        is_list = not isinstance(days, str | float | int) and 0 < len(days) <= MOST_LENGTHS
        problems.require(
            is_list and all(is_between(count, 0, 10_000) and count == int(count) for count in days),
            f"days is {days!r}; give a list of up to {MOST_LENGTHS} whole numbers, such as [7, 14, 28].",
        )
    for share in () if traffic is None else traffic:
        problems.require(share == 1 or is_between(share, 0, 1), f"traffic has {share!r}; give shares above 0, up to 1.")
    problems.require(mde is None or is_between(mde, 0, math.inf), f"mde is {mde!r}; give a fraction above 0.")
    problems.require(power == 0.5 or is_between(power, 0.5, 1), f"power is {power!r}; give 0.5 or more, below 1.")
    problems.raise_any()
