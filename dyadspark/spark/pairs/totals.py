"""Summing rows to unordered pairs. Nothing may be squared before this."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from pyspark.sql import DataFrame

from dyadspark.engines.engine import Engine
from dyadspark.engines.keep import kept
from dyadspark.inputs.events import NO_FLAG, PERIOD, UNSET_FLAG, Events
from dyadspark.moments.counts import LONGEST_RETRY, Bounds, Dropped, Uncounted
from dyadspark.spark.pairs.by_value import with_value
from dyadspark.spark.pairs.steps import Steps
from dyadspark.spark.pairs.ways import WAYS, PairRows, without_rounding_error
from dyadspark.spark.segments import in_each_segment
from dyadspark.spark.sql import Named, aggregate, aliased, any_of, project, with_terms
from dyadspark.spec.layout import Rows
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
    unclocked0, ...            S_ij whatever the exposures and spans (only where beyond_pair needs that)
    forward0, ...              the part of S_ij that went from `lo` to `hi` (only where direction matters)
    link                       1 if the pair has a row in the window
    """

    frame: DataFrame
    slices: list[str]  # the keys under which a pair comes more than once: `segment`, `draw`, `value`
    attributes: list[str]  # each end has these, as `lo_chance` and `hi_chance`
    totals: list[PairField]
    counters: list[PairField]  # what is added up for the diagnostics
    reasons: list[Dropped | Uncounted]  # those that can occur
    has_mixed: bool
    has_loops: bool
    caps: dict[str, Bounds] = field(default_factory=dict)  # the bounds applied, by metric
    traffic: float | None = None  # where the totals between two nodes have been divided by it
    is_kept: bool = False  # so reading it again scans no table

    @property
    def window_rows(self) -> str:
        """How many of a pair's rows count in the window."""
        return "rows - pre_rows" if PairField("pre_rows") in self.counters else "rows"

    @property
    def directed(self) -> list[int]:
        return [column for name, column in self.totals if name == "forward" and column is not None]

    def kept_in(self, stack: ExitStack) -> PairTotals:
        frame = stack.enter_context(kept(self.frame, Engine.of(self.frame.sparkSession)))
        return self if frame is None else replace(self, frame=frame, is_kept=True)

    def without_periods(self) -> PairTotals:
        is_period = f"startswith(segment, '{PERIOD}')"
        return replace(self, frame=self.frame.where(f"NOT {is_period}")) if "segment" in self.slices else self

    @property
    def keys(self) -> list[str]:
        """The columns that are no sums."""
        of_end = ["", "_cell", *(f"_{name}" for name in self.attributes)]
        return [*self.slices, *(end + name for end in ("lo", "hi") for name in of_end), "dropped"]

    def merged(self) -> PairTotals:
        """With one row for each pair and slice again, from a frame that may have several."""
        sums = {"link": "max(link)"} | {name: f"sum({name})" for name in map(str, self.counters)}
        sums |= {name: without_rounding_error(f"sum({name})", f"sum(abs({name}))") for name in map(str, self.totals)}
        return replace(self, frame=aggregate(self.frame, self.keys, aliased(sums)))

    @property
    def whole(self) -> DataFrame:
        """Each kept pair once."""
        return self.frame.where("dropped = 0" + (" AND segment = ''" if "segment" in self.slices else ""))


