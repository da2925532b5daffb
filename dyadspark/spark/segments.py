"""Segments: a row counts once in the whole, and once more under its value of each segment column.

A segment's key is `index=value`, where the index numbers the columns. The bare index stands for null, and `index+`
for all the rarest values of a column. A segment by pair has what follows the index in the keys of
both ends, and then `:` and the length of the first, as any mark between the two could be part of a value.
"""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from dyadspark.inputs.events import WHOLE, Events
from dyadspark.redact import without_secrets
from dyadspark.spark.sql import aggregate
from dyadspark.spec.analysis import FIRST_SEGMENT_BY, FIRST_USER_SEGMENT

MAX_VALUES, MAX_VALUES_OF_PAIRS = 50, 10
FEWEST_USERS = 10  # a value that fewer have could tell who they are, so it is pooled
REST, _OF_REPLY = "+", "~"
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
    return int(re.split("[=+:]", key, maxsplit=1)[0])


def commonest(weighted: DataFrame, least: int = 1) -> Kept:
    """From `segment` and `weight`: a column's keys that have the `least` or, if they are too many, those with most."""
    totals = aggregate(weighted.where("segment RLIKE '^[0-9]' AND weight > 0"), ["segment"], ["sum(weight) AS weight"])
    totals = totals.where(f"weight >= {least} OR segment NOT RLIKE '^[0-9]+='")
    rank = f"row_number() OVER (PARTITION BY {_INDEX} ORDER BY weight DESC, segment) AS rank"
    ranked = totals.selectExpr(f"{_INDEX} AS index", rank, "segment").where(f"rank <= {MAX_VALUES + 1}")
    found: dict[int, list[str]] = {}
    for index, _, key in sorted(ranked.collect()):
        found.setdefault(index, []).append(key)
    return at_most(MAX_VALUES, found)


def at_most(values: int, ranked: Kept) -> Kept:
    """The pooled ones count as a value."""
    return {index: keys if len(keys) <= values else keys[: values - 1] for index, keys in ranked.items()}


def pooled(key: Column, index: int, kept: Kept) -> Column:
    return F.when(key.isin(*kept.get(index, [WHOLE])), key).otherwise(f"{index}{REST}")


def pool_events(events: Events, kept: Kept) -> Events:
    keys = {name: pooled(events.columns[name], index, kept) for index, name in enumerate(events.segments)}
    return replace(events, columns={**events.columns, **keys})


def segment_name(key: str, names: Mapping[int, str]) -> str | None:
    if key == WHOLE:
        return None
    index = _index(key)
    rest = key.removeprefix(str(index))
    hide = without_secrets if "${env:" in names[index] else str  # a value may have what its expression has
    if index < FIRST_SEGMENT_BY["pair"]:
        return f"{names[index]}={hide(_shown(rest))}"
    both, _, length = rest.rpartition(":")
    ends = (_shown(own, among_two=True) for own in (both[: int(length)], both[int(length) :]))
    return f"{names[index]}={hide('>'.join(ends))}"


def _shown(rest: str, among_two: bool = False) -> str:
    """What follows a key's index. A value that could be taken for something else gets quotes."""
    if not rest.startswith("="):
        return "(other)" if rest else "null"
    value = rest[1:]
    if among_two and {">", '"'} & set(value):
        return json.dumps(value, ensure_ascii=False)
    return f'"{value}"' if value.strip('"') in ("null", "(other)", "") else value


def user_segment_keys(names: Sequence[str], ends: Sequence[str], with_replies: bool) -> dict[str, str]:
    """A row's keys in the segments by user. `with_replies` adds, with a mark, those that a reply to it would have."""
    keys = {}
    for end, (number, name) in product(ends, enumerate(names)):
        own, reply = (_user_key(end, number, name, way) for way in ("forward", "NOT forward"))
        keys[f"{end}_{name}"] = own
        keys |= (
            {f"reply_{end}_{name}": f"if({own} != {reply}, concat('{_OF_REPLY}', {reply}), NULL)"}
            if with_replies
            else {}
        )
    return keys


def _user_key(end: str, number: int, name: str, lo_sends: str) -> str:
    column, index = f"few_{name}" if end == "pair" else name, FIRST_SEGMENT_BY[end] + number
    source, target = (
        f"substring(if({lo_sends}, {first}_{column}, {second}_{column}), {len(str(index)) + 1})"
        for first, second in (("lo", "hi"), ("hi", "lo"))
    )
    rest = {"source": source, "target": target, "pair": f"{source}, {target}, ':', CAST(length({source}) AS STRING)"}
    return f"concat('{index}', {rest[end]})"


def in_each_segment(rows: DataFrame, keys: Sequence[str], with_replies: bool) -> DataFrame:
    """Each row once for the whole and once for each of its keys, as `segment`. A reply's mark becomes `of_reply`."""
    rows = rows.selectExpr("*", f"explode(array('', {', '.join(keys)})) AS segment").where("segment IS NOT NULL")
    if not with_replies:
        return rows
    rows = rows.withColumn("of_reply", F.expr(f"startswith(segment, '{_OF_REPLY}')"))
    return rows.withColumn("segment", F.expr("if(of_reply, substring(segment, 2), segment)"))
