"""Pooling the segments of a table's columns whose value could tell who their few users are."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.inputs.events import Events
from dyadspark.spark.lookup.sieve import IS_SOURCE, for_each_end
from dyadspark.spark.segments import FEWEST_USERS, REST
from dyadspark.spark.sql import aggregate
from dyadspark.spec.analysis import FIRST_USER_SEGMENT


def are_common(rows: Iterable[Sequence[object]]) -> set[object]:
    """Of rows with a source, a target and keys: the keys that enough users sent, and enough received."""
    users: dict[object, tuple[set[object], set[object]]] = {}
    for source, target, *keys in rows:
        for key in keys if None not in (source, target) else ():
            for own, user in zip(users.setdefault(key, (set(), set())), (source, target), strict=True):
                own.add(user)
    return {key for key, both in users.items() if min(map(len, both)) >= FEWEST_USERS}


def rare_among(keys: Collection[str], events: Events, rows: DataFrame) -> set[str]:
    """The same test on a table's rows, for some keys."""
    found = events.only(()).of_rows(rows).where("source IS NOT NULL AND target IS NOT NULL")
    found = found.selectExpr("source", "target", f"explode(array({', '.join(events.segments)})) AS segment")
    ends = for_each_end(found.where(F.col("segment").isin(*keys)))
    users = ends.selectExpr("segment", IS_SOURCE, f"if({IS_SOURCE}, source, target) AS id").distinct()
    counts = aggregate(users, ["segment"], [f"least(count_if({IS_SOURCE}), count_if(NOT {IS_SOURCE})) AS users"])
    return set(keys) - {row["segment"] for row in counts.where(f"users >= {FEWEST_USERS}").collect()}


def pool_rare(events: Events, rare: Collection[str]) -> Events:
    keys = {name: events.columns[name] for name in events.segments}
    keys = {
        name: F.when(key.isin(*rare), f"{index}{REST}").otherwise(key) for index, (name, key) in enumerate(keys.items())
    }
    return replace(events, columns={**events.columns, **keys})


def has_value_of_row(key: str) -> bool:
    return (index := re.match(r"\d+(?==)", key)) is not None and int(index[0]) < FIRST_USER_SEGMENT
