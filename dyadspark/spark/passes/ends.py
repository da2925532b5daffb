"""Sums over all the rows of enrolled users, whoever their partners are. One pass serves many queries.

Each query has a lane. A row goes into a lane once for each of its ends that is enrolled there. Where the lanes differ
in a column, its lane picks the expression, so that a row is worked out only for the runs that it belongs to.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from itertools import chain

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from dyadspark.engines.keep import broadcast, kept_in
from dyadspark.inputs import fields
from dyadspark.inputs.events import WHOLE
from dyadspark.inputs.frames import union_all
from dyadspark.inputs.input import Origin
from dyadspark.inputs.resolve import for_each_recipient
from dyadspark.spark.lookup.sieve import IS_SOURCE, Sieve, for_each_end
from dyadspark.spark.pairs.dropping import FAULTY, mark_repeats
from dyadspark.spark.plan import BYTES_PER_ENTRY, MOST_SURVIVING, table_bytes
from dyadspark.spark.sql import Named, aggregate, aliased, shuffled, with_terms
from dyadspark.spark.table_scan import Scan
from dyadspark.spark.units.enrol import common_ids

# Each group of a pass holds all its sums, so more than this take another pass.
MOST_SUMS = 100
# The same for users with a group for each partner and slice, where spilling them takes longer than another pass.
MOST_USERS_BY_PARTNER = 350_000
_ADDS_UP = re.compile(r"(sum|count|count_if)\((?!DISTINCT)")
_OURS = "dyadspark_"  # before a name that stands beside the user's columns
_LANE = f"{_OURS}lane"

_TYPES = {"since": "BIGINT", "exposed_at": "BIGINT", "chance": "DOUBLE", "founder": "BOOLEAN"}  # that a lane may lack

Meant = tuple[Hashable, Column]  # two with the same meaning are the same column


@dataclass(eq=False)
class EndsQuery:
    """One run's sums over each row, once for each enrolled end `lo`. Several read-outs may add theirs to one.

    Its SQL may use the events' columns, `is_source`, the partner `hi`, what the units have (as in `lo_cell`), and its
    own `columns` and `terms`. `hi_cell` is negative for a partner who is not enrolled.
    """

    scan: Scan
    purpose: str  # for the log
    keys: dict[str, str]
    origin: Origin | None = None  # in place of the scan's
    columns: dict[str, Meant] = field(default_factory=dict)  # on the table's own columns
    terms: dict[str, str] = field(default_factory=dict)  # they may use each other
    sums: Named = field(default_factory=lambda: Named("total"))
    reads_pre: bool = False
    senders_only: bool = False
    marks_repeats: bool = False  # as `dropped`
    finds_left_out: bool = False  # so `hi_cell` tells them from users who are not listed
    is_reused: bool = False
    slices: Sequence[str] = ()  # columns or terms, under each of which a row counts once more, as `segment`
    summed: DataFrame = field(init=False)  # the answer for the whole: the keys and the sums
    by_slice: DataFrame = field(init=False)  # the same with any slices

    @property
    def table(self) -> Origin:
        return self.origin or self.scan.origin

    @property
    def kind(self) -> Hashable:
        scan = self.scan
        node = scan.enrolled.units.schema["node"].dataType if "node" in scan.enrolled.attributes else None
        repeats = self.marks_repeats, self.marks_repeats and scan.events.keeps_last
        # The terms that order a funnel's rows use each other, so they cannot be picked by lane.
        ordering = tuple(item for item in self.terms.items() if " OVER " in item[1])
        shape = ordering, tuple(self.keys), bool(self.slices), self.senders_only, repeats
        return scan.table_key, self.table.address, node, shape, scan.plan.lookup == "shuffle"

    @classmethod
    def answer(cls, queries: Sequence[EndsQuery], stack: ExitStack) -> None:
        first, half = queries[0], len(queries) // 2
        is_wide = len({sql for query in queries for sql in query.sums.table.values()}) > MOST_SUMS
        units_fit = first.scan.plan.lookup == "shuffle" or _fit_broadcast(queries)
        if half and (is_wide or _would_spill(queries) or not units_fit):
            cls.answer(queries[:half], stack)
            cls.answer(queries[half:], stack)
            return
        first.scan.announce(first.purpose, len({id(query.scan) for query in queries}))
        sums = Named("shared")
        names = [{name: sums(sql) for name, sql in query.sums.table.items()} for query in queries]
        keys = {f"key_{name}": _by_lane([query.keys[name] for query in queries]) for name in first.keys}
        rows = _Pass(queries).rows().selectExpr("*", *aliased(keys))
        by = [*(["lane"] if half else []), *keys]
        summed = (_by_slice if first.slices else _summed)(queries, rows, by, sums.table)
        keys |= {"segment": "segment"} if first.slices else {}
        summed = kept_in(stack, summed) if half or first.is_reused else summed
        for number, (query, own) in enumerate(zip(queries, names, strict=True)):
            columns = {name.removeprefix("key_"): name for name in keys} | own
            found = (summed.where(f"lane = {number}") if half else summed).selectExpr(*aliased(columns))
            query.by_slice = found
            query.summed = found.where(f"segment = {WHOLE!r}").drop("segment") if first.slices else found

    def mentions(self) -> set[str]:
        texts = chain(self.keys.values(), self.terms.values(), self.sums.table.values())
        of_repeats = ["event_id", "time", "undated", "other_unit"] if self.marks_repeats else []
        return {"source", "target", *of_repeats, *re.findall(r"\w+", " ".join(texts))}


def _summed(queries: Sequence[EndsQuery], rows: DataFrame, by: Sequence[str], sums: Mapping[str, str]) -> DataFrame:
    if "lo" in queries[0].keys and queries[0].scan.plan.shuffles_ends:
        rows = shuffled(rows, by)
    return aggregate(rows, by, aliased(sums))


def _by_slice(queries: Sequence[EndsQuery], rows: DataFrame, by: Sequence[str], sums: Mapping[str, str]) -> DataFrame:
    """With the key `segment`, under which each row counts in the whole and in each of its slices."""
    slices = {name for query in queries for name in query.slices}
    if len(slices) == 1 and all(_ADDS_UP.match(sql) for sql in sums.values()):  # their totals are fewer to copy
        rows, sums = _summed(queries, rows, [*by, *slices], sums), {name: f"sum({name})" for name in sums}
    listed = _by_lane([f"array({', '.join([repr(WHOLE), *query.slices])})" for query in queries])
    rows = rows.selectExpr("*", f"explode({listed}) AS segment").where("segment IS NOT NULL")
    return _summed(queries, rows, [*by, "segment"], sums)


def by_user(scan: Scan) -> EndsQuery:
    return EndsQuery(scan, "each user's totals", {"lo": "lo"}, senders_only=bool(scan.inputs.analysis.table.user))


@dataclass(frozen=True)
class _Pass:
    queries: Sequence[EndsQuery]

    def rows(self) -> DataFrame:
        queries, scan = self.queries, self.queries[0].scan
        by_lane = [_columns(query) for query in queries]
        needed = [_needed(query) for query in queries]
        rows = for_each_recipient(queries[0].table.frame, scan.events.recipients)
        rows, ends = rows.where(fields.any_of(list(dict(needed).values()))), scan.events.ends
        if not scan.inputs.can_be_sifted:  # so it is alone, and its columns are worked out before any join
            rows = rows.select(*(column.alias(name) for name, (_, column) in by_lane[0].items()))
            by_lane, ends = [{name: (None, F.col(name)) for name in by_lane[0]}], [F.col("source"), F.col("target")]
        rows = self._with_units(rows, ends)
        rows = rows.where(_picked(needed)) if len(dict(needed)) > 1 else rows
        columns = {name: _picked([own.get(name) for own in by_lane]) for name in dict.fromkeys(chain(*by_lane))}
        columns |= {name: F.col(_OURS + name) for name in ("lane", "lo", "hi", "is_source", *self._of_end("lo"))}
        rows = self._with_partners(rows.select(*(column.alias(name) for name, column in columns.items())))
        if queries[0].marks_repeats:
            values = {query.scan.events.values[name] for query in queries for name in query.scan.events.values}
            read = {str(value): value for value in values if value.column in columns}
            rows = rows.selectExpr("*", f"if({FAULTY}, 1, 0) AS dropped")
            slices = sorted({name for query in queries for name in query.slices if name in columns})
            rows = mark_repeats(rows, replace(scan.events, values=read, slices=slices), ["is_source", "lane"])
        terms = {name: _by_lane([each.terms.get(name) for each in queries]) for own in queries for name in own.terms}
        return with_terms(rows, terms)

    def _of_end(self, end: str) -> list[str]:
        """What any query asks of that end's unit."""
        asked = (name for query in self.queries for name in query.mentions())
        return sorted({name for name in asked if name.startswith(f"{end}_")})

    def _units(self, end: str) -> DataFrame:
        lanes = []
        for lane, query in enumerate(self.queries):
            enrolled = query.scan.enrolled
            units = enrolled.listed if end == "hi" and query.finds_left_out else enrolled.units
            has = {"cell", *enrolled.attributes, *enrolled.times, *(["founder"] if enrolled.has_founders else [])}
            columns = {"lane": str(lane), end: "id"}
            for name in self._of_end(end):
                own = name.removeprefix(f"{end}_")
                columns[name] = own if own in has else f"CAST(NULL AS {_TYPES[own]})"
            lanes.append(units.selectExpr(*aliased({_OURS + name: sql for name, sql in columns.items()})))
        table = union_all(lanes)
        fits = self.queries[0].scan.plan.lookup != "shuffle" and _fit_broadcast(self.queries)
        return broadcast(table, _OURS + end) if fits else table.hint("merge")

    def _with_units(self, rows: DataFrame, ends: Sequence[Column]) -> DataFrame:
        sieve, units, first = self._sieve(), self._units("lo"), self.queries[0]
        ids = union_all([query.scan.enrolled.units.select("id") for query in self.queries])

        def joined(rows: DataFrame, own: Column, partner: Column) -> DataFrame:
            return units.join(rows, F.col(f"{_OURS}lo") == own, how="inner").select("*", partner.alias(f"{_OURS}hi"))

        def one_end(is_source: bool) -> DataFrame:
            own, partner = ends if is_source else ends[::-1]
            sifted = sieve.sift(rows, [own], F.lit(False), ids) if sieve else rows
            return joined(sifted.select("*", F.lit(is_source).alias(IS_SOURCE)), own, partner)

        if first.senders_only:
            return one_end(True)
        if first.scan.inputs.engine.reads_faster_than_it_explodes and first.scan.inputs.given.is_quick_to_count:
            return one_end(True).union(one_end(False))
        own, partner = (F.when(F.col(IS_SOURCE), a).otherwise(b) for a, b in (ends, ends[::-1]))
        return joined(sieve.sift_each_end(rows, ends, ids) if sieve else for_each_end(rows), own, partner)

    def _with_partners(self, rows: DataFrame) -> DataFrame:
        if not self._of_end("hi"):
            return rows
        units = self._units("hi")
        is_same = f"{_OURS}hi = hi" + (f" AND {_LANE} = lane" if self.queries[1:] else "")
        found = {name: _OURS + name for name in self._of_end("hi")} | {"hi_cell": f"coalesce({_OURS}hi_cell, -1)"}
        return units.join(rows, F.expr(is_same), how="right").selectExpr("*", *aliased(found))

    def _sieve(self) -> Sieve | None:
        """Where every run has one of its own, and most ends would still fail one for all."""
        scans = [query.scan for query in self.queries]
        if not all(scan.plan.sieve for scan in scans):
            return None
        if len(scans) == 1:
            return scans[0].plan.sieve
        if sum(scan.enrolled_share for scan in scans) >= MOST_SURVIVING:
            return None
        everyone, budget = [scan.enrolled for scan in scans], scans[0].inputs.engine.broadcast_bytes
        return Sieve.sized(sum(each.count for each in everyone), common_ids(everyone), budget / BYTES_PER_ENTRY)


