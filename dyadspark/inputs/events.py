"""The dyads in our own columns: one row for each event in the windows, or with no time.

source, target   long or text, as the assignments' `id` is; null where there is no id
undated          the row has no time
other_unit       the row is in no window, but would be if its epoch time had another unit (only where that can be)
time             in microseconds since the epoch (only with exposure times)
pre              the row is in the pre-period (only with one)
value0, ...      what the row adds to each sum or count; a plain count of rows has no column
segments         the keys under which the row counts (only with segments)
extra_recipient  the row is not the first that came from a list of recipients (only with such lists)
event_id         null where the row has none (only with an event id)
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from operator import or_

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from dyadspark.inputs.fields import Field, as_label
from dyadspark.inputs.ids import IdForm, as_id
from dyadspark.inputs.resolve import POSITION, Resolved
from dyadspark.inputs.times import is_undated

WHOLE = ""  # the segment that every row is in


def list_events(resolved: Resolved, ids: IdForm) -> DataFrame:
    dyads, fields, within = resolved.dyads, resolved.fields, resolved.within
    columns = {end: as_id(fields[end], ids) for end in ("source", "target")}
    columns |= {f"value{k}": value for k, value in enumerate(resolved.values.values()) if value is not None}
    undated = columns["undated"] = is_undated(fields["time"]) if within or resolved.micros else F.lit(False)
    if resolved.micros:
        columns["time"] = resolved.micros["time"]
    if within:
        dyads = dyads.where(reduce(or_, [*within.values(), undated, *resolved.other_unit]))
    if resolved.other_unit:
        columns["other_unit"] = reduce(or_, resolved.other_unit).eqNullSafe(True)
    if "pre_window" in within:
        columns["pre"] = within["pre_window"] & ~undated
    if resolved.segments or resolved.unit_segments:
        columns["segments"] = F.array(F.lit(WHOLE), *segment_keys(resolved.segments))
    if POSITION in dyads.columns:
        columns["extra_recipient"] = F.coalesce(F.col(POSITION), F.lit(0)) > 0
    if "event_id" in fields:
        event = fields["event_id"]
        columns["event_id"] = as_id(event, IdForm(event.fits_long))
    return dyads.select(*(column.alias(name) for name, column in columns.items()))


def segment_keys(fields: Sequence[Field], first: int = 0) -> list[Column]:
    """`index=value` for each column, or the bare index where the value is null."""
    return [F.concat_ws("=", F.lit(str(index)), as_label(field)) for index, field in enumerate(fields, first)]
