"""Every column and expression that an analysis names, resolved before any data is read."""

from __future__ import annotations

from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from dyadspark.errors import Problems
from dyadspark.inputs.fields import Field, as_number, resolve
from dyadspark.inputs.times import is_within
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.metrics import Count, Sum


@dataclass(frozen=True)
class Resolved:
    dyads: DataFrame
    assignments: DataFrame
    fields: dict[str, Field]  # by role: source, target, time, unit, variant, probability, stratum, cluster
    segments: list[Field]
    values: dict[str, Column | None]  # what each row adds to each sum or count; None counts the row
    within: dict[str, Column]  # by the window's name


def resolve_columns(dyads: DataFrame, assignments: DataFrame, analysis: Analysis) -> Resolved:
    problems, design = Problems(), analysis.design
    resolved = Resolved(dyads, assignments, {}, [], {}, {})
    for frame, section, owner, roles in (
        (dyads, "dyads", analysis, ("source", "target", "time")),
        (assignments, "assignments", analysis, ("unit", "variant")),
        (assignments, "design", design, ("probability", "stratum", "cluster")),
    ):
        for role in roles:
            if getattr(owner, role) is not None or role in ("source", "target", "unit"):
                with problems.gather():
                    resolved.fields[role] = resolve(frame, getattr(owner, role), f"{section}.{role}")
    for name in analysis.segments:
        with problems.gather():
            resolved.segments.append(resolve(dyads, name, "segments"))
    for name, metric in analysis.layout.additive.items():
        with problems.gather():
            resolved.values[name] = _row_value(dyads, name, metric)
    for name in ("window", "pre_window"):
        span = analysis.span(name)
        if span and "time" in resolved.fields:
            with problems.gather():
                resolved.within[name] = is_within(resolved.fields["time"], span, analysis.time_unit)
    problems.raise_any()
    return resolved


def _row_value(dyads: DataFrame, name: str, metric: Sum | Count) -> Column | None:
    if isinstance(metric, Count) and metric.expression.strip() == "*":
        return None
    field = resolve(dyads, metric.expression, f"metrics.{name}")
    if isinstance(metric, Sum) or isinstance(field.type, T.BooleanType):
        return as_number(field)
    return F.when(~F.isnan(field.column) & field.column.isNotNull() if field.is_float else field.column.isNotNull(), 1)
