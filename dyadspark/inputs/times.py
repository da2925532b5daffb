"""Times of every form as microseconds since the epoch, whatever the time zone of Spark or the host."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import groupby, pairwise
from operator import or_
from zoneinfo import ZoneInfo

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from dyadspark.engines.failures import refuse
from dyadspark.errors import InputError
from dyadspark.inputs.fields import MISSING, NUMBER, Field
from dyadspark.spec.window import MICROS_PER_UNIT, Span

PROBED_TIMES = 100
MICROS_PER_DAY = 86_400_000_000
SERIAL_DATES = (
    "look like a spreadsheet's serial dates, which count days from 1899. Format the column as dates and export it "
    "again, or give the time as (column - 25569) * 86400."
)
_CLOCK = r"[ T][0-9]{1,2}:[0-9]{2}(:[0-9]{2}(\.[0-9]+)?)?"
_DAY = r"^[0-9]{4}-[0-9]{1,2}-[0-9]{1,2}"
_ZONE = r" ?(Z|UTC|[+-][0-9]{2}(:?[0-9]{2})?)$"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# From 1990 to 2200. Within those years a number's size tells its unit, or that it is a date such as 20260301.
_FIRST, _LAST = 631_152_000 * 10**6, 7_258_118_400 * 10**6
_MODERN = Span(_FIRST, _LAST, ZoneInfo("UTC"))


@dataclass(frozen=True)
class Clock:
    """How one table's times are read."""

    zone: str  # of the times that carry none
    unit: str  # of epoch numbers
    is_modern: bool  # the times are real ones after 1990, and not counted from a start of their own
    cuts_days: bool = False  # a window or a period starts or ends within a day, so a date alone cannot be placed

    @classmethod
    def of_windows(cls, spans: Sequence[Span], unit: str) -> Clock:
        """The main window comes first."""
        main = spans[0]
        first_bound = main.end if main.start is None else main.start
        cuts_days = not all(span.is_whole_days for span in spans)
        return cls(main.zone.key, unit, _FIRST <= (first_bound or 0) < _LAST, cuts_days)

    @classmethod
    def of_data(cls, columns: Iterable[tuple[DataFrame, Field]], unit: str) -> Clock:
        """With no window to tell, the times are modern if most of each column's first ones can be read so."""
        clock = cls("UTC", unit, is_modern=True)

        def looks_modern(frame: DataFrame, field: Field) -> bool:
            times = frame.where(~is_undated(field)).select(clock.micros(field)).take(PROBED_TIMES)
            return 2 * sum(row[0] >= _FIRST for row in times) >= len(times)

        return replace(clock, is_modern=all(looks_modern(*column) for column in columns))

    def micros(self, field: Field) -> Column:
        """Null where there is no time. A date is its first instant."""
        column = field.column
        if isinstance(field.type, T.TimestampType):
            return F.unix_micros(column)
        if isinstance(field.type, T.DateType) and self.cuts_days:
            raise InputError(
                f"{field.description} holds dates, so the window and its periods must start and end at midnight."
            )
        if isinstance(field.type, T.DateType) and self.zone == "UTC":
            return F.unix_date(column).cast("long") * MICROS_PER_DAY
        if isinstance(field.type, T.TimestampNTZType | T.DateType):
            return self._from_wall_clock(column.cast("timestamp_ntz"))
        if isinstance(field.type, T.NumericType):
            return F.when(~is_undated(field), self._from_number(field, column))
        if not field.is_text:
            raise InputError(f"{field.description} is of the type {field.type.simpleString()}, which is not a time.")
        return self._from_text(field)

    def is_within(self, field: Field, span: Span) -> Column:
        """Whether `micros` is in the span. A typed column is compared bare, so that its source can skip files."""
        column, parsed = field.column, self.micros(field)
        if isinstance(field.type, T.TimestampType):
            return _between(column, span, lambda micros: F.expr(f"timestamp_micros({micros}L)"))
        if isinstance(field.type, T.TimestampNTZType | T.DateType):
            length = len("2026-03-01") if isinstance(field.type, T.DateType) else None
            return _between(column, span, lambda micros: F.lit(str(span.wall_clock(micros))[:length]).cast(field.type))
        if field.is_text and span.start is not None and span.end is not None:
            return F.floor((parsed - span.start) / (span.end - span.start)) == 0  # parses it only once
        if field.is_text:
            inside = _between(parsed, span, F.lit)
        else:
            inside = _epoch_between(field, span, self.unit) & ~is_undated(field)
            if self.is_modern:
                inside &= ~_compact_between(column, _MODERN)
                inside |= _compact_between(column, _clipped(span)) & F.lit(not self.cuts_days)
        strays = self.is_in_other_unit(field, _MODERN)
        # A window with one end would take in the numbers of every other unit.
        return inside if strays is None or _clipped(span) == span else inside & ~strays

    def is_in_other_unit(self, field: Field, span: Span = _MODERN) -> Column | None:
        """True for an epoch number that would be inside the span in another unit. None where there can be none."""
        if not (self.is_modern and (field.is_text or isinstance(field.type, T.NumericType))):
            return None
        units = [unit for unit in MICROS_PER_UNIT if unit != self.unit]
        return reduce(or_, (_epoch_between(field, _clipped(span), unit) for unit in units)).eqNullSafe(True)

    def checked_micros(self, field: Field) -> Column:
        """`micros` of a time that no window filters, such as an exposure. A number that cannot be right is refused."""
        micros, is_stray = replace(self, cuts_days=False).micros(field), self.is_in_other_unit(field)
        if is_stray is None:
            return micros
        holds, scale = f"{field.description} holds", f", which is not a time in the time_unit {self.unit!r}."
        is_serial = _epoch_between(field, replace(_MODERN, start=30_000, end=70_000), "us")
        return (
            F.when(is_stray, refuse(holds, field.column, f"{scale} Scale it with an expression."))
            .when(is_serial, refuse(holds, field.column, f". Such times {SERIAL_DATES}"))
            .otherwise(micros)
        )

    def _from_wall_clock(self, wall_clock: Column) -> Column:
        """By way of an interval, as a cast to a timestamp would take the session's zone."""
        utc = wall_clock if self.zone == "UTC" else F.convert_timezone(F.lit(self.zone), F.lit("UTC"), wall_clock)
        since = (utc - F.expr("TIMESTAMP_NTZ '1970-01-01 00:00:00'")).cast(T.DayTimeIntervalType())
        return (since.cast("decimal(18, 6)") * 1_000_000).cast("long")

    def _from_day(self, field: Field, text: Column) -> Column:
        if self.cuts_days:
            advice = ", so the window and its periods must start and end at midnight."
            return refuse(f"{field.description} holds the date", field.column, advice)
        return self._from_wall_clock(_try_cast(text, "timestamp_ntz"))

    def _from_number(self, field: Field, number: Column) -> Column:
        per_unit = MICROS_PER_UNIT[self.unit]
        if isinstance(field.type, T.IntegralType) and per_unit <= 1:
            micros = F.call_function("div", number.cast("long"), F.lit(int(1 / per_unit)))
        else:
            micros = F.round(F.least(number.cast("double") * float(per_unit), F.lit(9e18))).cast("long")
        if not self.is_modern:
            return micros
        day = F.regexp_replace(number.cast("long").cast("string"), "^(....)(..)(..)$", "$1-$2-$3")
        return F.coalesce(F.when(_compact_between(number, _MODERN), self._from_day(field, day)), micros)

    def _from_text(self, field: Field) -> Column:
        plain, text = F.trim(field.column.cast("string")), _as_iso(field.column)
        unreadable = refuse(
            f"{field.description} holds",
            field.column,
            ", which is not an ISO time or an epoch number. For another form, give time as an expression "
            "such as to_timestamp_ntz(column, 'dd/MM/yyyy HH:mm').",
        )
        # The commonest form comes first, and needs none of the other tests.
        micros = (
            F.when(plain.rlike(f"{_DAY}{_CLOCK}$"), self._from_wall_clock(_try_cast(plain, "timestamp_ntz")))
            .when(plain.rlike(NUMBER), self._from_number(field, plain.cast("double")))
            .when(text.rlike(_DAY + _CLOCK + _ZONE), F.unix_micros(_try_cast(_with_seconds(text), "timestamp")))
            .when(text.rlike(f"{_DAY}{_CLOCK}$"), self._from_wall_clock(_try_cast(text, "timestamp_ntz")))
            .when(text.rlike(f"{_DAY}$"), self._from_day(field, text))
        )
        return F.coalesce(micros, F.when(~is_undated(field), unreadable))