def _fit_broadcast(queries: Sequence[EndsQuery]) -> bool:
    """One run that finds no others goes by its plan."""
    if len(queries) == 1 and not queries[0].finds_left_out:
        return True
    size = sum(table_bytes(query.scan.enrolled, query.finds_left_out) for query in queries)
    return size <= queries[0].scan.inputs.engine.broadcast_bytes


def _would_spill(queries: Sequence[EndsQuery]) -> bool:
    users = sum(query.scan.enrolled.count for query in queries if query.slices and query.keys.get("hi") == "hi")
    return queries[0].scan.inputs.engine.spills_slowly and users > MOST_USERS_BY_PARTNER


def _needed(query: EndsQuery) -> Meant:
    events, name = query.scan.events, "in_windows" if query.reads_pre else "in_window"
    return (name, events.meanings[name], query.table.where), query.table.where_also(getattr(events, name))


def _columns(query: EndsQuery) -> dict[str, Meant]:
    events, mentioned = query.scan.events, query.mentions()
    own = {name: (events.meanings[name], column) for name, column in events.columns.items() if name in mentioned}
    return own | query.columns


def _picked(by_lane: Sequence[Meant | None]) -> Column:
    """Each lane's own. It is null in a lane that has none."""
    columns, lanes = dict(filter(None, by_lane)), dict[Hashable, list[int]]()
    if len(columns) == 1 and all(by_lane):
        return next(iter(columns.values()))
    for lane, own in enumerate(by_lane):
        if own:
            lanes.setdefault(own[0], []).append(lane)
    (test, first), *others = ((F.col(_LANE).isin(lanes[meaning]), column) for meaning, column in columns.items())
    picked = F.when(test, first)
    for test, column in others:
        picked = picked.when(test, column)
    return picked


def _by_lane(texts: Sequence[str | None]) -> str:
    """The same for SQL of our own, which any lane may work out."""
    usual = Counter(filter(None, texts)).most_common(1)[0][0]
    cases = " ".join(f"WHEN {lane} THEN {sql}" for lane, sql in enumerate(texts) if sql not in (None, usual))
    return f"CASE lane {cases} ELSE {usual} END" if cases else usual
