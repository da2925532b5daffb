"""Which table each metric reads."""

from __future__ import annotations

from collections.abc import Mapping

from dyadspark.errors import Problems, examples, fault, suggest
from dyadspark.python_names import either
from dyadspark.spec.metrics import Metric, Pairs, Ratio, Users
from dyadspark.spec.options import DYADS, EventTable


def place_metrics(metrics: Mapping[str, Metric], tables: Mapping[str, EventTable]) -> dict[str, str]:
    """The table's name, by the metric's. A metric that names none reads the dyads, or the only table."""
    problems, placed = Problems(), {}
    default = DYADS if DYADS in tables or len(tables) > 1 else next(iter(tables))
    for name, metric in metrics.items():
        if isinstance(metric, Ratio):
            continue
        if (table := metric.table or default) in tables:
            placed[name] = table
            _check_kind(name, metric, table, tables[table], problems)
        elif metric.table:
            problems.add(fault(f"metrics.{name}", f": there is no table {table!r}. {suggest(table, tables)}"))
        else:
            way = either("from", "table=")
            problems.add(fault(f"metrics.{name}", f": name its table with {way}, as one of {examples(tables)}."))
    problems.raise_any()
    for name, metric in metrics.items():
        if isinstance(metric, Ratio):
            placed[name] = placed[metric.numerator]
            spanned = sorted({placed[name], placed[metric.denominator], metric.table or placed[name]})
            problems.require(
                len(spanned) == 1,
                fault(
                    f"metrics.{name}",
                    f" is a ratio across the tables {examples(spanned)}. Its interval needs both parts "
                    "for each pair or user side by side, so put their rows in one table.",
                ),
            )
    problems.raise_any()
    return placed


def _check_kind(name: str, metric: Metric, table_name: str, table: EventTable, problems: Problems) -> None:
    if isinstance(metric, Users) and not table.user:
        problems.add(
            f"metrics.{name} counts users, but the rows of {table_name!r} are between two. Count pairs, "
            "or list that table again under tables, with user in place of source and target."
        )
    elif type(metric) is Pairs and table.user:
        problems.add(f"metrics.{name} counts pairs, but each row of {table_name!r} has one user. Count users.")
