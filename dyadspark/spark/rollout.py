"""The sums of the rollout read-out: each enrolled user's totals with the partners who have no treatment.

moments/rollout.py has the same in NumPy.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.moments.counts import Bounds
from dyadspark.moments.joining import Joining
from dyadspark.moments.percentiles import Histogram, Marking
from dyadspark.moments.rollout import RolloutSums
from dyadspark.moments.sums import Moments
from dyadspark.spark.lookup.attach import look_up
from dyadspark.spark.pairs.by_value import value_terms, with_code
from dyadspark.spark.pairs.caps import capped_totals
from dyadspark.spark.pairs.clocks import Clocks
from dyadspark.spark.pairs.dropping import why_uncounted
from dyadspark.spark.pairs.members import member_columns
from dyadspark.spark.pairs.totals import PairField, PairSums, PairTotals
from dyadspark.spark.pairs.ways import without_rounding_error
from dyadspark.spark.passes.ends import EndsQuery, by_user
from dyadspark.spark.plan import in_batches
from dyadspark.spark.sql import Collected, aggregate, aliased, double, project
from dyadspark.spark.sums.collect import collect_rollout
from dyadspark.spark.sums.moments import moments_by_slice
from dyadspark.spark.sums.percentiles import histograms_of, lead_weights
from dyadspark.spark.table_scan import Scan
from dyadspark.spec.layout import Layout
from dyadspark.spec.request import Request


class RolloutQuery:
    """For the real assignment. The percentiles' `histograms` are answered first, as their marks go by those."""

    def __init__(self, scan: Scan, request: Request, caps: Mapping[str, Bounds]) -> None:
        """`caps` are those that the pairs were given."""
        layouts = in_batches(request.layout)
        self._joining = Joining(layouts, request.layout)
        self._batches = [EndTotalsQuery(scan, replace(request, layout=own), caps) for own in layouts]
        self._percentiles = [_Percentiles(scan, own) for own in request.by_value()]
        self.histograms = [each.histogram for each in self._percentiles]

    def totals(self) -> list[EndsQuery]:
        for number, each in enumerate(self._percentiles):
            each.add_marks(self._batches[0].query, number)
        return [batch.query for batch in self._batches]

    def read(self) -> RolloutSums:
        parts = []
        for batch in self._batches:
            enrolled, plan = batch.scan.enrolled, batch.scan.plan
            needs_merging = "node" in enrolled.attributes or batch.request.layout.counts_mature
            loops = batch.as_self_loops(batch.frame(), needs_merging=needs_merging)
            parts += collect_rollout(loops, [enrolled.node_counts], enrolled.chances, batch.request, plan)
        moments = [part.moments for part in parts] + [each.read() for each in self._percentiles]
        return replace(parts[0], moments=self._joining.moments(moments))


