"""The traffic by date."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

from dyadspark.errors import InputError, fault
from dyadspark.spec.window import Window, check_bound, settle


class Step(NamedTuple):
    start: int  # in microseconds
    traffic: float


def steps_of(traffic: Mapping[Any, float], time_unit: str, zone: str | None) -> list[Step]:
    """In order of time."""
    for day in traffic:
        check_bound("design.traffic", day)
    steps = sorted(Step(settle(Window(day), time_unit, zone).start or 0, share) for day, share in traffic.items())
    if any(later.traffic < earlier.traffic or later.start == earlier.start for earlier, later in pairwise(steps)):
        raise InputError(
            fault(
                "design.traffic",
                " falls, or has one time twice. Users who were taken out still had the treatment, so end the window "
                "where the traffic was lowered.",
            )
        )
    return steps
