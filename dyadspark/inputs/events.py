"""The dyads in our own columns."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import or_
from typing import NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from dyadspark.inputs.fields import Field, any_of, as_label, as_number, resolve
from dyadspark.inputs.ids import IdForm, as_id
from dyadspark.inputs.nulls import may_be_null
from dyadspark.inputs.resolve import Resolved, for_each_recipient, is_extra_recipient
from dyadspark.inputs.times import Clock, index_among, is_undated
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.options import table_key
from dyadspark.spec.window import Span

WHOLE = ""  # the segment that every row is in
PERIOD = "@"  # and its index from 0 make the key of a period of the timeline
# What a counted column holds. If all its values are flags, the job probably meant to count those that are set.
UNSET_FLAG, SET_FLAG, NO_FLAG = 1, 2, 3


class Value(NamedTuple):
    """What a row adds to a tally."""

    column: str | None  # None counts the row
    is_fractional: bool = False  # so values can cancel to a rounding error
    is_flag: bool = False  # the tally counts a column's non-null rows, and the value is one of the three above
    is_whole_number: bool = False


@dataclass(frozen=True)
class Events:
    """How an input's rows become events: one for each row in the windows, or with no time. All have these columns:

    source, target   long or text, as the assignments' `id` is; null where there is no id
    undated          the row needs a time, and has none
    other_unit       the row is in no window, but would be if its epoch time had another unit
    """

    # These have, and work on, the input's own columns.
    all_rows: DataFrame
    candidates: DataFrame  # the same, or fewer that hold all with two enrolled ends and all that are irregular
    recipients: Column | None
    columns: Mapping[str, Column]
    in_windows: Column
    in_window: Column  # the same without the pre-period
    is_irregular: Column  # it may lack an id, a time or a value, which is counted even if it is not enrolled

    values: Mapping[str, Value]  # by tally
    window: Span  # with no end of its own, it ends now
    segments: Sequence[str] = ()  # the row's key in each segment
    slices: Sequence[str] = ()  # every column with a key under which the row counts once more: those, and its period
    spans: Sequence[Span] = ()  # the window, then any pre-period
    periods: Sequence[int] = ()  # their bounds
    has_time: bool = False  # `time`, in microseconds since the epoch
    has_pre: bool = False  # `pre`: the row is in the pre-period
    has_event_id: bool = False  # `event_id`, null where the row has none
    keeps_last: bool = False  # of an event's copies, and not the first
    has_recipients: bool = False  # `extra_recipient`: the row is not the first from one list of recipients
    zone: str = "UTC"  # whose days count
    # Two runs on one table can share a column that has the same meaning. `in_windows` and `in_window` have one too.
    meanings: Mapping[str, Hashable] = field(default_factory=dict)
    most_days: int = 0  # that one window's rows can be spread over, where a metric counts days
    has_only_dates: bool = False  # the rows do, while units have times of their own
    are_kept: bool = False  # the candidates are, so reading them again scans no table
    are_sifted: bool = False  # so they need no second sieve

    def of_rows(self, rows: DataFrame, sift: Callable[[DataFrame], DataFrame] = lambda rows: rows) -> DataFrame:
        """The rows go through `sift` first, so that no value is worked out for those that it drops."""
        rows = for_each_recipient(rows, self.recipients)
        rows = sift(rows.where(self.in_windows) if self.spans else rows)
        events = rows.select(*(column.alias(name) for name, column in self.columns.items()))
        return events.withColumn("period", F.expr(self.period)) if self.periods else events

    @property
    def period(self) -> str:
        """As SQL, the key of a row's period."""
        key = f"concat('{PERIOD}', CAST({index_among('time', self.periods)} AS STRING))"
        return f"if(time >= {self.periods[0]}L AND NOT other_unit, {key}, NULL)"

    def only(self, tallies: Collection[str]) -> Events:
        """With the values of these tallies alone. One that counts mature users has none."""
        others = {value.column for name, value in self.values.items() if name not in tallies}
        columns = {name: column for name, column in self.columns.items() if name not in others}
        return replace(self, columns=columns, values={name: self.values.get(name, Value(None)) for name in tallies})

    @property
    def ends(self) -> list[Column]:
        return [self.columns["source"], self.columns["target"]]

    @property
    def value_columns(self) -> list[str]:
        return [value.column for value in self.values.values() if value.column]


