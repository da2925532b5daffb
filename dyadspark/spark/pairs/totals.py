"""Summing rows to unordered pairs. Nothing may be squared before this."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.inputs.events import NO_FLAG, PERIOD, UNSET_FLAG, Events
from dyadspark.moments.counts import Dropped, Uncounted
from dyadspark.moments.sums import ROUNDING_SHARE
from dyadspark.spark.extent import ExtentSums
from dyadspark.spark.pairs.key import PairKey
from dyadspark.spark.segments import in_each_segment
from dyadspark.spark.sql import aggregate, aliased
from dyadspark.spec.metrics.tally import Tally
from dyadspark.spec.request import Request


class PairField(NamedTuple):
    """One of a pair's sums. With the number of the layout's column that it belongs to, it reads as in `S0`."""

    name: str
    column: int | None = None

    def __str__(self) -> str:
        return self.name if self.column is None else f"{self.name}{self.column}"


@dataclass(frozen=True)
class PairTotals:
    """One row for each unordered pair and slice, and a few for the rows that were dropped.

    lo, hi, lo_cell, hi_cell   the two ends, and each one's stratum × arms + arm
    dropped                    0, or why these rows go to no arm; the ends then mean nothing
    S0, S1, ...                S_ij, for each column of the layout
    unclocked0, ...            S_ij whatever the exposures (only where beyond_pair needs that)
    forward0, ...              the part of S_ij that went from `lo` to `hi` (only where direction matters)
    link                       1 if the pair has a row in the window
    """

    frame: DataFrame
    slices: list[str]  # the keys under which a pair comes more than once: `segment`, `draw`
    attributes: list[str]  # each end has these, as `lo_chance` and `hi_chance`
    totals: list[PairField]
    counters: list[PairField]  # what is added up for the diagnostics
    reasons: list[Dropped | Uncounted]  # those that can occur
    extent: ExtentSums | None  # unless a second pass works it out
    has_mixed: bool
    has_loops: bool
    caps: dict[str, tuple[float | None, float]] = field(default_factory=dict)  # the bounds applied, by metric

    @property
    def window_rows(self) -> str:
        """How many of a pair's rows count in the window."""
        return "rows - pre_rows" if PairField("pre_rows") in self.counters else "rows"

    @property
    def directed(self) -> list[int]:
        return [column for name, column in self.totals if name == "forward" and column is not None]

    def without_periods(self) -> PairTotals:
        is_period = f"startswith(segment, '{PERIOD}')"
        return replace(self, frame=self.frame.where(f"NOT {is_period}")) if "segment" in self.slices else self

    @property
    def whole(self) -> DataFrame:
        """Each kept pair once."""
        return self.frame.where("dropped = 0" + (" AND segment = ''" if "segment" in self.slices else ""))


@dataclass(frozen=True)
class PairSums:
    """The aggregates of a pair's rows, by name. Totals are doubles, which no number of rows can overflow."""

    totals: dict[PairField, str]
    counters: dict[PairField, str]
    link: str
    by_target: bool  # a row also comes under its target's segments
    has_null_value: str  # the test for a pair that has a row with one
    extent: Mapping[str, tuple[str, str]] = field(default_factory=dict)  # see ExtentSums

    @classmethod
    def of(cls, request: Request, events: Events, uncounted: Sequence[Uncounted] = ()) -> PairSums:
        layout = request.layout
        own, counted = ["NOT of_target"] * request.replies_by_user, ["uncounted = 0"] * bool(uncounted)
        in_window, names = ["NOT pre"] * layout.has_covariates, list(layout.tallies)

        def value(name: str | None) -> str | None:
            k = None if name is None else names.index(name)
            return None if k is None else f"if(value{k} > 0, 1, 0)" if k in events.non_null else events.values[k]

        def total(name: str, rows: list[str]) -> str:
            if not (tally := layout.tallies[name]).adds_up:
                return _qualifies(tally, value(name), rows if tally.both_ways else rows + own)
            plain = _total(value(name), rows + own)
            is_fractional = names.index(name) in events.fractional
            return without_rounding_error(plain, _total(f"abs({value(name)})", rows + own)) if is_fractional else plain

        columns = list(product([in_window + counted, *[["pre"]] * layout.has_covariates], names))
        totals = {PairField("S", k): total(name, rows) for k, (rows, name) in enumerate(columns)}
        for probe, k in list(layout.columns.items())[layout.core.width :]:
            rows = [f"uncounted = {Uncounted.before_exposure.value}"] if probe.rows == "early" else in_window + counted
            later = [f"time >= {events.spans[0].middle}L"] if probe.rows == "later" else []
            totals[PairField("S", k)] = _total(value(probe.tally), rows + later + own)
        for k, (rows, name) in enumerate(columns[: request.directed_columns]):
            totals[PairField("forward", k)] = _total(value(name), [*rows, *own, "forward"])
        for k, name in enumerate(names if request.beyond_pair and uncounted else ()):
            totals[PairField("unclocked", k)] = total(
                name, [*in_window, f"uncounted != {Uncounted.before_enrolment.value}"]
            )
        has_null = " OR ".join(f"nulls{k} > 0" for k, column in enumerate(events.values) if column) or "false"
        links = " AND ".join(in_window + counted + own)
        counters = _counters(events, uncounted, own, counted)
        return cls(totals, counters, links and f"max(if({links}, 1D, 0D))", bool(own), has_null)


