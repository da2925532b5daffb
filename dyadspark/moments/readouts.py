"""What a producer gives for an analysis' `Needs`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dyadspark.moments.rollout import RolloutSums
from dyadspark.moments.sums import Moments


@dataclass(frozen=True)
class ReadoutSums:
    segments: Mapping[str | None, Moments]  # the whole is under None
    periods: Sequence[Moments] = ()
    rollout: RolloutSums | None = None

    @property
    def whole(self) -> Moments:
        return self.segments[None]