class EndTotalsQuery:
    """One batch of metrics or, for re-randomizing, one expression by its value."""

    def __init__(self, scan: Scan, request: Request, caps: Mapping[str, Bounds], by_partner: bool = False) -> None:
        """`by_partner` keeps each enrolled partner's node apart, as `hi`, with `hi_cell` and any `hi_chance`.

        All other partners are then one, with a `hi_cell` of −1.
        """
        layout, enrolled = request.layout, scan.enrolled
        self.scan, self.request, self._caps = scan, request, caps
        self._events, self.query = scan.events.only(layout.tallies), by_user(scan)
        query, keys = self.query, {}
        _count_rows(query, request)
        query.reads_pre = layout.has_covariates
        query.terms |= {"forward": "source <= target"} if any(t.both_ways for t in layout.tallies.values()) else {}
        among = ["counts"]
        if by_partner:
            keys["partner"] = "hi_node" if "node" in enrolled.attributes else "if(hi_cell < 0, NULL, hi)"
            keys |= {name: name for name in ("hi_cell", *(["hi_chance"] if enrolled.chances.per_node else []))}
        if request.percentiles:
            (column,) = self._events.value_columns
            query.terms, keys["value"] = query.terms | value_terms(column), "value"
            among += [f"{column} IS NOT NULL", *(["NOT pre"] if scan.events.has_pre else [])]
        self._keys = list(keys)
        # Only here are the pairs outside the experiment summed one by one.
        needs_pairs = layout.has_caps or not all(tally.adds_up for tally in layout.tallies.values())
        query.keys |= keys | ({"hi": "hi"} if needs_pairs else {})
        sums = PairSums(
            request, self._events, has_counters=False, aggregates=query.sums, among=among, terms=query.terms
        )
        self._is_used = f"{sums.rows([])} > 0" if keys else "true"
        in_window = ["NOT pre"] if layout.has_covariates else []
        self._totals = {str(field): sql for field, sql in sums.totals.items()}
        self._totals |= {"rows": sums.rows(in_window), "with_control": sums.rows([*in_window, "hi_cell >= 0"])}

    def frame(self) -> DataFrame:
        """For each enrolled unit: its node as `lo`, what it has as `lo_cell` and so on, and its totals."""
        layout, enrolled, keys = self.request.layout, self.scan.enrolled, ["lo", *self._keys]
        summed = project(self.query.summed.where(self._is_used), keys, self._totals)
        if "hi" in self.query.keys:
            capped = {f"S{k}": sql for k, sql in capped_totals(layout, self._caps).items()}
            summed = aggregate(summed, keys, [f"sum({capped.get(x, x)}) AS {x}" for x in self._totals])
        found = look_up(summed, "lo", enrolled, self.scan.plan.lookup).withColumnRenamed("partner", "hi")
        if layout.counts_mature:
            columns = member_columns(enrolled, self._events, layout, self._totals) | {"lo": "id", "hi_cell": "-1"}
            columns |= {f"lo_{name}": name for name in ("cell", *enrolled.attributes)}
            found = found.unionByName(project(enrolled.units, [], columns), allowMissingColumns=True)
        return found.withColumn("lo", F.col("lo_node")) if "node" in enrolled.attributes else found

    def as_self_loops(self, ends: DataFrame, slices: Sequence[str] = (), needs_merging: bool = True) -> PairTotals:
        slices = [*slices, *(["value"] if self.request.percentiles else [])]
        return _self_loops(self.scan, ends, self.request.layout, slices, ["rows", "with_control"], needs_merging)


