"""What the rows of enrolled users show about the data itself, whoever their partners are. It has no ids."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dyadspark.moments.sums import Floats

# Senders are hashed into so many groups, which then stand in for independent users.
BUCKETS = 64
# How many times a day may have been loaded. With dates alone, like rows are common, so only the first is sought.
COPIES = (2, 3)


@dataclass(frozen=True)
class Activity:
    """The window's rows that enrolled users sent, before any clock or span. Each array is by day and arm."""

    days: Sequence[int]  # their starts. With no window, all rows are of one day
    rows: Floats  # by bucket too
    on_clock: Floats  # the same, from their sender's own clock on
    inside: Floats  # to a user of the same arm
    inside_clusters: Floats
    # By the tallies that decide: the rows that add to it (by bucket too), and those that have any value.
    picked: Mapping[str, Floats]
    valued: Mapping[str, Floats]
    # Of a sample: its distinct rows, and by each of COPIES those whose number of copies it divides.
    distinct: Floats
    repeated: Mapping[int, Floats]
    # By those tallies, and under None for all rows: the share that go to an event's further recipients.
    fanned_out: Mapping[str | None, float]


@dataclass(frozen=True)
class RatioSums:
    """For the ratio of two totals of each node, x and y, with w = 1/π. Each array is by arm."""

    x: Floats  # Σ w x
    y: Floats
    xx: Floats  # Σ (w x)²
    xy: Floats
    yy: Floats
    weight: Floats  # the mean w


@dataclass(frozen=True)
class Loss:
    """One way in which rows or their values go missing, as a share of the rows that users sent and received."""

    code: str
    metric: str | None  # None where whole rows are lost
    what: str  # for a message
    rows: int
    sides: Mapping[str, RatioSums]


@dataclass(frozen=True)
class Audit:
    activity: Activity | None = None
    losses: Sequence[Loss] = ()
    before_exposure: RatioSums | None = None  # a user's rows before their own exposure, over the users
