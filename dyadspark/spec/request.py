"""What an analysis asks of a producer of Moments."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from dyadspark.spec.layout import Layout
from dyadspark.spec.options import SegmentEnd


@dataclass(frozen=True)
class Request:
    """Which optional sums a producer of Moments must supply."""

    layout: Layout
    planned: bool = True
    counted: bool = False
    null: bool = False
    triads: bool = True  # and fourth powers. Only the paper's variances and the diagnostics take them
    comparators: bool = False
    self_loops: bool = False
    roles: bool = False
    beyond_pair: bool = False
    segments: bool = False  # mixed pairs too decide which of them exist
    segments_by: Sequence[SegmentEnd] = ("source",)
    within: int | None = None  # in microseconds, how long a pair's rows count
    founders_only: bool = False  # the covariates take only the users who were there when their cluster entered
    keeps_mixed: bool = False  # as another batch of the same scan needs them
    has_clocks: bool = False  # a pair's rows count from a time of its own
    replies_by_user: bool = False  # a pair that counts both ways is in both its ends' segments by user
    lead_is_counted: bool = False  # the weights of the one read-out that percentiles and tests of segments take
    # With these, the layout's one tally is summed by value, and the Moments have these percentiles of it alone.
    percentiles: Mapping[str, float] = field(default_factory=dict)

    def for_lead(self, layout: Layout) -> Request:
        """What that one read-out needs of other columns."""
        counted, null = self.lead_is_counted, self.null or self.segments
        return Request(
            layout, not counted, counted, null, triads=False, self_loops=self.self_loops, lead_is_counted=counted
        )

    def by_value(self) -> list[Request]:
        """One for each expression that has percentiles."""
        return [
            replace(
                self.for_lead(Layout({(name := next(iter(shares))): self.layout.metrics[name]})),
                segments=self.segments,
                segments_by=self.segments_by,
                within=self.within,
                has_clocks=self.has_clocks,
                percentiles=shares,
            )
            for shares in self.layout.percentiles
        ]

    @property
    def directed_columns(self) -> int:
        """How many of the layout's columns are also needed by direction."""
        return self.layout.core.width if self.roles else len(self.layout.tallies) if self.comparators else 0

    @property
    def mixed_pairs(self) -> bool:
        reasons = (self.null, self.comparators, self.roles, self.beyond_pair, self.segments, self.has_clocks)
        return any(reasons) or self.keeps_mixed or self.layout.has_caps


@dataclass(frozen=True)
class Needs:
    """All that the read-outs of one table ask for."""

    pairs: Request  # of the whole and each segment
    by_period: Request | None = None
    in_rollout: Request | None = None
    audience: bool = False  # the totals with partners outside, if the data or the job calls for them
