"""Where a job's expressions pass over a null, which may stand for zero or for unknown. Only the user can say which."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations
from typing import TYPE_CHECKING

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from dyadspark.inputs.fields import Field, Resolver, as_number
from dyadspark.inputs.input import SAMPLED_ROWS, Origin
from dyadspark.inputs.resolve import Resolved
from dyadspark.inputs.sql_text import parsed, text_of
from dyadspark.python_names import either
from dyadspark.redact import redact
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.metrics.arithmetic import divisions, names_in

if TYPE_CHECKING:
    from sqlglot import exp


@dataclass(frozen=True)
class Doubt:
    code: str  # of its fault
    metric: str | None  # None for the table's filter
    what: str  # follows "12 rows"
    is_lost: Column
    among: Column  # the rows that would count, with the lost ones


def list_doubts(dyads: Resolved, analysis: Analysis, with_nulls: set[str] | None = None) -> list[Doubt]:
    """`with_nulls` has the tallies that have any null value, where that is known."""
    layout, resolver, doubts = analysis.layout, Resolver(dyads.frame), list[Doubt]()
    fields = dict(zip(layout.tallies, dyads.values, strict=True))
    first_tallies = {name: next(iter(each.tallies(name)), "") for name, each in analysis.metrics.items()}
    for tally, field in fields.items():
        name = layout.owners[tally]
        if field and field.expression and tally in (name, first_tallies.get(name)):
            doubts += _in_expression(field.expression.text, isinstance(field.type, T.BooleanType), name, resolver)
    for name, metric in analysis.metrics.items():
        plain = (each for each in divisions(metric.arithmetic(name)) if {each.left, each.right} <= fields.keys())
        for own, other in (both for each in plain if metric.parts for both in permutations(names_in(each), 2)):
            field, is_sum = fields[own], not layout.tallies[own].counts_rows
            if field and is_sum and layout.tallies[other].adds_up and (with_nulls is None or own in with_nulls):
                counted = _is_counted(fields[other], layout.tallies[other].counts_rows)
                what = _about_ratio(name, own, other, layout.tallies[own].expression)
                doubts.append(Doubt("null_values", name, what, as_number(field).isNull() & counted, counted))
    return doubts


def filter_doubt(origin: Origin) -> Doubt | None:
    """It is about rows that the filtered table does not have."""
    if not (origin.where and origin.condition is not None and (tree := parsed(origin.where)) and _is_negated(tree)):
        return None
    what = f"are left out by where, as it is null for them. {_both_lines(tree, origin.where)}"
    return Doubt("null_values", None, what, origin.condition.isNull(), ~origin.condition.eqNullSafe(False))


def questions_about_nulls(dyads: Resolved, analysis: Analysis, origin: Origin) -> Iterator[str]:
    """For `check`, from the first rows alone."""
    for frame, doubts in ((dyads.frame, list_doubts(dyads, analysis)), (origin.frame, [filter_doubt(origin)])):
        if asked := [doubt for doubt in doubts if doubt]:
            rows = frame.select(*(doubt.is_lost.alias(f"lost{k}") for k, doubt in enumerate(asked))).take(SAMPLED_ROWS)
            for doubt, lost in zip(asked, zip(*rows, strict=True), strict=False):
                yield from [f"Of the first {len(rows):,} rows, {lost.count(True):,} {doubt.what}"] if any(lost) else []


def _is_counted(field: Field | None, counts_rows: bool) -> Column:
    if field is None:
        return F.lit(True)
    if isinstance(field.type, T.BooleanType):
        return field.column.eqNullSafe(True)
    return (field.column if counts_rows else as_number(field)).isNotNull()


def _about_ratio(ratio: str, own: str, other: str, text: str) -> str:
    mean = either(f"{{mean: {text}}}", f'Mean("{text}")')
    return redact(
        f"count in {other!r} but have no value for {own!r}, so the ratio {ratio!r} takes them as zero. If a null "
        f"means unknown, write the average as {mean}. If it means zero, sum coalesce({text}, 0)."
    )


def _in_expression(text: str, is_condition: bool, metric: str, resolver: Resolver) -> Iterator[Doubt]:
    from sqlglot import exp

    if not (tree := parsed(text)):
        return

    def column(node: exp.Expr) -> Column:
        return resolver.resolve(text_of(node, text), f"metrics.{metric}").column

    conditions = [tree.this] if is_condition else []
    for node in tree.walk(prune=lambda node: isinstance(node, exp.Lambda | exp.Select)):
        conditions += [node.this] if isinstance(node, exp.If) else []
        if _converts(node) and (given := next(node.iter_expressions())).find(exp.Column) and _is_read(node):
            what = (
                f"have a value that {redact(text_of(node, text))} turns into null, so they add nothing to {metric!r}."
            )
            had = column(given).isNotNull()
            yield Doubt("lost_values", metric, what, column(node).isNull() & had, had)
    for node in filter(_is_negated, conditions):
        what = f"do not count for {metric!r}, as its condition is null for them. {_both_lines(node, text)}"
        yield Doubt("null_values", metric, what, column(node).isNull(), ~column(node).eqNullSafe(False))


def _converts(node: exp.Expr) -> bool:
    """With ANSI mode off, a plain cast gives null as `try_cast` does."""
    from sqlglot import exp

    if isinstance(node, exp.Cast):
        return not node.to.is_type("text", "varchar")
    return isinstance(node, exp.Anonymous) and node.name.lower().startswith("try_to_")


def _is_read(node: exp.Expr) -> bool:
    """In every row. In a branch, it may be one that the row does not take."""
    from sqlglot import exp

    return node.find_ancestor(exp.If, exp.Case, exp.Coalesce) is None


def _is_negated(condition: exp.Expr) -> bool:
    from sqlglot import exp

    return any(
        isinstance(node, exp.NEQ)
        or (isinstance(node, exp.Not) or node.args.get("negate"))
        and not isinstance(node.this.unnest() if isinstance(node, exp.Not) else node, exp.Is)
        for node in condition.walk(prune=lambda node: isinstance(node, exp.Select))
    )


def _both_lines(condition: exp.Expr, text: str) -> str:
    from sqlglot import exp

    own, columns = text_of(condition.unnest(), text), {each.sql("spark") for each in condition.find_all(exp.Column)}
    counted = f"{own} or {columns.pop()} is null" if len(columns) == 1 else f"coalesce({own}, true)"
    return redact(f"To count them, write {counted}. To leave them out, write coalesce({own}, false).")
