"""Half-open time windows, in a time zone of their own."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, timezone
from fractions import Fraction
from itertools import product
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from dyadspark.errors import InputError, Problems, fault
from dyadspark.spec.design import is_between

Bound = str | float | date | None
EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
DAY = timedelta(days=1)
_STEPS = {"w": "weeks", "d": "days", "h": "hours", "m": "minutes", "s": "seconds"}
MICROS_PER_UNIT = {"s": Fraction(10**6), "ms": Fraction(1000), "us": Fraction(1), "ns": Fraction(1, 1000)}


@dataclass(frozen=True)
class Window:
    """The times from `start` up to but not including `end`.

    A bound is a date, a time, ISO text, or an epoch number in the time column's unit; one may be left out.
    `timezone` (UTC unless given; a pre-period takes the main window's) places bounds and data that carry none.
    """

    start: Bound = None
    end: Bound = None
    timezone: str | None = None

    def __post_init__(self) -> None:
        problems = Problems()
        problems.require(self.start is not None or self.end is not None, "give a start, an end or both.")
        with problems.gather():
            zone_of(self.timezone)
        for name in ("start", "end"):
            with problems.gather():
                check_bound(name, getattr(self, name))
        problems.raise_any()


@dataclass(frozen=True)
class Span:
    """A window settled to microseconds since the epoch."""

    start: int | None
    end: int | None
    zone: ZoneInfo

    def wall_clock(self, micros: int) -> datetime:
        return (EPOCH + timedelta(microseconds=micros)).astimezone(self.zone).replace(tzinfo=None)

    def text(self, micros: int) -> str:
        """As in 2026-03-01, or 2026-03-01 08:00:00."""
        return self.wall_clock(micros).isoformat(" ").removesuffix(" 00:00:00")

    def midnight(self, day: date) -> int:
        return (datetime.combine(day, time(), self.zone) - EPOCH) // timedelta(microseconds=1)

    def after(self, micros: int, step: timedelta) -> int:
        """Whole days are the zone's, so a midnight stays one as clocks change."""
        instant = EPOCH + timedelta(microseconds=micros)
        return ((instant if step % DAY else instant.astimezone(self.zone)) + step - EPOCH) // timedelta(microseconds=1)

    def cut(self, step: timedelta, most: int, what: str) -> list[int]:
        """The bounds of its parts from the start on. The last part may be shorter."""
        assert self.start is not None and self.end is not None
        bounds = [self.start]
        while bounds[-1] < self.end:
            if len(bounds) > most:
                raise InputError(f"that makes over {most:,} {what}. Choose a longer step.")
            bounds.append(min(self.after(self.start, len(bounds) * step), self.end))
        return bounds

    @property
    def middle(self) -> int:
        assert self.start is not None and self.end is not None
        return (self.start + self.end + 1) // 2

    @property
    def is_whole_days(self) -> bool:
        """Whether each bound is a day's first instant, which is not 00:00 where clocks change at midnight."""
        bounds = [micros for micros in (self.start, self.end) if micros is not None]
        return all(self.wall_clock(micros - 1).date() != self.wall_clock(micros).date() for micros in bounds)


def read_clock() -> datetime:
    return datetime.now(timezone.utc)


def check_bound(key: str, bound: Bound) -> None:
    try:
        _parse(bound)
    except InputError as error:
        raise InputError(fault(key, f" {error}")) from None


def settle(window: Window, time_unit: str, default_zone: str | None = None) -> Span:
    zone = zone_of(window.timezone or default_zone)
    start, end = settle_bounds(window, time_unit, default_zone)
    if start is not None and end is not None and start >= end:
        raise InputError(f"start ({window.start}) must come before end ({window.end}), which is left out.")
    return Span(start, end, zone)


def settle_bounds(window: Window, time_unit: str, default_zone: str | None) -> list[int | None]:
    zone = zone_of(window.timezone or default_zone)
    return [_micros(bound, zone, time_unit) for bound in _parse_together(window.start, window.end)]


def _parse_together(*bounds: Bound) -> list[datetime | Fraction | None]:
    """20260301 is a date, unless the other bound shows that these are epoch numbers."""
    days = [_compact_date(bound) for bound in bounds]
    are_dates = all(day or not isinstance(_parse(bound), Fraction) for day, bound in zip(days, bounds, strict=True))
    return [day if day and are_dates else _parse(bound) for day, bound in zip(days, bounds, strict=True)]


def _compact_date(bound: Bound) -> datetime | None:
    with suppress(ValueError):
        if re.fullmatch(r"(199|2[01]\d)\d{5}", text := str(bound).strip()):
            return datetime.strptime(text, "%Y%m%d")
    return None


def _micros(bound: datetime | Fraction | None, zone: ZoneInfo, time_unit: str) -> int | None:
    if bound is None:
        return None
    if isinstance(bound, datetime):
        return ((bound if bound.tzinfo else bound.replace(tzinfo=zone)) - EPOCH) // timedelta(microseconds=1)
    micros = round(bound * MICROS_PER_UNIT[time_unit])
    if abs(micros) > 6e16:
        raise InputError(f"{bound} is thousands of years from now in the unit {time_unit!r}. Set time_unit.")
    return micros


def _parse(bound: Bound) -> datetime | Fraction | None:
    if bound is None or isinstance(bound, datetime):
        return bound
    if isinstance(bound, date):
        return datetime.combine(bound, time())
    text = str(bound).strip()
    if is_between(bound, -math.inf, math.inf) or re.fullmatch(r"-?\d+(\.\d+)?", text):
        return Fraction(text)
    for day, clock in product(("%d.%m.%Y", "%d %b %Y", "%d %B %Y"), ("", " %H:%M", " %H:%M:%S")):
        with suppress(ValueError):
            return datetime.strptime(text, day + clock)
    try:
        return datetime.fromisoformat(re.sub("Z$", "+00:00", text))
    except ValueError:
        raise InputError(f"is {bound!r}; write 2026-03-01, 2026-03-01 08:00 or an epoch number.") from None


def as_duration(value: str | timedelta, name: str) -> timedelta:
    duration = value if isinstance(value, timedelta) else timedelta(0)
    pattern = r"(\d{1,6}(?:\.\d+)?) ?(w|d|h|m|s|weeks?|days?|hours?|min|minutes?|seconds?)"
    if match := re.fullmatch(pattern, str(value).strip()):
        duration = timedelta(**{_STEPS[match[2][0]]: float(match[1])})
    if not timedelta(0) < duration < 100 * 365 * DAY:
        raise InputError(fault(name, f" is {value!r}, which is not a duration. Write one such as 1d, 12h or 1w."))
    return duration


def as_interval(bounds: Sequence[str | timedelta], name: str) -> tuple[int, int]:
    """Two durations in microseconds, of which the first may be none."""
    if isinstance(bounds, list | tuple) and len(bounds) == 2:
        is_zero = bounds[0] == timedelta(0) or re.fullmatch(r"0+ ?[a-z]*", str(bounds[0]).strip())
        first, last = timedelta(0) if is_zero else as_duration(bounds[0], name), as_duration(bounds[1], name)
        if first < last:
            return first // timedelta(microseconds=1), last // timedelta(microseconds=1)
    raise InputError(fault(name, f" is {bounds!r}; give two durations, the shorter first, as in [7d, 14d]."))


def zone_of(name: str | None) -> ZoneInfo:
    try:
        return ZoneInfo(name or "UTC")
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(fault("timezone", f" {name!r} is unknown; use a name such as UTC or Europe/Paris.")) from None
