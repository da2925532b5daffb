"""Which tables each metric reads."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

from dyadspark.errors import InputError, Problems, examples, fault, suggest
from dyadspark.python_names import either, set_to
from dyadspark.spec.metrics.base import Metric
from dyadspark.spec.metrics.parts import with_parts
from dyadspark.spec.options import DYADS, EventTable, wait_for


def in_their_tables(metrics: Mapping[str, Metric], tables: Mapping[str, EventTable]) -> dict[str, Metric]:
    """A metric that names no table reads the dyads, or the only table."""
    default = DYADS if DYADS in tables or len(tables) > 1 else next(iter(tables))
    return {name: each if each.table or each.parts else replace(each, table=default) for name, each in metrics.items()}


def tables_behind(name: str, placed: Mapping[str, Metric]) -> dict[str, str]:
    """By each tally that the metric comes from. The metrics are `in_their_tables`."""
    return {
        key: tally.table or placed[own].table or DYADS
        for own in with_parts(name, placed)
        for key, tally in placed[own].tallies(own).items()
    }


def place_metrics(placed: Mapping[str, Metric], tables: Mapping[str, EventTable]) -> dict[str, tuple[str, ...]]:
    """Each metric's tables, in the job's order."""
    problems, found = Problems(), {name: set(tables_behind(name, placed).values()) for name in placed}
    for name, metric in placed.items():
        for table in () if metric.parts else sorted(found[name]):
            if table in tables:
                misfit = metric.misfit(table, bool(tables[table].user))
                problems.require(not misfit, fault(f"metrics.{name}", f" {misfit}"))
            elif table != DYADS:
                problems.add(fault(f"metrics.{name}", f": there is no table {table!r}. {suggest(table, tables)}"))
            else:
                way = either("from", "table=")
                problems.add(fault(f"metrics.{name}", f": name its table with {way}, as one of {examples(tables)}."))
    problems.raise_any()
    for name, metric in placed.items():
        with problems.gather():
            _check_joint(name, metric, {key: tables[key] for key in sorted(found[name])})
    problems.raise_any()
    return {name: tuple(table for table in tables if table in own) for name, own in found.items()}


def _check_joint(name: str, metric: Metric, tables: Mapping[str, EventTable]) -> None:
    of_users, key = [own for own, table in tables.items() if table.user], f"metrics.{name}"
    if metric.parts and metric.table and list(tables) != [metric.table]:
        why = (
            f": a {metric.kind} reads its parts' tables, which are {examples(tables)}. Drop {either('from', 'table=')}."
        )
        raise InputError(fault(key, why))
    if 0 < len(of_users) < len(tables):
        raise InputError(
            fault(
                key,
                f" mixes rows between two users with one user's events ({examples(of_users)}). The first show what a "
                "launch does, and the second what it does to one user while the others stay as they are, so no "
                "interval covers the mix. To read both by user, list the table of pairs again under tables, with "
                "user in place of source and target.",
            )
        )
    if len({table.keep == "last" for table in tables.values() if table.event_id}) > 1:
        why = f" reads {examples(tables)} as one, but they keep different copies of an event."
        raise InputError(fault(key, f"{why} Give each that has an event_id {set_to('keep', 'last')}."))


def joint_name(names: Sequence[str]) -> str:
    return " + ".join(names)


def joint_table(tables: Sequence[EventTable]) -> EventTable:
    """The rows of several as one. It has the segments that they all have, and waits for the slowest."""
    with_ids = next((table for table in tables if table.event_id), tables[0])
    return tables[0].but(
        time=tables[0].time if all(table.time for table in tables) else None,
        late=max(tables, key=wait_for).late,
        self_loops="include" if any(table.self_loops == "include" for table in tables) else "drop",
        target_separator=None,
        event_id=with_ids.event_id,
        keep=with_ids.keep,
        segments=[name for name in tables[0].segments if all(name in table.segments for table in tables)],
    )


def as_pairs(name: str, tables: Mapping[str, EventTable], sources: Mapping[str, Hashable]) -> EventTable | None:
    """One user's events as rows between two, where a table of pairs reads the same rows with that user as an end."""
    own = tables[name]
    for other, pairs in tables.items():
        is_same = name in sources and sources[name] == sources.get(other)
        if is_same and not pairs.user and own.user in (pairs.source, pairs.target):
            ends = {key: getattr(pairs, key) for key in ("source", "target", "target_separator")}
            return own.but(**ends, user=None, self_loops="drop", segments=[])
    return None
