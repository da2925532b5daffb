"""An analysis in time: its windows, looks and periods, settled to instants."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from functools import cached_property

from typing_extensions import Self

from dyadspark.errors import InputError, concerning, fault
from dyadspark.python_names import either
from dyadspark.spec.diagnostics import LookFindings
from dyadspark.spec.monitor import Look, Monitor, plan_looks
from dyadspark.spec.options import (
    Assignments,
    ReadoutOptions,
    TimeUnit,
)
from dyadspark.spec.window import (
    DAY,
    EPOCH,
    Bound,
    Span,
    Window,
    as_duration,
    read_clock,
    settle,
    settle_bounds,
    zone_of,
)

MAX_PERIODS = 100
OPEN_ENDED_ALPHA = 0.001


@dataclass(frozen=True, kw_only=True)
class Timing(ABC):
    assignments: Assignments
    readout: ReadoutOptions = field(default_factory=ReadoutOptions)
    window: Window | None = None
    pre_window: Window | None = None
    monitor: Monitor | None = None
    as_of: date | None = None  # no look that ends on a later day is complete
    end_moves: bool = False  # the window ends with the run's date
    may_wait: bool = False  # for its first look, beside a table whose rows come sooner
    # The clock is read once, so that all of a run's tables and steps have the same look.
    now: datetime = field(default_factory=read_clock, compare=False)

    @property
    @abstractmethod
    def epoch_unit(self) -> TimeUnit: ...

    @property
    @abstractmethod
    def late(self) -> int: ...

    @property
    @abstractmethod
    def least_late(self) -> int: ...
    @cached_property
    def looks(self) -> list[Look]:
        """All that the monitor plans."""
        if self.monitor is None:
            return []
        if self.window is None or self.window.start is None:
            raise InputError(fault("monitor", " needs a window with a start, from which the looks are counted."))
        start, until = (self._instant(bound) for bound in (self.window.start, self.monitor.until))
        if until <= start:
            raise InputError(
                fault(
                    "monitor.until",
                    f" ({self.monitor.until}) must come after the window's start ({self.window.start}).",
                )
            )
        if self.monitor.ship_from is not None and self._instant(self.monitor.ship_from) > until:
            raise InputError(
                fault(
                    "monitor.ship_from", f" ({self.monitor.ship_from}) is after the last look, so nothing could ship."
                )
            )
        with concerning("monitor"):
            return plan_looks(Span(start, until, zone_of(self.window.timezone)), self.monitor.step, self.readout.alpha)

    @cached_property
    def look(self) -> Look | None:
        """The latest that is complete for any table. One that `is_waiting` has the first."""
        if self.is_waiting and not self.may_wait:
            reason = min(self._limits, key=self._limits.__getitem__)
            advice = f"Run the job then{either(', or give a later --date', '')}."
            first = f"{self.looks[0].end}{' plus late' if self.least_late else ''}"
            raise InputError(fault("monitor", f": the first look is at {first}, and {reason}. {advice}"))
        return (self._completed or self.looks[:1])[-1] if self.looks else None

    @property
    def is_waiting(self) -> bool:
        return bool(self.looks) and not self._completed

    @cached_property
    def _completed(self) -> list[Look]:
        return [look for look in self.looks if (look.span.end or 0) <= min(self._limits.values())]

    @cached_property
    def _limits(self) -> dict[str, int]:
        """What a look must end by: the clock, the window's end and the run's date."""
        assert self.window is not None
        limits = {"it is not yet that time": self._clock - self.least_late}
        if self.window.end is not None:
            limits[f"the window ends before that ({self.window.end})"] = self._instant(self.window.end)
        if self.as_of:
            limits[f"the run's date is before that ({self.as_of})"] = (
                self._instant(self.as_of + DAY) - 1 - self.least_late
            )
        return limits

    def describe_look(self) -> LookFindings | None:
        if not (self.look and self.monitor):
            return None
        span, last = self.look.span, self.looks[-1].span
        assert span.end is not None and last.end is not None
        described: LookFindings = {
            "look": self.look.number,
            "looks": self.look.count,
            "look_alpha": self.look.alpha,
            "end": self.look.end,
            "days_left": (last.end - span.end) / 86_400e6,
        }
        if self.monitor.ship_from is not None and span.end < (ship_from := self._instant(self.monitor.ship_from)):
            described["no_ship_before"] = span.text(ship_from)
        return described

    @cached_property
    def periods(self) -> list[int]:
        """The bounds of the timeline's periods."""
        return self.cut_into_periods(self.span("window"))

    def cut_into_periods(self, window: Span | None) -> list[int]:
        if self.readout.timeline is None:
            return []
        step = as_duration(self.readout.timeline, "analysis.timeline")
        if window is None or window.start is None or window.end is None:
            raise InputError(fault("analysis.timeline", " needs a window with a start, and an end or a monitor."))
        with concerning("analysis.timeline"):
            return window.cut(step, MAX_PERIODS, "periods")

    @property
    def within(self) -> int | None:
        """In microseconds."""
        within = self.assignments.within
        return None if within is None else as_duration(within, "assignments.within") // timedelta(microseconds=1)

    @property
    def level(self) -> float:
        """The α of this run's intervals."""
        return self.look.alpha if self.look else self.readout.alpha

    @property
    def has_no_last_look(self) -> bool:
        """With no monitor, a window that is not over, or that grows with each run, may be read any number of times."""
        window = None if self.monitor else self.settled("window")
        if window is None or window.start is None:
            return False
        return self.end_moves or window.end is None or window.end + self.late > self._clock

    @property
    def is_running(self) -> bool:
        """Whether a later run will see more."""
        return self.has_no_last_look or self.is_waiting or self.look not in (None, *self.looks[-1:])

    @property
    def deciding_alpha(self) -> float:
        return min(self.level, OPEN_ENDED_ALPHA) if self.has_no_last_look else self.level

    def span(self, name: str) -> Span | None:
        """`window` or `pre_window`, settled. A monitored window ends at its look."""
        if name == "window" and self.look:
            return self.look.span
        return self.settled(name)

    @property
    def spans(self) -> list[Span]:
        """The window and the pre-period, as far as they are given."""
        return [span for name in ("window", "pre_window") if (span := self.span(name))]

    @property
    def window_so_far(self) -> Span:
        """It ends by the clock, at the latest."""
        window, now = self.span("window") or Span(None, None, zone_of(None)), self._clock
        return replace(window, end=now if window.end is None else min(window.end, now))

    @property
    def _clock(self) -> int:
        return (self.now - EPOCH) // timedelta(microseconds=1)

    def until_last_look(self) -> Self:
        """With a window that ends no later than the monitor's plan does."""
        if not (self.looks and self.window):
            return self
        is_shorter = self.window.end is not None and self._instant(self.window.end) < (self.looks[-1].span.end or 0)
        return self if is_shorter else self.ending_at(self.looks[-1].span.end)

    def ending_at(self, micros: int | None) -> Self:
        assert self.window is not None and micros is not None
        return replace(self, window=replace(self.window, end=EPOCH + timedelta(microseconds=micros)))

    def _instant(self, bound: Bound) -> int:
        assert self.window is not None
        both = Window(self.window.start, bound, self.window.timezone)
        return settle_bounds(both, self.epoch_unit, None)[1] or 0

    def settled(self, name: str) -> Span | None:
        """`window` or `pre_window` as it was given, whatever the look."""
        window = getattr(self, name)
        with concerning(name):
            return window and settle(window, self.epoch_unit, self.window.timezone if self.window else None)