def sum_to_pairs(
    rows: DataFrame,
    events: Events,
    sums: PairSums,
    key: PairKey | None,
    partial_sums: bool,
    of_ends: Sequence[str] = (),
) -> DataFrame:
    """`key` is for rows whose ends have been looked up. Their attributes `of_ends`, such as `chance`, stay too."""
    keys = key.columns if key else ["lo", "hi", "dropped"]
    attributes = [f"{end}_{name}" for end in ("lo", "hi") for name in of_ends]
    rows = key.pack(rows) if key else rows
    if not partial_sums:
        # A pair's rows are scattered, so summing them before the shuffle would cost more than it saves.
        rows = rows.repartition(*keys[:2])
    if events.slices:
        rows, keys = in_each_segment(rows, events.slices, sums.by_target), [*keys, "segment"]
    aggregates = {str(field): sql for field, sql in (sums.totals | sums.counters).items()} | (
        {"link": sums.link} if sums.link else {}
    )
    aggregates |= {name: f"{function}({term})" for name, (function, term) in sums.extent.items()}
    pairs = aggregate(rows, [*keys, *attributes], aliased(aggregates))
    pairs = pairs if sums.link else pairs.withColumn("link", F.lit(1.0))
    return key.unpack(pairs) if key else pairs


def _counters(
    events: Events, uncounted: Sequence[Uncounted], own: list[str], counted: list[str]
) -> dict[PairField, str]:
    counters = {PairField("rows"): _total(None, counted + own)}
    counters |= {PairField(reason.name): _total(None, [f"uncounted = {reason.value}"]) for reason in uncounted}
    counters |= {PairField("nulls", k): f"count(1) - count({value})" for k, value in enumerate(events.values) if value}
    for k in events.non_null:
        counters[PairField("unset_flags", k)] = _total(None, [f"value{k} = {UNSET_FLAG}"])
        counters[PairField("no_flags", k)] = _total(None, [f"value{k} = {NO_FLAG}"])
    if events.has_pre:
        counters[PairField("pre_rows")] = _total(None, ["pre", *own])
    if events.has_event_id:
        counters[PairField("differing")] = _total(None, ["differs"])
    return counters


def without_rounding_error(total: str, size: str) -> str:
    """0.1 + 0.2 − 0.3 is zero. `size` is the total of the values' sizes."""
    return f"if(abs({total}) < {ROUNDING_SHARE}D * {size}, 0D, {total})"


def _qualifies(tally: Tally, value: str | None, period: Sequence[str]) -> str:
    """A row from a user to themself goes both ways."""
    directions = [["forward"], ["source >= target"]] if tally.both_ways else [[]]
    enough = " AND ".join(f"{_total(value, [*period, *way])} >= {tally.at_least}" for way in directions)
    return f"if({enough}, 1D, 0D)"


def _total(value: str | None, conditions: Sequence[str]) -> str:
    if not conditions:
        return f"coalesce(sum(CAST({value} AS DOUBLE)), 0D)" if value else "CAST(count(1) AS DOUBLE)"
    return f"coalesce(sum(if({' AND '.join(conditions)}, CAST({value or 1} AS DOUBLE), 0D)), 0D)"
