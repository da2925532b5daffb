"""Whether a row's time falls in a window, whatever the time zone of Spark or the host.

A typed column is compared bare with constants, so that the source can skip partitions and row groups.
"""

from __future__ import annotations

from collections.abc import Callable
from datetime import time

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


def is_undated(field: Field) -> Column:
    if field.is_text:
        return field.column.isNull() | F.lower(F.trim(field.column.cast("string"))).isin(MISSING)
    return field.column.isNull() | F.isnan(field.column) if field.is_float else field.column.isNull()


def is_within(field: Field, span: Span, time_unit: str) -> Column:
    """True inside the span, and false or null outside it or where there is no time."""
    column, per_unit = field.column, MICROS_PER_UNIT[time_unit]
    if isinstance(field.type, T.TimestampType):
        return _between(column, span, _instant)
    if isinstance(field.type, T.TimestampNTZType):
        return _between(column, span, lambda micros: _wall_clock(span, micros))
    if isinstance(field.type, T.DateType):
        if not _is_whole_days(span):
            raise InputError(f"{field.description} holds dates, so the window must start and end at midnight.")
        return _between(column, span, lambda micros: F.lit(span.wall_clock(micros).date().isoformat()).cast("date"))
    if isinstance(field.type, T.IntegralType):
        return _between(column, span, lambda micros: F.lit(-(-micros // per_unit)).cast("long"))
    if isinstance(field.type, T.NumericType):
        return _between(column, span, lambda micros: F.lit(micros / per_unit)) & ~is_undated(field)
    if field.is_text:
        return _text_within(field, span, per_unit)
    raise InputError(f"{field.description} is of the type {field.type.simpleString()}, which is not a time.")


def _text_within(field: Field, span: Span, per_unit: int) -> Column:
    text = F.translate(F.trim(field.column.cast("string")), "/", "-")
    unreadable = refuse(
        f"{field.description} holds",
        field.column,
        ", which is not an ISO time or an epoch number. For another form, give time as an expression "
        "such as to_timestamp_ntz(column, 'dd/MM/yyyy HH:mm').",
    )
    in_epoch = _between(text.cast("double"), span, lambda micros: F.lit(micros / per_unit))
    in_instants = _between(_try_cast(text, "timestamp"), span, _instant)
    in_wall_clock = _between(_try_cast(text, "timestamp_ntz"), span, lambda micros: _wall_clock(span, micros))
    cut_day = refuse(f"{field.description} holds the date", text, ", so the window must start and end at midnight.")
    inside = (
        F.when(is_undated(field), False)
        .when(text.rlike(NUMBER), in_epoch)
        .when(text.rlike(_DAY + _CLOCK + _ZONE), in_instants)
        .when(text.rlike(_DAY + _CLOCK + "$"), in_wall_clock)
        .when(text.rlike(_DAY + "$"), in_wall_clock if _is_whole_days(span) else cut_day)
    )
    return F.coalesce(inside, unreadable)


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
