"""What a planner is asked for, checked before any data is read."""

from __future__ import annotations

import math
from collections.abc import Sequence

from dyadspark.errors import InputError, Problems
from dyadspark.spec.design import is_between

DEFAULT_TRAFFIC = (0.01, 0.05, 0.1, 0.5, 1.0)


def parse_shares(text: str) -> list[float]:
    try:
        return [float(share) for share in text.split(",")]
    except ValueError:
        raise InputError(f"--traffic is {text!r}; give shares with commas between them: 0.05,0.1,0.5.") from None


def check_targets(traffic: Sequence[float] | None, mde: float | None, power: float) -> None:
    if traffic is not None and (isinstance(traffic, str | float | int) or not len(traffic)):
        raise InputError(f"traffic is {traffic!r}; give a list of shares, such as [0.1, 0.5].")
    problems = Problems()
    for share in () if traffic is None else traffic:
        problems.require(share == 1 or is_between(share, 0, 1), f"traffic has {share!r}; give shares above 0, up to 1.")
    problems.require(mde is None or is_between(mde, 0, math.inf), f"mde is {mde!r}; give a fraction above 0.")
    problems.require(power == 0.5 or is_between(power, 0.5, 1), f"power is {power!r}; give 0.5 or more, below 1.")
    problems.raise_any()