def wall_clock(micros: str, zone: str) -> str:
    """SQL for the time that the zone's clocks show, as if that were UTC."""
    return micros if zone == "UTC" else _within_calendar(micros, _in_zone("from", micros, zone))


def day_start(micros: str, zone: str) -> str:
    """SQL for the first instant of a time's day."""
    if zone == "UTC":
        return f"({micros} - pmod({micros}, {MICROS_PER_DAY}L))"
    return _within_calendar(micros, _in_zone("to", day_start(_in_zone("from", micros, zone), "UTC"), zone))


def _in_zone(way: str, micros: str, zone: str) -> str:
    return f"unix_micros({way}_utc_timestamp(timestamp_micros({micros}), '{zone}'))"


def _within_calendar(micros: str, converted: str) -> str:
    """A time far outside it stays as it is."""
    return f"if({micros} > -{_LAST}L AND {micros} < {_LAST}L, {converted}, {micros})"


def index_among(micros: str, bounds: Sequence[int]) -> str:
    """SQL for the part between the bounds that a time is in, from 0. Each run of equal parts takes one division."""
    cases, first = [], 0
    for length, run in groupby(b - a for a, b in pairwise(bounds)):
        last = first + len(list(run))
        cases.append(f"WHEN {micros} < {bounds[last]}L THEN {first} + ({micros} - ({bounds[first]}L)) DIV {length}L")
        first = last
    return f"CAST(CASE {' '.join(cases)} ELSE {first - 1} END AS INT)"


