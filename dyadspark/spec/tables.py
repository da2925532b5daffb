"""Which table each metric reads."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

from dyadspark.errors import Problems, examples, fault, suggest
from dyadspark.python_names import either
from dyadspark.spec.metrics.base import Metric
from dyadspark.spec.options import DYADS, EventTable


def place_metrics(metrics: Mapping[str, Metric], tables: Mapping[str, EventTable]) -> dict[str, str]:
    """The table's name, by the metric's. A metric that names none reads the dyads, or the only table."""
    problems, placed = Problems(), {}
    default = DYADS if DYADS in tables or len(tables) > 1 else next(iter(tables))
    tally_tables: dict[str, str] = {}
    for name, metric in metrics.items():
        if not metric.tallies(name):
            continue
        if (table := metric.table or default) in tables:
            tally_tables |= dict.fromkeys(metric.tallies(name), table)
            if misfit := metric.misfit(table, bool(tables[table].user)):
                problems.add(fault(f"metrics.{name}", f" {misfit}"))
        elif metric.table:
            problems.add(fault(f"metrics.{name}", f": there is no table {table!r}. {suggest(table, tables)}"))
        else:
            way = either("from", "table=")
            problems.add(fault(f"metrics.{name}", f": name its table with {way}, as one of {examples(tables)}."))
    problems.raise_any()
    for name, metric in metrics.items():
        spanned = sorted({tally_tables[tally] for tally in metric.reads(name)}.union(filter(None, [metric.table])))
        placed[name] = spanned[0]
        problems.require(
            len(spanned) == 1,
            fault(
                f"metrics.{name}",
                f" is a {metric.kind} across the tables {examples(spanned)}. Its interval needs both parts "
                "for each pair or user side by side, so put their rows in one table.",
            ),
        )
    problems.raise_any()
    return placed


def as_pairs(name: str, tables: Mapping[str, EventTable], sources: Mapping[str, Hashable]) -> EventTable | None:
    """One user's events as rows between two, where a table of pairs reads the same rows with that user as an end."""
    own = tables[name]
    for other, pairs in tables.items():
        is_same = name in sources and sources[name] == sources.get(other)
        if is_same and not pairs.user and own.user in (pairs.source, pairs.target):
            ends = {key: getattr(pairs, key) for key in ("source", "target", "target_separator")}
            return own.but(**ends, user=None, self_loops="drop", segments=[])
    return None