def list_events(rows: DataFrame, dyads: Resolved, analysis: Analysis, ids: IdForm, clock: Clock) -> Events:
    fields, spans = dyads.fields, analysis.spans
    columns, values, measured = {end: as_id(fields[end], ids) for end in ("source", "target")}, {}, []
    for k, ((name, tally), own) in enumerate(zip(analysis.layout.tallies.items(), dyads.values, strict=True)):
        values[name] = Value(None)
        if own is not None:
            is_flag = tally.counts_rows and not isinstance(own.type, T.BooleanType)
            is_whole = (
                tally.counts_rows or tally.takes == "values" or isinstance(own.type, T.IntegralType | T.BooleanType)
            )
            values[name] = Value(f"value{k}", not is_whole, is_flag, isinstance(own.type, T.IntegralType))
            columns[f"value{k}"] = _as_flag(own) if is_flag else as_number(own)
            measured.append((own, columns[f"value{k}"]))
    columns["undated"] = is_undated(fields["time"]) if spans or analysis.has_clocks else F.lit(False)
    strays = [stray for span in spans if (stray := clock.is_in_other_unit(fields["time"], span)) is not None]
    columns["other_unit"] = reduce(or_, strays, F.lit(False))
    in_windows, in_window = (
        _in_spans(fields["time"], own, clock) | columns["other_unit"] if spans else F.lit(True)
        for own in (spans, spans[:1])
    )
    faults = [columns["undated"], columns["other_unit"], columns["source"].isNull(), columns["target"].isNull()]
    faults += may_be_null(measured)
    for k, (name, tally) in enumerate(analysis.layout.tallies.items()):
        if tally.needs_time and not (spans or analysis.has_clocks):  # other metrics keep a row with no time
            faults.append(undated := is_undated(fields["time"]))
            values[name] = values[name]._replace(column=f"value{k}")
            columns[f"value{k}"] = F.when(~undated, columns.get(f"value{k}", F.lit(1)))

    if spans or analysis.has_clocks or analysis.layout.needs_time or ("event_id" in fields and "time" in fields):
        columns["time"] = clock.micros(fields["time"])
    if analysis.pre_window:
        columns["pre"] = clock.is_within(fields["time"], spans[1]).eqNullSafe(True)
    slices = {f"slice{index}": key for index, key in enumerate(segment_keys(dyads.segments))}
    if dyads.recipients is not None:
        columns["extra_recipient"] = is_extra_recipient()
    if event := fields.get("event_id"):
        columns["event_id"] = as_id(event, IdForm(event.fits_long))
    return Events(
        rows,
        rows,
        dyads.recipients,
        columns | slices,
        in_windows,
        in_window,
        any_of(faults),
        values,
        analysis.window_so_far,
        zone=clock.zone,
        meanings=_meanings(analysis, clock, values),
        has_time="time" in columns,
        has_pre="pre" in columns,
        segments=list(slices),
        slices=[*slices, *(["period"] if analysis.periods else [])],
        spans=spans,
        periods=analysis.periods,
        has_event_id="event_id" in columns,
        keeps_last=analysis.table.keep == "last",
        has_recipients="extra_recipient" in columns,
    )


def _meanings(analysis: Analysis, clock: Clock, values: Mapping[str, Value]) -> dict[str, Hashable]:
    table, tallies = analysis.table, analysis.layout.tallies
    timing = table.time, clock, tuple(analysis.spans), analysis.has_clocks
    meanings: dict[str, Hashable] = dict.fromkeys(["in_windows", "in_window", "undated", "other_unit", "pre"], timing)
    meanings |= dict.fromkeys(["source", "target", "extra_recipient"]) | {
        "time": timing[:2],
        "event_id": table.event_id,
    }
    for name, (column, *_) in values.items():
        tally = tallies[name]
        meanings |= {column: (tally.expression, tally.counts_rows, tally.needs_time and timing)} if column else {}
    return meanings


def _as_flag(field: Field) -> Column:
    column = field.column
    is_present = ~F.isnan(column) & column.isNotNull() if field.is_float else column.isNotNull()
    if isinstance(field.type, T.NumericType):
        return F.when(column == 0, UNSET_FLAG).when(column == 1, SET_FLAG).when(is_present, NO_FLAG)
    word = F.lower(column.cast("string")) if field.is_text else F.lit("")
    unset, is_set = word.isin("0", "false", "f", "no", "n"), word.isin("1", "true", "t", "yes", "y")
    return F.when(unset, UNSET_FLAG).when(is_set, SET_FLAG).when(is_present, NO_FLAG)


def in_any_window(dyads: DataFrame, analysis: Analysis) -> Column:
    """True for the rows that the analysis looks at: those in a window, and those with no time."""
    if not (analysis.spans and analysis.table.time):
        return F.lit(True)
    clock = Clock.of_windows(analysis.spans, analysis.table.time_unit)
    return _in_spans(
        resolve(dyads, analysis.table.time, f"{table_key(analysis.table_name)}.time"), analysis.spans, clock
    )


def _in_spans(time: Field, spans: Sequence[Span], clock: Clock) -> Column:
    return reduce(or_, (clock.is_within(time, span) for span in spans)) | is_undated(time)


def segment_keys(fields: Sequence[Field], first: int = 0) -> list[Column]:
    """`index=value` for each column, or the bare index where the value is null."""
    return [F.concat_ws("=", F.lit(str(index)), as_label(field)) for index, field in enumerate(fields, first)]
