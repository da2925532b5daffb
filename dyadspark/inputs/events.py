"""The dyads in our own columns: one row for each event in the windows, or with no time.

source, target   long or text, as the assignments' `id` is; null where there is no id
undated          the row has no time
pre              the row is in the pre-period (only with one)
value0, ...      what the row adds to each sum or count; a plain count of rows has no column
segments         the keys under which the row counts (only with segments)
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from operator import or_

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from dyadspark.inputs.fields import Field, as_id, as_label
from dyadspark.inputs.resolve import Resolved
from dyadspark.inputs.times import is_undated

WHOLE = ""  # the segment that every row is in


def list_events(resolved: Resolved, long_ids: bool) -> DataFrame:
    dyads, fields, within = resolved.dyads, resolved.fields, resolved.within
    undated = is_undated(fields["time"]) if within else F.lit(False)
    if within:
        dyads = dyads.where(reduce(or_, within.values()) | undated)
    columns = [as_id(fields[end], long_ids).alias(end) for end in ("source", "target")]
    columns += [value.alias(f"value{k}") for k, value in enumerate(resolved.values.values()) if value is not None]
    if "pre_window" in within:
        columns.append((within["pre_window"] & ~undated).alias("pre"))
    if resolved.segments:
        columns.append(_segment_keys(resolved.segments).alias("segments"))
    return dyads.select(*columns, undated.alias("undated"))


def _segment_keys(fields: Sequence[Field]) -> Column:
    """The whole, then `index=value` for each column, or the bare index where the value is null."""
    keys = [F.concat_ws("=", F.lit(str(index)), as_label(field)) for index, field in enumerate(fields)]
    return F.array(F.lit(WHOLE), *keys)
