"""Every column and expression that an analysis names, resolved before any data is read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from dyadspark.errors import InputError, Problems, examples, fault
from dyadspark.inputs.column_names import find_name
from dyadspark.inputs.fields import Expression, Field, Resolver, as_number
from dyadspark.inputs.sql_text import counts_distinct
from dyadspark.python_names import either, named
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.metrics.tally import Tally
from dyadspark.spec.options import table_key

_POSITION, _RECIPIENT = "dyadspark_position", "dyadspark_recipient"


@dataclass(frozen=True)
class Resolved:
    """One input, which still has the user's columns."""

    frame: DataFrame
    fields: dict[str, Field]  # by the key that names them, such as `source` or `stratum`
    segments: list[Field]
    values: list[Field | None] = field(default_factory=list)  # what each tally sums or counts; None for every row
    recipients: Column | None = None  # where a row of the input lists several. `frame` has a row for each

    @property
    def expressions(self) -> list[Expression]:
        return [
            each.expression
            for each in (*self.fields.values(), *self.segments, *self.values)
            if each and each.expression
        ]

    def first_values(self, key: str) -> str:
        """As the user's table has them, for a message. Empty where no row has a value."""
        texts = self.frame.select(self.fields[key].column.cast("string").alias("text"))
        return examples(row[0] for row in texts.where("text IS NOT NULL").take(3))


def resolve_columns(rows: DataFrame, units: DataFrame, analysis: Analysis) -> tuple[Resolved, Resolved]:
    problems, table, listed = Problems(), analysis.table, analysis.assignments
    tallies = analysis.layout.tallies
    dyads = Resolver(rows, [tally.expression for tally in tallies.values() if not tally.takes_every_row])
    assignments = Resolver(units)
    ends = ("user",) if table.user else ("source", "target")
    is_misplaced = find_name(table.source, assignments.names) and not find_name(table.source, dyads.names)
    if is_misplaced and find_name(listed.unit, dyads.names) and not find_name(listed.unit, assignments.names):
        raise InputError(
            f"the two tables seem to be swapped: {table.source!r} is a column of the assignments, and {listed.unit!r} "
            f"one of the {analysis.table_name}. The table of events comes first, and that of the users second."
        )
    of_dyads = _fields(dyads, table_key(analysis.table_name), table, (*ends, "time", "event_id"), problems)
    if user := of_dyads.pop("user", None):
        of_dyads |= {"source": user, "target": user}
    of_units = _fields(assignments, "assignments", listed, ("unit", "variant", "time", "since"), problems)
    of_units |= _fields(assignments, "design", analysis.design, ("probability", "stratum", "cluster"), problems)
    advice = f"of the assignments. Name it under {named('assignments.segments')}"
    events = Resolved(rows, of_dyads, _segments(table.segments, "segments", dyads, assignments, advice, problems))
    advice = "of the dyads. Name it under " + either("the job's own segments", "segments")
    by_user = _segments(listed.segments, "assignments.segments", assignments, dyads, advice, problems)
    for name, tally in tallies.items():
        with problems.gather():
            events.values.append(_tally_field(dyads, analysis.layout.owners[name], tally))
    problems.raise_any()
    return _one_recipient_a_row(events, table.target_separator), Resolved(units, of_units, by_user)


def _fields(frame: Resolver, section: str, owner: object, keys: Sequence[str], problems: Problems) -> dict[str, Field]:
    fields = {}
    for key in keys:
        with problems.gather():
            if (text := getattr(owner, key)) is not None:
                fields[key] = frame.resolve(
                    text, f"{section}.{key}", allows_array=key == "target", as_written=key == "stratum"
                )
    return fields


def _segments(
    names: Sequence[str], key: str, own: Resolver, other: Resolver, if_in_other: str, problems: Problems
) -> list[Field]:
    fields = []
    for name in names:
        with problems.gather():
            if not find_name(name, own.names) and find_name(name, other.names):
                raise InputError(fault(key, f": {name!r} is a column {if_in_other}."))
            fields.append(own.resolve(name, key, as_written=True))
    return fields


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
    return replace(
        resolved,
        frame=for_each_recipient(resolved.frame, recipients),
        fields=resolved.fields | {"target": replace(target, column=F.col(_RECIPIENT), type=kind, is_padded=False)},
        recipients=recipients,
    )


def for_each_recipient(rows: DataFrame, recipients: Column | None) -> DataFrame:
    return rows if recipients is None else rows.select("*", F.posexplode_outer(recipients).alias(_POSITION, _RECIPIENT))


def is_extra_recipient() -> Column:
    return F.coalesce(F.col(_POSITION), F.lit(0)) > 0


def _tally_field(dyads: Resolver, name: str, tally: Tally) -> Field | None:
    text = tally.expression
    if tally.takes_every_row:
        return None
    if not find_name(text, dyads.names) and counts_distinct(text):
        pairs = either('{pairs: "*"}', "Pairs()")
        raise InputError(
            fault(
                f"metrics.{name}",
                ": a distinct count does not add up over pairs. For distinct partners or conversations "
                f"use a pair metric: {pairs}, with at_least or both_ways as needed.",
            )
        )
    value = dyads.resolve(text, f"metrics.{name}")
    if not tally.counts_rows:
        as_number(value)  # refuses a type that cannot be summed
    return value