class _Percentiles:
    """Of one expression. One pass gives each arm's histogram, and the next counts each user's rows below its cuts."""

    def __init__(self, scan: Scan, request: Request) -> None:
        self._scan, self._request, chances = scan, request, scan.enrolled.chances
        self._marking, events = Marking(request.percentiles, chances.arms), scan.events.only(request.layout.tallies)
        (self._column,) = events.value_columns
        keys = {"cell": "lo_cell"} | ({"chance": "lo_chance"} if chances.per_node else {})
        self.histogram = query = EndsQuery(scan, "the percentiles", keys)
        _count_rows(query, request)
        self._tests = ["counts", *(["NOT pre"] if events.has_pre else [])]
        self._tests += PairSums(request, events, has_counters=False).in_span(
            next(iter(request.layout.tallies)), "window"
        )
        self._tests.append(f"{self._column} IS NOT NULL")
        query.terms |= {"is_counted": " AND ".join(self._tests), "unrounded": f"CAST({self._column} AS DOUBLE)"}
        # Whole numbers are usually few, and are rounded once they have been counted.
        self._is_whole = next(iter(events.values.values())).is_whole_number
        query.terms |= {} if self._is_whole else value_terms("unrounded")
        query.keys |= {"unrounded": "unrounded"} if self._is_whole else {"value": "value"}
        self._rows = query.sums("count(1) FILTER (WHERE is_counted)")
        self._top = "unrounded" if self._is_whole else query.sums("max(unrounded) FILTER (WHERE is_counted)")

    def add_marks(self, query: EndsQuery, number: int) -> None:
        scan, arms = self._scan, self._scan.enrolled.chances.arms
        weight = lead_weights([scan.enrolled.node_counts], scan.enrolled.chances, self._request).node()
        sums = {"weight": f"sum({self._rows} * {weight})", "rows": f"sum({self._rows})", "top": f"max({self._top})"}
        counted = self.histogram.summed.where(f"{self._rows} > 0").selectExpr("*", f"cell % {arms} AS arm")
        by_arm = aggregate(
            with_code(counted, "unrounded") if self._is_whole else counted, ["value", "arm"], aliased(sums)
        )
        found = Collected.fetch(by_arm, ["value", "arm", *sums])
        self._histograms: list[Histogram] = histograms_of(found, arms)
        query.terms |= {name: sql for name, sql in self.histogram.terms.items() if name in ("age", "age_at_end")}
        query.terms[f"valued{number}"] = " AND ".join(self._tests)
        values, self._marks = query.sums(f"count(1) FILTER (WHERE valued{number})"), {}
        for k, cut in enumerate(self._marking.cuts(self._histograms)):
            # The largest value that is marked spares working out each row's code again.
            query.terms[top := f"top{number}_{k}"] = double(
                found["top"][found["value"] <= cut.highest].max(initial=-np.inf)
            )
            query.terms[marked := f"marked{number}_{k}"] = f"valued{number} AND CAST({self._column} AS DOUBLE) <= {top}"
            below = query.sums(f"count(1) FILTER (WHERE {marked})")
            self._marks[f"S{k}"] = below, values, cut.mean
        self._query, query.is_reused = query, True

    def read(self) -> Moments:
        scan, enrolled, layout = self._scan, self._scan.enrolled, self._marking.layout
        ends = look_up(self._query.summed, "lo", enrolled, scan.plan.lookup)
        ends = ends.withColumn("lo", F.col("lo_node")) if "node" in enrolled.attributes else ends
        counts = list(dict.fromkeys(name for below, values, _ in self._marks.values() for name in (below, values)))
        keys = ["lo", *(f"lo_{name}" for name in ("cell", *enrolled.attributes) if name != "node")]
        if "node" in enrolled.attributes or "hi" in self._query.keys:
            ends = aggregate(ends, keys, [f"sum({name}) AS {name}" for name in counts])
        marks = {
            name: without_rounding_error(f"({below} - {double(mean)} * {values})", values)
            for name, (below, values, mean) in self._marks.items()
        }
        loops = _self_loops(scan, project(ends, keys, marks), layout)
        of_marks = moments_by_slice(
            loops, [enrolled.node_counts], enrolled.chances, self._request.for_lead(layout), scan.plan
        )
        return self._marking.moments(self._histograms, of_marks(""))


def _count_rows(query: EndsQuery, request: Request) -> None:
    """Adds the term `counts`, for a row on its end's own clock whose partner has no treatment, and any ages."""
    events, enrolled = query.scan.events, query.scan.enrolled
    clocks = Clocks(events, enrolled.times, ("lo_", "lo_"))
    tests = ["NOT (undated OR other_unit)", "lo != hi", f"(hi_cell < 0 OR hi_cell % {enrolled.chances.arms} = 0)"]
    tests += ["NOT (lo_node <=> hi_node)"] if "node" in enrolled.attributes else []
    tests += ["dropped = 0"] if events.has_event_id else []
    tests += [f"{why_uncounted(clocks, request.within)} = 0"] if enrolled.times else []
    query.terms |= {"counts": " AND ".join(tests)} | (clocks.ages if request.layout.horizons else {})
    query.marks_repeats = events.has_event_id


def _self_loops(
    scan: Scan,
    ends: DataFrame,
    layout: Layout,
    slices: Sequence[str] = (),
    counters: Sequence[str] = (),
    needs_merging: bool = False,
) -> PairTotals:
    """Each node's totals as its self-loop. It needs merging where a node has several rows."""
    attributes = [name for name in scan.enrolled.attributes if name != "node"]
    totals = [PairField("S", k) for k in range(layout.width)]
    added, own = [*map(str, totals), *counters], ["", *(f"_{name}" for name in ("cell", *attributes))]
    keys = [*slices, *(f"lo{name}" for name in own)]
    ends = aggregate(ends, keys, [f"sum({name}) AS {name}" for name in added]) if needs_merging else ends
    frame = project(ends, [*keys, *added], {f"hi{name}": f"lo{name}" for name in own} | {"dropped": "0", "link": "0D"})
    return PairTotals(frame, list(slices), attributes, totals, [], [], has_mixed=False, has_loops=True)
