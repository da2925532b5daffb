"""Every column and expression that an analysis names, resolved before any data is read."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import or_

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from dyadspark.errors import InputError, Problems
from dyadspark.inputs.column_names import find_name
from dyadspark.inputs.fields import Field, as_number, resolve
from dyadspark.inputs.times import as_micros, is_in_other_unit, is_undated, is_within
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.metrics import Count, Pairs, Sum

POSITION, _RECIPIENT = "dyadspark_position", "dyadspark_recipient"


@dataclass(frozen=True)
class Resolved:
    dyads: DataFrame
    assignments: DataFrame
    fields: dict[str, Field]  # by role: source, target, time, unit, variant, probability, stratum, cluster
    segments: list[Field] = field(default_factory=list)
    unit_segments: list[Field] = field(default_factory=list)
    # What each row adds to each metric; None counts the row.
    values: dict[str, Column | None] = field(default_factory=dict)
    within: dict[str, Column] = field(default_factory=dict)  # by the window's name
    # True for a row that would be in a window if its time had another unit.
    other_unit: list[Column] = field(default_factory=list)
    # `time` and `exposure` on one scale, where they are to be compared.
    micros: dict[str, Column] = field(default_factory=dict)


def resolve_columns(dyads: DataFrame, assignments: DataFrame, analysis: Analysis) -> Resolved:
    problems, design = Problems(), analysis.design
    resolved = Resolved(dyads, assignments, {})
    for frame, section, owner, roles in (
        (dyads, "dyads", analysis.table, ("source", "target", "time", "event_id")),
        (assignments, "assignments", analysis.assignments, ("unit", "variant")),
        (assignments, "design", design, ("probability", "stratum", "cluster")),
    ):
        for role in roles:
            if getattr(owner, role) is not None or role in ("source", "target", "unit"):
                with problems.gather():
                    resolved.fields[role] = resolve(frame, getattr(owner, role), f"{section}.{role}", role == "target")
    for name in analysis.table.segments:
        with problems.gather():
            _refuse_other_table(
                name,
                dyads,
                assignments,
                "segments",
                "the assignments",
                "assignments.segments (in Python, unit_segments)",
            )
            resolved.segments.append(resolve(dyads, name, "segments"))
    for name in analysis.assignments.segments:
        with problems.gather():
            _refuse_other_table(name, assignments, dyads, "assignments.segments", "the dyads", "the job's own segments")
            resolved.unit_segments.append(resolve(assignments, name, "assignments.segments"))
    for name, metric in analysis.layout.additive.items():
        with problems.gather():
            resolved.values[name] = _row_value(dyads, name, metric)
    for name in ("window", "pre_window"):
        span = analysis.span(name)
        if span and "time" in resolved.fields:
            with problems.gather():
                resolved.within[name] = is_within(resolved.fields["time"], span, analysis.table.time_unit)
                other_unit = is_in_other_unit(resolved.fields["time"], span, analysis.table.time_unit)
                resolved.other_unit.extend([] if other_unit is None else [other_unit])
    if analysis.assignments.time:
        with problems.gather():
            exposure, span = (
                resolve(assignments, analysis.assignments.time, "assignments.time"),
                analysis.span("window"),
            )
            resolved.micros["exposure"] = as_micros(exposure, span, analysis.table.time_unit, refuses_other_units=True)
            resolved.fields["exposure"] = exposure
            if "time" in resolved.fields:
                resolved.micros["time"] = as_micros(resolved.fields["time"], span, analysis.table.time_unit)
    problems.raise_any()
    return _one_recipient_a_row(resolved, analysis.table.target_separator)


def in_any_window(dyads: DataFrame, analysis: Analysis) -> Column:
    """True for the rows that the analysis looks at: those in a window, and those with no time."""
    spans = [span for name in ("window", "pre_window") if (span := analysis.span(name))]
    if not (spans and analysis.table.time):
        return F.lit(True)
    time = resolve(dyads, analysis.table.time, "dyads.time")
    return reduce(or_, (is_within(time, span, analysis.table.time_unit) for span in spans), is_undated(time))


def _one_recipient_a_row(resolved: Resolved, separator: str | None) -> Resolved:
    """A row with an empty list stays one row, with no id."""
    target = resolved.fields["target"]
    if isinstance(target.type, T.ArrayType):
        recipients, kind = target.column, target.type.elementType
    elif separator and target.is_text:
        mark = "".join(f"\\x{{{ord(char):X}}}" for char in separator)
        recipients, kind = F.array_remove(F.split(F.trim(target.column), f" *{mark} *"), ""), T.StringType()
    else:
        return resolved
    dyads = resolved.dyads.select("*", F.posexplode_outer(recipients).alias(POSITION, _RECIPIENT))
    return replace(
        resolved, dyads=dyads, fields=resolved.fields | {"target": Field(F.col(_RECIPIENT), kind, target.description)}
    )


def _refuse_other_table(name: str, own: DataFrame, other: DataFrame, key: str, table: str, right_key: str) -> None:
    if isinstance(name, str) and not find_name(name, own.columns) and find_name(name, other.columns):
        raise InputError(f"{key}: {name!r} is a column of {table}. Name it under {right_key}.")


def _row_value(dyads: DataFrame, name: str, metric: Sum | Count | Pairs) -> Column | None:
    text = metric.expression
    if not isinstance(metric, Sum) and text.strip() == "*":
        return None
    if re.match(r"(?i)\s*(count\s*\(\s*)?distinct[\s(]", text) and not find_name(text, dyads.columns):
        raise InputError(
            f"metrics.{name}: a distinct count does not add up over pairs. For distinct partners or conversations "
            'use a pair metric: {pairs: "*"}, with at_least or both_ways as needed (in Python, Pairs()).'
        )
    value = resolve(dyads, text, f"metrics.{name}")
    if isinstance(metric, Sum) or isinstance(value.type, T.BooleanType):
        return as_number(value)
    return F.when(~F.isnan(value.column) & value.column.isNotNull() if value.is_float else value.column.isNotNull(), 1)