def is_undated(field: Field) -> Column:
    if field.is_text:
        return field.column.isNull() | F.lower(F.trim(field.column.cast("string"))).isin(MISSING)
    return field.column.isNull() | F.isnan(field.column) if field.is_float else field.column.isNull()


def _epoch_between(field: Field, span: Span, unit: str) -> Column:
    number, per_unit = field.column, MICROS_PER_UNIT[unit]
    if isinstance(field.type, T.IntegralType):
        return _between(number, span, lambda micros: F.lit(min(math.ceil(micros / per_unit), 2**63 - 1)).cast("long"))
    if field.is_text:
        number = F.when(F.trim(number).rlike(NUMBER), F.trim(number).cast("double"))
    return _between(number, span, lambda micros: F.lit(float(micros / per_unit)))


def _compact_between(number: Column, span: Span) -> Column:
    return _between(number, span, lambda micros: F.lit(int(f"{span.wall_clock(micros):%Y%m%d}")))


def _clipped(span: Span) -> Span:
    return Span(span.start or _FIRST, min(span.end or _LAST, _LAST), span.zone)


def _as_iso(column: Column) -> Column:
    """2026/03/12, 12.03.2026 and 12 Mar 2026 as 2026-03-12, with any time of day kept. 12/03/2026 is never guessed."""
    text = F.trim(column.cast("string"))
    named = r"^([0-9]{1,2})[ -]([A-Za-z]{3})[a-z]*[ -]([0-9]{4}),?(.*)$"
    year, name, day, clock = (F.regexp_extract(text, named, group) for group in (3, 2, 1, 4))
    # F.array_position takes no column as its value on Spark 3.5.
    month = F.call_function("array_position", F.array(*map(F.lit, _MONTHS)), F.lower(name)).cast("string")
    return (
        F.when(text.rlike("^[0-9]{4}"), F.translate(text, "/", "-"))
        .when(text.rlike(named), F.concat(year, F.lit("-"), month, F.lit("-"), day, clock))
        .otherwise(F.regexp_replace(text, r"^([0-9]{1,2})\.([0-9]{1,2})\.([0-9]{4}),?", "$3-$2-$1"))
    )


def _with_seconds(text: Column) -> Column:
    """Neither engine reads a zone straight after the minutes."""
    return F.regexp_replace(text, r"^([0-9-]+[ T][0-9]+:[0-9]{2})([^:0-9])", "$1:00$2")


def _try_cast(text: Column, type_name: str) -> Column:
    if hasattr(Column, "try_cast"):
        return text.try_cast(type_name)
    # Spark 3.5 has no Column.try_cast, but only a valid day can pass this test.
    valid = F.try_to_timestamp(text).isNotNull()
    return F.when(valid, text.cast(type_name))


def _between(column: Column, span: Span, bound: Callable[[int], Column]) -> Column:
    if span.start is None:
        assert span.end is not None
        return column < bound(span.end)
    after_start = column >= bound(span.start)
    return after_start if span.end is None else after_start & (column < bound(span.end))
