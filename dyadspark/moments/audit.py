"""What the rows of enrolled users show about the data itself, whoever their partners are. It has no ids."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dyadspark.moments.sums import Floats
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.diagnostics import WhyAudience

# Senders are hashed into so many groups, which then stand in for independent users.
BUCKETS = 64
# How many times a day may have been loaded. With dates alone, like rows are common, so only the first is sought.
COPIES = (2, 3)
MOST_OUTSIDE = 0.02  # of the enrolled users' rows, where leaving them out is harmless
MOST_EXCESS = 3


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
class Outside:
    """The window's rows of enrolled users whose partner is not listed at all, whatever the clocks."""

    rows: int
    share: float  # of those users' rows
    listed_share: float  # of the eligible users, by the traffic
    excess: float  # in standard errors, of the control's outside rows over what that share explains
    before_since: float = 0  # the share of the users' rows from before their own `since`
    pulled_in: RatioSums | None = None  # of their rows to users not yet exposed, those just before an exposure

    @property
    def ineligible_share(self) -> float:
        """Of the users' rows, those whose partner a launch would not reach."""
        return 1 - (1 - self.share) / self.listed_share

    def why_audience(self, analysis: Analysis) -> WhyAudience | None:
        """None where the enrolled users may be a random sample of all."""
        if not (analysis.traffic and self.rows):
            return None
        if analysis.is_exposure_log:
            return "exposure_log"
        return "all_enrolled" if analysis.traffic == 1 else "more_than_traffic" if self.excess > MOST_EXCESS else None


@dataclass(frozen=True)
class Audit:
    activity: Activity | None = None
    losses: Sequence[Loss] = ()
    before_exposure: RatioSums | None = None  # a user's rows before their own exposure, over the users
    outside: Outside | None = None  # None where no row has a user who is not enrolled
