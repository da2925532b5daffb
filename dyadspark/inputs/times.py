"""Whether a row's time falls in a window, whatever the time zone of Spark or the host.

A typed column is compared bare with constants, so that the source can skip partitions and row groups.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from datetime import time
from functools import reduce
from operator import or_
from zoneinfo import ZoneInfo

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from dyadspark.engines.failures import refuse
from dyadspark.errors import InputError
from dyadspark.inputs.fields import MISSING, NUMBER, Field
from dyadspark.spec.window import MICROS_PER_UNIT, Span

_CLOCK = r"[ T][0-9]{1,2}:[0-9]{2}(:[0-9]{2}(\.[0-9]+)?)?"
_DAY = r"^[0-9]{4}-[0-9]{1,2}-[0-9]{1,2}"
_ZONE = r" ?(Z|UTC|[+-][0-9]{2}(:?[0-9]{2})?)$"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# From 1990 to 2200, in microseconds. Within those years a number's size tells its unit, or that it is 20260301.
_MODERN = (631_152_000 * 10**6, 7_258_118_400 * 10**6)


def is_undated(field: Field) -> Column:
    if field.is_text:
        return field.column.isNull() | F.lower(F.trim(field.column.cast("string"))).isin(MISSING)
    return field.column.isNull() | F.isnan(field.column) if field.is_float else field.column.isNull()


def is_within(field: Field, span: Span, time_unit: str) -> Column:
    """True inside the span, and false or null outside it or where there is no time."""
    column = field.column
    if isinstance(field.type, T.TimestampType):
        return _between(column, span, _instant)
    if isinstance(field.type, T.TimestampNTZType):
        return _between(column, span, lambda micros: _wall_clock(span, micros))
    if isinstance(field.type, T.DateType):
        if not _is_whole_days(span):
            raise InputError(f"{field.description} holds dates, so the window must start and end at midnight.")
        return _between(column, span, lambda micros: F.lit(span.wall_clock(micros).date().isoformat()).cast("date"))
    if isinstance(field.type, T.NumericType):
        inside = _number_within(column, isinstance(field.type, T.IntegralType), span, time_unit)
        return inside & ~is_undated(field) if field.is_float else inside
    if field.is_text:
        return _text_within(field, span, time_unit)
    raise InputError(f"{field.description} is of the type {field.type.simpleString()}, which is not a time.")


def is_in_other_unit(field: Field, span: Span, time_unit: str) -> Column | None:
    """True for an epoch number that would be inside the span in another unit. None where there can be none."""
    if not (_is_modern(span) and (field.is_text or isinstance(field.type, T.NumericType))):
        return None
    number = F.when(F.trim(field.column).rlike(NUMBER), field.column.cast("double")) if field.is_text else field.column
    return _in_other_units(number, isinstance(field.type, T.IntegralType), _clipped(span), time_unit)


def as_micros(field: Field, span: Span | None, time_unit: str, refuses_other_units: bool = False) -> Column:
    """The time in microseconds since the epoch, or null. A date is its first instant, in the window's zone."""
    zone = span.zone.key if span else "UTC"
    if isinstance(field.type, T.TimestampType):
        return F.unix_micros(field.column)
    if isinstance(field.type, T.DateType) and zone == "UTC":
        return F.unix_date(field.column).cast("long") * 86_400_000_000
    if isinstance(field.type, T.TimestampNTZType | T.DateType):
        return _wall_clock_micros(field.column.cast("timestamp_ntz"), zone)

    def from_number(number: Column, is_whole: bool) -> Column:
        per_unit, modern = MICROS_PER_UNIT[time_unit], Span(*_MODERN, ZoneInfo("UTC"))
        scaled = number.cast("double") * float(per_unit)
        micros = (
            number.cast("long") if is_whole and per_unit == 1 else F.round(F.least(scaled, F.lit(9e18))).cast("long")
        )
        if span and not _is_modern(span):
            return F.when(number.isNotNull(), micros)
        day = F.regexp_replace(number.cast("long").cast("string"), "^(....)(..)(..)$", "$1-$2-$3")
        compact = F.coalesce(_wall_clock_micros(_try_cast(day, "timestamp_ntz"), zone), micros)
        found = F.when(_compact_between(number, modern), compact)
        if span and refuses_other_units:
            advice = f", which is not a time in the time_unit {time_unit!r}. Scale it with an expression."
            found = found.when(
                _in_other_units(number, is_whole, modern, time_unit),
                refuse(f"{field.description} holds", field.column, advice),
            )
        return found.when(number.isNotNull(), micros)

    if isinstance(field.type, T.NumericType):
        return F.when(~is_undated(field), from_number(field.column, isinstance(field.type, T.IntegralType)))
    if not field.is_text:
        raise InputError(f"{field.description} is of the type {field.type.simpleString()}, which is not a time.")
    plain, text = F.trim(field.column.cast("string")), _as_iso(field.column)
    micros = (
        F.when(plain.rlike(f"{_DAY}({_CLOCK})?$"), _wall_clock_micros(_try_cast(plain, "timestamp_ntz"), zone))
        .when(plain.rlike(NUMBER), from_number(plain.cast("double"), False))
        .when(text.rlike(_DAY + _CLOCK + _ZONE), F.unix_micros(_try_cast(text, "timestamp")))
        .when(text.rlike(f"{_DAY}({_CLOCK})?$"), _wall_clock_micros(_try_cast(text, "timestamp_ntz"), zone))
    )
    return F.when(~is_undated(field), F.coalesce(micros, _unreadable(field)))