class PairSums:
    """What is summed over a pair's rows. Totals are doubles, which no number of rows can overflow.

    `totals`, `counters` and `link` are SQL on the `aggregates`, each of which is taken once.
    """

    def __init__(
        self,
        request: Request,
        events: Events,
        uncounted: Sequence[Uncounted] = (),
        has_counters: bool = True,
        aggregates: Named | None = None,
        among: Sequence[str] = (),
        clock: str = "",
        weight: str | None = None,
        terms: dict[str, str] | None = None,
    ) -> None:
        """It may add to the `aggregates` and `terms` of a query by end, and take only the rows that pass `among`.

        `clock` is how the names of the rows' ages begin.
        """
        self._layout, self._events, self._among = request.layout, events, among
        self._clock, self._weight = clock, weight
        self.terms = {} if terms is None else terms  # what each row needs beforehand, each from those before it
        self._of_pair = "lo, hi, dropped" if terms is None else "lane, lo, hi"
        self._founders = ["lo_founder", *([] if aggregates else ["hi_founder"])] if request.founders_only else []
        self._aggregate = aggregates or Named("of_pair")
        self.with_replies = request.replies_by_user  # a row also comes under the segments of a reply to it
        self.by_value = bool(request.percentiles)
        # With no counters, nothing reads a percentile's number of rows.
        percentiles = [] if has_counters or request.percentiles else request.layout.percentiles
        self._by_marks = {name for shares in percentiles for name in shares}
        self._own = ["NOT of_reply"] if self.with_replies else []
        counted = ["uncounted = 0"] if uncounted else []
        in_window = ["NOT pre"] if request.layout.has_covariates else []
        self.totals = self._totals(request, in_window, counted)
        self.counters = self._counters(uncounted, counted) if has_counters else {}
        links = in_window + counted + self._own
        self.link = f"if({self.rows(links)} > 0, 1D, 0D)" if links and has_counters else "1D"

    @property
    def aggregates(self) -> dict[str, str]:
        return self._aggregate.table

    @property
    def has_null_value(self) -> str:
        """The test for a pair that has a row with one."""
        return any_of([f"{each} > 0" for each in self.counters if each.name == "nulls"])

    def _totals(self, request: Request, in_window: list[str], counted: list[str]) -> dict[PairField, str]:
        totals, spans = {}, self._events.spans
        conditions: dict[Rows, list[str]] = {
            "window": in_window + counted,
            "uncapped": in_window + counted,
            "pre": ["pre", *self._founders],
            "later": [*in_window, *counted, f"time >= {spans[0].middle}L"] if self._layout.has_halves else [],
        }
        for (rows, name), k in self._layout.columns.items():
            if name is None or name in self._by_marks:  # members come with rows of their own
                totals[PairField("S", k)] = "0D"
                continue
            tally, is_probe = self._layout.tallies[name], k >= self._layout.core.width
            picked = conditions[rows] + self.in_span(name, rows)
            own = PairRows(
                tally, self._events.values[name], self._events, self._filtered, picked, self._own, self._weight
            )
            own = replace(own, steps=self._steps(name, rows)) if tally.step else own
            totals[PairField("S", k)] = own.added() if is_probe and tally.adds_up else WAYS[tally.way](own)
            if k < request.directed_columns:
                totals[PairField("forward", k)] = "0D" if tally.takes == "mature" else own.added("forward")
            if request.beyond_pair and counted and not is_probe:
                enrolled = [*in_window, f"uncounted != {Uncounted.before_enrolment.value}"]
                unclocked = replace(own, tests=enrolled if rows == "window" else conditions[rows])
                totals[PairField("unclocked", k)] = WAYS[tally.way](unclocked)
        return totals

    def _steps(self, name: str, rows: Rows) -> Steps:
        tallies, names = self._layout.tallies, [name]
        while (step := tallies[names[0]].step) and step.after:
            names.insert(0, step.after)

        def least(sql: str) -> str:
            among = f"if({' AND '.join(self._among)}, {sql}, NULL)" if self._among else sql
            window = f"min({among}) OVER (PARTITION BY {self._of_pair})"
            term = next((key for key, own in self.terms.items() if own == window), f"reached{len(self.terms)}")
            self.terms[term] = window
            return term

        span, age = (self._events.spans[1], None) if rows == "pre" else (self._events.window, f"{self._clock}age")
        return Steps([tallies[own] for own in names], [self._events.values[own] for own in names], least, span.end, age)

    def in_span(self, name: str, rows: Rows) -> list[str]:
        """The covariate has all the pre-period's rows, but of the mature alone."""
        tally = self._layout.tallies[name]
        tests = [f"{self._clock}age_at_end >= {tally.horizon}L"] if tally.horizon else []
        if tally.between and rows != "pre":
            tests += [f"{self._clock}age >= {tally.between[0]}L", f"{self._clock}age < {tally.between[1]}L"]
        return tests

    def _counters(self, uncounted: Sequence[Uncounted], counted: list[str]) -> dict[PairField, str]:
        events, counters = self._events, {PairField("rows"): self.rows(counted + self._own)}
        counters |= {PairField(reason.name): self.rows([f"uncounted = {reason.value}"]) for reason in uncounted}
        for k, value in enumerate(map(events.values.__getitem__, self._layout.tallies)):
            if value.column:
                counters[PairField("nulls", k)] = f"{self.rows([])} - {self._aggregate(f'count({value.column})')}"
            if value.is_flag:
                counters[PairField("unset_flags", k)] = self.rows([f"{value.column} = {UNSET_FLAG}"])
                counters[PairField("no_flags", k)] = self.rows([f"{value.column} = {NO_FLAG}"])
        if events.has_pre:
            counters[PairField("pre_rows")] = self.rows(["pre", *self._own])
        if events.has_event_id:
            counters[PairField("differing")] = self.rows(["differs"])
            counters[PairField("tied")] = self.rows(["differs", "apart = 0"])
            counters[PairField("distant")] = self.rows([f"apart > {LONGEST_RETRY}L"])
        return counters

    def rows(self, conditions: list[str]) -> str:
        return self._filtered("count(1)", conditions)

    def _filtered(self, aggregate: str, conditions: Sequence[str]) -> str:
        conditions = [*self._among, *conditions]
        return self._aggregate(f"{aggregate} FILTER (WHERE {' AND '.join(conditions)})" if conditions else aggregate)


def sum_to_pairs(
    rows: DataFrame, events: Events, sums: PairSums, partial_sums: bool, of_ends: Sequence[str] = ()
) -> DataFrame:
    """What a lookup has added `of_ends`, such as their `cell`, stays too."""
    keys = ["lo", "hi", "dropped", *(f"{end}_{name}" for end in ("lo", "hi") for name in of_ends)]
    rows = with_value(rows, events) if sums.by_value else rows
    if not partial_sums:
        # A pair's rows are scattered, so summing them before the shuffle would cost more than it saves.
        rows = rows.repartition(*keys[:2])
    rows = with_terms(rows, sums.terms)
    if events.slices:
        rows, keys = in_each_segment(rows, events.slices, sums.with_replies), [*keys, "segment"]
    keys = [*keys, *(["value"] if sums.by_value else [])]
    summed = aggregate(rows, keys, aliased(sums.aggregates))
    fields = {str(field): sql for field, sql in (sums.totals | sums.counters).items()} | {"link": sums.link}
    return project(summed, keys, fields)
