"""The dyads in our own columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from dyadspark.inputs.fields import Field, as_label, as_number, resolve
from dyadspark.inputs.ids import IdForm, as_id
from dyadspark.inputs.resolve import Resolved
from dyadspark.inputs.times import Clock, is_undated
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.metrics import Metric, Sum

WHOLE = ""  # the segment that every row is in


@dataclass(frozen=True)
class Events:
    """One row for each event in the windows, or with no time. Every such frame has these columns:

    source, target   long or text, as the assignments' `id` is; null where there is no id
    undated          the row needs a time, and has none
    other_unit       the row is in no window, but would be if its epoch time had another unit
    """

    frame: DataFrame
    values: list[str | None]  # for each metric, the column with what a row adds to it; None counts the row
    has_time: bool = False  # `time`, in microseconds since the epoch
    has_pre: bool = False  # `pre`: the row is in the pre-period
    has_segments: bool = False  # `segments`: the keys under which the row counts
    has_event_id: bool = False  # `event_id`, null where the row has none
    has_recipients: bool = False  # `extra_recipient`: the row is not the first from one list of recipients

    @property
    def value_columns(self) -> list[str]:
        return [name for name in self.values if name]


def list_events(dyads: Resolved, analysis: Analysis, ids: IdForm, clock: Clock) -> Events:
    frame, fields, spans = dyads.frame, dyads.fields, analysis.spans
    values = {
        f"value{k}": _value(*each)
        for k, each in enumerate(zip(analysis.layout.additive.values(), dyads.values, strict=True))
    }
    columns = {end: as_id(fields[end], ids) for end in ("source", "target")}
    columns |= {name: value for name, value in values.items() if value is not None}
    columns["undated"] = is_undated(fields["time"]) if spans or analysis.assignments.time else F.lit(False)
    strays = [stray for span in spans if (stray := clock.is_in_other_unit(fields["time"], span)) is not None]
    columns["other_unit"] = reduce(or_, strays, F.lit(False))
    if spans:
        frame = frame.where(_in_windows(fields["time"], analysis, clock) | columns["other_unit"])
    if analysis.assignments.time:
        columns["time"] = clock.micros(fields["time"])
    if analysis.pre_window:
        columns["pre"] = clock.is_within(fields["time"], spans[1]).eqNullSafe(True)
    if analysis.segment_names:
        columns["segments"] = F.array(F.lit(WHOLE), *segment_keys(dyads.segments))
    if dyads.is_extra_recipient is not None:
        columns["extra_recipient"] = dyads.is_extra_recipient
    if event := fields.get("event_id"):
        columns["event_id"] = as_id(event, IdForm(event.fits_long))
    return Events(
        frame.select(*(column.alias(name) for name, column in columns.items())),
        [None if value is None else name for name, value in values.items()],
        has_time="time" in columns,
        has_pre="pre" in columns,
        has_segments="segments" in columns,
        has_event_id="event_id" in columns,
        has_recipients="extra_recipient" in columns,
    )


def _value(metric: Metric, field: Field | None) -> Column | None:
    if field is None:
        return None
    if isinstance(metric, Sum) or isinstance(field.type, T.BooleanType):
        return as_number(field)
    return F.when(~F.isnan(field.column) & field.column.isNotNull() if field.is_float else field.column.isNotNull(), 1)


def in_any_window(dyads: DataFrame, analysis: Analysis) -> Column:
    """True for the rows that the analysis looks at: those in a window, and those with no time."""
    if not (analysis.spans and analysis.table.time):
        return F.lit(True)
    clock = Clock.of_windows(analysis.spans, analysis.table.time_unit)
    return _in_windows(resolve(dyads, analysis.table.time, "dyads.time"), analysis, clock)


def _in_windows(time: Field, analysis: Analysis, clock: Clock) -> Column:
    return reduce(or_, (clock.is_within(time, span) for span in analysis.spans)) | is_undated(time)


def segment_keys(fields: Sequence[Field], first: int = 0) -> list[Column]:
    """`index=value` for each column, or the bare index where the value is null."""
    return [F.concat_ws("=", F.lit(str(index)), as_label(field)) for index, field in enumerate(fields, first)]
