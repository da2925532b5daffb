"""Several tables' events as one, so that each pair has its totals from all of them side by side."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.errors import InputError, examples, fault
from dyadspark.inputs.events import Events, Value
from dyadspark.inputs.frames import union_all
from dyadspark.inputs.times import MICROS_PER_DAY, day_start
from dyadspark.spec.analysis import Analysis


def join_events(analysis: Analysis, members: Mapping[str, Events]) -> Events:
    """A tally's value is null in the other tables' rows. A faulty row is left out, as its own table counts it."""
    tallies, first = analysis.layout.tallies, next(iter(members.values()))
    dated = [name for name, events in members.items() if events.has_only_dates]
    is_mixed = 0 < len(dated) < len(members)
    for name in (name for name, tally in tallies.items() if tally.step and is_mixed):
        why = f": {examples(dated)} has dates alone, so its rows cannot be put in order among the others' times."
        raise InputError(fault(f"metrics.{name}", f"{why} Give it a time of day, or give the others dates too."))
    values = {
        name: members[tally.table].values[name]._replace(column=f"value{k}") if tally.table else Value(None)
        for k, (name, tally) in enumerate(tallies.items())
    }
    shared = ["source", "target", "undated", "other_unit", *first.segments, *(["pre"] if first.has_pre else [])]
    types = {value.column: "DOUBLE" for value in values.values() if value.column}
    types |= {"time": "BIGINT"} if any(events.has_time for events in members.values()) else {}
    types |= {"event_id": "STRING"} if any(events.has_event_id for events in members.values()) else {}

    def rows_of(number: int, name: str, events: Events) -> DataFrame:
        columns = {values[key].column: value.column or "1" for key, value in events.values.items()}
        if events.has_time:  # beside times of day, a date's rows count from the day of an exposure
            last_instant = f"{day_start(f'(time + {MICROS_PER_DAY * 3 // 2}L)', events.zone)} - 1"
            columns["time"] = last_instant if is_mixed and events.has_only_dates else "time"
        if events.has_event_id:
            columns["event_id"] = f"if(event_id IS NULL, NULL, concat('{number}:', CAST(event_id AS STRING)))"
        tests = ["NOT (undated OR other_unit)", "source IS NOT NULL", "target IS NOT NULL"]
        tests += ["source != target"] if analysis.keeps_loops and analysis.members[name].self_loops == "drop" else []
        rows = events.of_rows(events.all_rows).where(" AND ".join(tests))
        # Sail refuses a union whose column is never null in one table, and null in another.
        own = (
            f"CAST(if(source IS NULL, NULL, {columns.get(key, 'NULL')}) AS {kind}) AS {key}"
            for key, kind in types.items()
        )
        return rows.selectExpr(*shared, *own)

    rows = union_all([rows_of(number, *each) for number, each in enumerate(members.items())])
    return replace(
        first,
        all_rows=rows,
        candidates=rows,
        recipients=None,
        columns={name: F.col(name) for name in rows.columns},
        in_windows=F.lit(True),
        in_window=~F.col("pre") if first.has_pre else F.lit(True),
        is_irregular=F.lit(False),
        values=values,
        meanings=dict.fromkeys([*rows.columns, "in_windows", "in_window"]),
        has_time="time" in types,
        has_event_id="event_id" in types,
        keeps_last=analysis.table.keep == "last",
        has_recipients=False,
        most_days=max(events.most_days for events in members.values()),
        has_only_dates=len(dated) == len(members),
    )
