"""Segments: a row counts once in the whole, and once more under its value of each segment column.

A segment's key is `index=value`, where the index numbers the columns. The bare index stands for null, and `index+`
for all the rarer values of a column that has too many.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from dyadspark.inputs.events import WHOLE, Events
from dyadspark.spark.sql import aggregate
from dyadspark.spec.analysis import FIRST_USER_SEGMENT

MAX_VALUES = 50
_REST, _OF_TARGET = "+", "~"
IS_BY_USER = "segment RLIKE '^9[0-9]{5}'"  # its index is FIRST_USER_SEGMENT or more
_INDEX = "CAST(regexp_extract(segment, '^[0-9]+', 0) AS INT)"

Kept = Mapping[int, Sequence[str]]  # for each column, the keys that stay segments of their own


class TooManyValues(Exception):
    """A column of the dyads may have more values than there can be segments."""


def most_values(keys: Iterable[str]) -> int:
    """Of any one column, without its pooled ones."""
    return max(Counter(key.partition("=")[0] for key in set(keys)).values(), default=0)


def limit_values(keys: Iterable[str]) -> None:
    """The segments by user were pooled beforehand."""
    if most_values(key for key in keys if key and _index(key) < FIRST_USER_SEGMENT) > MAX_VALUES:
        raise TooManyValues


def _index(key: str) -> int:
    return int(key.partition("=")[0].rstrip(_REST))


def commonest(weighted: DataFrame) -> Kept:
    """From `segment` and `weight`: all of a column's keys or, if they are too many, those with the most weight."""
    totals = aggregate(weighted.where("segment RLIKE '^[0-9]' AND weight > 0"), ["segment"], ["sum(weight) AS weight"])
    rank = f"row_number() OVER (PARTITION BY {_INDEX} ORDER BY weight DESC, segment) AS rank"
    ranked = totals.selectExpr(f"{_INDEX} AS index", rank, "segment").where(f"rank <= {MAX_VALUES + 1}")
    found: dict[int, list[str]] = {}
    for index, _, key in sorted(ranked.collect()):
        found.setdefault(index, []).append(key)
    return {index: keys if len(keys) <= MAX_VALUES else keys[: MAX_VALUES - 1] for index, keys in found.items()}


def pooled(key: Column, index: int, kept: Kept) -> Column:
    return F.when(key.isin(*kept.get(index, [WHOLE])), key).otherwise(f"{index}{_REST}")


def pool_events(events: Events, kept: Kept) -> Events:
    keys = {name: pooled(events.columns[name], index, kept) for index, name in enumerate(events.segments)}
    return replace(events, columns={**events.columns, **keys})


def segment_name(key: str, names: Mapping[int, str]) -> str | None:
    if key == WHOLE:
        return None
    index, has_value, value = key.partition("=")
    shown = f'"{value}"' if value.strip('"') in ("null", "(other)", "") else value
    return f"{names[int(index.rstrip(_REST))]}={shown if has_value else '(other)' if _REST in index else 'null'}"


def user_segment_keys(names: Sequence[str], by_target: bool) -> dict[str, str]:
    """A row's keys in the segments by user, which are its source's. `by_target` adds the target's, with a mark."""
    keys = {f"source_{name}": f"if(forward, lo_{name}, hi_{name})" for name in names}
    for name in names if by_target else ():
        keys[f"target_{name}"] = (
            f"if(lo_{name} != hi_{name}, concat('{_OF_TARGET}', if(forward, hi_{name}, lo_{name})), NULL)"
        )
    return keys


def in_each_segment(rows: DataFrame, keys: Sequence[str], by_target: bool) -> DataFrame:
    """Each row once for the whole and once for each of its keys, as `segment`. A target's mark becomes `of_target`."""
    rows = rows.selectExpr("*", f"explode(array('', {', '.join(keys)})) AS segment").where("segment IS NOT NULL")
    if not by_target:
        return rows
    rows = rows.withColumn("of_target", F.expr(f"startswith(segment, '{_OF_TARGET}')"))
    return rows.withColumn("segment", F.expr("if(of_target, substring(segment, 2), segment)"))