def _wall_clock_micros(wall_clock: Column, zone: str) -> Column:
    """By way of an interval, as a cast to a timestamp would take the session's zone."""
    utc = wall_clock if zone == "UTC" else F.convert_timezone(F.lit(zone), F.lit("UTC"), wall_clock)
    since = (utc - F.expr("TIMESTAMP_NTZ '1970-01-01 00:00:00'")).cast(T.DayTimeIntervalType())
    return (since.cast("decimal(18, 6)") * 1_000_000).cast("long")


def _number_within(number: Column, is_whole: bool, span: Span, time_unit: str) -> Column:
    inside = _epoch_between(number, is_whole, span, time_unit)
    if not _is_modern(span):
        return inside
    if (clipped := _clipped(span)) != span:  # an open window would take in numbers of every other unit
        modern = Span(*_MODERN, span.zone)
        inside &= ~(_in_other_units(number, is_whole, modern, time_unit) | _compact_between(number, modern))
    return inside | _compact_between(number, clipped) if _is_whole_days(span) else inside


def _epoch_between(number: Column, is_whole: bool, span: Span, time_unit: str) -> Column:
    per_unit = MICROS_PER_UNIT[time_unit]
    if is_whole:
        return _between(number, span, lambda micros: F.lit(min(math.ceil(micros / per_unit), 2**63 - 1)).cast("long"))
    return _between(number, span, lambda micros: F.lit(float(micros / per_unit)))


def _in_other_units(number: Column, is_whole: bool, span: Span, time_unit: str) -> Column:
    return reduce(or_, (_epoch_between(number, is_whole, span, unit) for unit in MICROS_PER_UNIT if unit != time_unit))


def _compact_between(number: Column, span: Span) -> Column:
    return _between(number, span, lambda micros: F.lit(int(f"{span.wall_clock(micros):%Y%m%d}")))


def _is_modern(span: Span) -> bool:
    return _MODERN[0] <= next(bound for bound in (span.start, span.end) if bound is not None) < _MODERN[1]


def _clipped(span: Span) -> Span:
    return Span(span.start or _MODERN[0], min(span.end or _MODERN[1], _MODERN[1]), span.zone)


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


def _text_within(field: Field, span: Span, time_unit: str) -> Column:
    text = _as_iso(field.column)
    plain = F.trim(field.column.cast("string"))
    in_epoch = _number_within(plain.cast("double"), False, span, time_unit)
    in_instants = _between(_try_cast(text, "timestamp"), span, _instant)
    as_written, in_wall_clock = (
        _between(_try_cast(each, "timestamp_ntz"), span, lambda micros: _wall_clock(span, micros))
        for each in (plain, text)
    )
    cut_day = refuse(f"{field.description} holds the date", plain, ", so the window must start and end at midnight.")
    inside = (
        F.when(plain.rlike(_DAY + _CLOCK + "$"), as_written)  # the commonest form, spared all the other tests
        .when(is_undated(field), False)
        .when(plain.rlike(NUMBER), in_epoch)
        .when(text.rlike(_DAY + _CLOCK + _ZONE), in_instants)
        .when(text.rlike(_DAY + _CLOCK + "$"), in_wall_clock)
        .when(text.rlike(_DAY + "$"), in_wall_clock if _is_whole_days(span) else cut_day)
    )
    return F.coalesce(inside, _unreadable(field))


def _unreadable(field: Field) -> Column:
    return refuse(
        f"{field.description} holds",
        field.column,
        ", which is not an ISO time or an epoch number. For another form, give time as an expression "
        "such as to_timestamp_ntz(column, 'dd/MM/yyyy HH:mm').",
    )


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


def _instant(micros: int) -> Column:
    return F.expr(f"timestamp_micros({micros}L)")


def _wall_clock(span: Span, micros: int) -> Column:
    return F.lit(span.wall_clock(micros).isoformat(" ")).cast("timestamp_ntz")


def _is_whole_days(span: Span) -> bool:
    """Whether each bound is a day's first instant, which is not 00:00 where clocks change at midnight."""
    return all(
        span.wall_clock(micros).time() == time() or span.wall_clock(micros - 1).date() != span.wall_clock(micros).date()
        for micros in (span.start, span.end)
        if micros is not None
    )
