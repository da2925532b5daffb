"""Summing rows to unordered pairs. Nothing may be squared before this."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.inputs.events import Events
from dyadspark.moments.counts import Dropped
from dyadspark.spark.pairs.key import PairKey
from dyadspark.spark.sql import aggregate, aliased
from dyadspark.spec.metrics import Pairs
from dyadspark.spec.request import Request


@dataclass(frozen=True)
class PairTotals:
    """One row for each unordered pair and slice, and a few for the rows that were dropped.

    lo, hi, lo_cell, hi_cell   the two ends, and each one's stratum × arms + arm
    dropped                    0, or why these rows go to no arm; the ends then mean nothing
    S0, S1, ...                S_ij, for each column of the layout
    forward0, ...              the part of S_ij that went from `lo` to `hi` (only where direction matters)
    link                       1 if the pair has a row in the window
    """

    frame: DataFrame
    slices: list[str]  # the keys under which a pair comes more than once: `segment`, `draw`
    attributes: list[str]  # each end has these, as `lo_chance` and `hi_chance`
    totals: list[str]
    counters: dict[str, str]  # what is added up for the diagnostics, and the column that has it
    reasons: list[Dropped]  # those that can occur
    has_mixed: bool
    has_loops: bool
    caps: dict[str, float] = field(default_factory=dict)  # those applied, by metric

    @property
    def whole(self) -> DataFrame:
        """Each kept pair once."""
        return self.frame.where("dropped = 0" + (" AND segment = ''" if "segment" in self.slices else ""))


@dataclass(frozen=True)
class PairSums:
    """The aggregates of a pair's rows, by name. Totals are doubles, which no number of rows can overflow."""

    totals: dict[str, str]
    counters: dict[str, str]
    link: str
    has_null_value: str  # the test for a pair that has a row with one

    @classmethod
    def of(cls, request: Request, events: Events) -> PairSums:
        layout, values = request.layout, events.values
        periods = [["NOT pre"], ["pre"]] if layout.has_covariates else [[]]
        columns = [
            (m, value, period) for period in periods for m, value in zip(layout.additive.values(), values, strict=True)
        ]
        totals = {
            f"S{k}": _qualifies(metric, value, period) if isinstance(metric, Pairs) else _total(value, period)
            for k, (metric, value, period) in enumerate(columns)
        }
        for k, (_, value, period) in enumerate(columns[: request.directed_columns]):
            totals[f"forward{k}"] = _total(value, [*period, "forward"])
        counters = {"rows": _total(None, [])}
        counters |= {f"nulls{k}": f"count(1) - count({value})" for k, value in enumerate(values) if value}
        if layout.has_covariates:
            counters["pre_rows"] = _total(None, ["pre"])
        has_null = " OR ".join(f"nulls{k} > 0" for k, value in enumerate(values) if value) or "false"
        return cls(totals, counters, "max(if(pre, 0D, 1D))" if layout.has_covariates else "", has_null)

    def counter_columns(self, capped: Sequence[int]) -> dict[str, str]:
        """A plain count is the row counter too, which spares every later step a column."""
        plain = {sql: name for name, sql in self.totals.items() if name[0] == "S" and int(name[1:]) not in capped}
        return {name: plain.get(sql, name) for name, sql in self.counters.items()}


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
    if events.has_segments:
        rows, keys = rows.selectExpr("*", "explode(segments) AS segment"), [*keys, "segment"]
    aggregates = sums.totals | sums.counters | ({"link": sums.link} if sums.link else {})
    pairs = aggregate(rows, [*keys, *attributes], aliased(aggregates))
    pairs = pairs if sums.link else pairs.withColumn("link", F.lit(1.0))
    return key.unpack(pairs) if key else pairs


def _qualifies(metric: Pairs, value: str | None, period: Sequence[str]) -> str:
    """A row from a user to themself goes both ways."""
    directions = [["forward"], ["source >= target"]] if metric.both_ways else [[]]
    enough = " AND ".join(f"{_total(value, [*period, *way])} >= {metric.at_least}" for way in directions)
    return f"if({enough}, 1D, 0D)"


def _total(value: str | None, conditions: Sequence[str]) -> str:
    if not conditions:
        return f"coalesce(sum(CAST({value} AS DOUBLE)), 0D)" if value else "CAST(count(1) AS DOUBLE)"
    return f"coalesce(sum(if({' AND '.join(conditions)}, CAST({value or 1} AS DOUBLE), 0D)), 0D)"
