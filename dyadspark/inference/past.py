"""What a run knows of the earlier ones."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from dyadspark.spec.diagnostics import Stop
from dyadspark.spec.results import ResultData
from dyadspark.spec.warnings import Notice


@dataclass(frozen=True)
class Past:
    earlier: ResultData | None = None  # the run whose counts tell if rows have come late
    stops: Mapping[str, Stop] = field(default_factory=dict)  # by treatment
    still_stops: Callable[[str, Stop], bool] = lambda treatment, stop: True  # costly, so asked only where it matters
    redefined: Sequence[Notice] = ()


NO_PAST = Past()
