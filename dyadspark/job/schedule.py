"""When a job has its first run, and when its last."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any

from dyadspark.errors import InputError
from dyadspark.spec.options import EventTable, wait_for
from dyadspark.spec.window import DAY, EPOCH, Span, Window, settle_bounds, zone_of


@dataclass(frozen=True)
class Schedule:
    span: Span  # from the time at which a run has something to read, to that at which one is final
    ends_with_date: bool = False  # the window's end moves with the run's date
    has_no_end: bool = False  # so a date that is given ends it, or limits the looks

    @classmethod
    def of(cls, sections: Mapping[str, Any], undated: Mapping[str, Any], tables: Sequence[EventTable]) -> Schedule:
        """`undated` has the sections for another date, which shows the bounds that move. A faulty job has none."""
        window, other, monitor = sections.get("window"), undated.get("window"), sections.get("monitor")
        with suppress(InputError):
            if window and other and tables:
                fixed_end = window.end if window.end == other.end else None
                end, waits = monitor.until if monitor else fixed_end, list(map(wait_for, tables))
                bounds = Window(window.start, end if end is not None else window.end, window.timezone)
                (start, last), zone = settle_bounds(bounds, tables[0].time_unit, None), zone_of(window.timezone)
                first = None if start is None or window.start != other.start else start + 1
                if monitor and first is not None and start is not None and last is not None:
                    first = min(Span(start, last, zone).after(start, monitor.step), last) + min(waits)
                is_open = end is None or last is None or monitor != undated.get("monitor")
                span = Span(first, None if is_open else (last or 0) + max(waits), zone)
                moves = window.end != other.end or bool(monitor and window.end is None)
                return cls(span, moves, bool(monitor) or window.end is None)
        return cls(Span(None, None, zone_of(None)))

    def reached(self, day: date | None, now: datetime) -> int:
        """The time that a run stands at: the start of its day, or the clock if that is earlier."""
        clock = (now - EPOCH) // timedelta(microseconds=1)
        return min(clock, self.span.midnight(day)) if day else clock

    def is_upcoming(self, reached: int) -> bool:
        return self.span.start is not None and reached < self.span.start

    def is_over(self, reached: int) -> bool:
        return self.span.end is not None and reached >= self.span.end

    @property
    def first_day(self) -> date:
        assert self.span.start is not None
        return self.span.wall_clock(self.span.start - 1).date() + DAY
