"""Each enrolled user's totals with every partner, inside the experiment or not, for the read-out `audience`.

They are taken in the pass for each user's totals. The symbols are those of docs/method.md.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace

from pyspark.sql import DataFrame

from dyadspark.engines.keep import kept_in
from dyadspark.inputs.events import PERIOD, WHOLE, Events
from dyadspark.moments.counts import Bounds
from dyadspark.moments.joining import Joining
from dyadspark.moments.sums import AudienceSums, Moments
from dyadspark.spark.batches import LaunchSums
from dyadspark.spark.lookup.attach import ENDS, look_up
from dyadspark.spark.pairs.caps import capped_totals
from dyadspark.spark.pairs.clocks import Clocks
from dyadspark.spark.pairs.dropping import why_uncounted
from dyadspark.spark.pairs.totals import PairSums
from dyadspark.spark.passes.ends import EndsQuery, by_user
from dyadspark.spark.plan import in_batches
from dyadspark.spark.segments import segment_name
from dyadspark.spark.sql import aggregate, aliased, double, project
from dyadspark.spark.sums.audience import PARTS, AudienceSlices
from dyadspark.spec.layout import Layout
from dyadspark.spec.request import Request

# By their names, whose times each clock goes by.
_CLOCKS = {"own": ("lo_", "lo_"), "far": ("hi_", "hi_"), "both": ("lo_", "hi_")}


class AudienceQuery:
    def __init__(self, query: EndsQuery, sliced: Events, caps: Mapping[str, Bounds]) -> None:
        """The first batch adds its sums to `query`. `sliced` has the segments' keys, and `caps` are the pairs'."""
        self._scan = scan = query.scan
        self._layouts = in_batches(scan.request.layout)
        self.batches = [
            PartnerTotalsQuery(by_user(scan) if number else query, layout, caps, sliced)
            for number, layout in enumerate(self._layouts)
        ]
        self.queries = [batch.query for batch in self.batches]

    def read(self, periods: int) -> list[dict[str, AudienceSums]]:
        """For each batch, by the key of the whole and of each segment and period."""
        return [self._read(batch, periods) for batch in self.batches]

    def added_to(self, launch: LaunchSums, parts: Sequence[Mapping[str, AudienceSums]]) -> LaunchSums:
        """A segment may have rows with outside partners alone."""
        layout, whole = self._scan.request.layout, launch.segments[None]
        segments, periods = dict(launch.segments), list[Moments]()
        for key in parts[0]:
            form = layout.core if key.startswith(PERIOD) else layout
            sums = Joining(self._layouts, form).audience([part[key] for part in parts])
            if key.startswith(PERIOD):
                periods.append(replace(launch.periods[len(periods)], audience=sums))
            else:
                name = segment_name(key, self._scan.inputs.analysis.segment_names)
                segments[name] = replace(segments.get(name) or Moments(whole.units, whole.nodes), audience=sums)
        return replace(launch, segments=segments, periods=periods)

    def _read(self, batch: PartnerTotalsQuery, periods: int) -> dict[str, AudienceSums]:
        counts, plan = [self._scan.enrolled.node_counts], self._scan.plan
        with ExitStack() as stack:
            ends, is_period = kept_in(stack, batch.frame()), f"startswith(segment, '{PERIOD}')"
            others = ends.where(f"NOT {is_period}") if periods else ends
            slices = AudienceSlices(others, batch.slices, counts, batch.layout, plan)
            found = {key: slices.read(key) for key in sorted({WHOLE, *slices.with_rows})}
            if periods:
                own = ends.where(f"{is_period} OR segment = {WHOLE!r}")
                slices = AudienceSlices(own, batch.slices, counts, batch.layout, plan, shares_covariates=True)
                found |= {f"{PERIOD}{index}": slices.read(f"{PERIOD}{index}") for index in range(periods)}
        return found


class PartnerTotalsQuery:
    """One batch of metrics."""

    def __init__(self, query: EndsQuery, layout: Layout, caps: Mapping[str, Bounds], sliced: Events) -> None:
        scan, self.query, self.layout, self._caps = query.scan, query, layout, caps
        analysis, times, asked = scan.inputs.analysis, scan.enrolled.times, scan.request
        self._request = Request(layout, within=asked.within, founders_only=asked.founders_only)
        self._events, self._traffic = scan.events.only(layout.tallies), analysis.traffic or 1
        # With `since`, one partner can be outside for a time, and then enrolled.
        self._has_times, self._partners_enter = bool(times), "since" in times
        self._is_ramp = bool(analysis.assignments.since and analysis.ramp[1:])
        self._set_up(sliced)
        own = self._sums("own", ["together"] if self._partners_enter else [])
        sums = {"own": own} | {name: self._sums(name, ["together"]) for name in ("far", "both") if times}
        sums |= {"apart": self._sums("own", ["NOT together"])} if self._partners_enter else {}
        in_window = ["NOT pre"] if layout.has_covariates else []
        self._totals = {"rows": " + ".join(each.rows(in_window) for name, each in sums.items() if name != "far")}
        sums |= {f"{name}_weighted": self._sums(name, ["together"], "per_traffic") for name in _CLOCKS if self._is_ramp}
        for name, each in sums.items():
            self._totals |= {f"{name}{field.column}": sql for field, sql in each.totals.items()}

    @property
    def slices(self) -> list[str]:
        return ["segment"] if self.query.slices else []

    def _set_up(self, sliced: Events) -> None:
        """The query's keys and terms."""
        query, events, layout = self.query, self._events, self.layout
        analysis, times = query.scan.inputs.analysis, query.scan.enrolled.times
        query.reads_pre, query.marks_repeats = layout.has_covariates, events.has_event_id
        query.is_reused |= bool(query.sums.table)
        needs_pairs = layout.has_caps or not all(tally.adds_up for tally in layout.tallies.values())
        partner = "hi" if needs_pairs else query.keys.get("hi", "if(hi_cell < 0, NULL, hi)")
        query.keys |= {"hi": partner, "is_enrolled": "hi_cell >= 0"}
        query.slices = sliced.slices
        query.columns |= {name: (id(query), sliced.columns[name]) for name in sliced.segments}
        # A self-loop comes once for each end.
        usable = ["NOT (undated OR other_unit)", "hi IS NOT NULL"]
        usable += ["(is_source OR lo != hi)" if analysis.keeps_loops else "lo != hi"]
        usable += ["dropped = 0"] if events.has_event_id else []
        terms = {"usable": " AND ".join(usable), "together": "hi_cell >= 0"}
        terms |= {"period": sliced.period} if sliced.periods else {}
        terms |= {"forward": "source <= target"} if any(tally.both_ways for tally in layout.tallies.values()) else {}
        if self._partners_enter:
            both = f"time >= {Clocks(events, times).enrolment}"
            founders = "hi_founder" if self._request.founders_only else "true"
            terms["together"] += f" AND {f'if(pre, {founders}, {both})' if events.has_pre else both}"
        for name, ends in _CLOCKS.items() if times else [("own", _CLOCKS["own"])]:
            clocks = Clocks(events, times, ends)
            terms[f"on_{name}"] = f"{why_uncounted(clocks, self._request.within)} = 0" if times else "true"
            terms |= {f"{name}_{age}": sql for age, sql in clocks.ages.items() if layout.horizons}
        if self._is_ramp:
            first, *later = analysis.ramp
            cases = [f"WHEN pre THEN {double(1 / self._traffic)}"] if events.has_pre else []
            cases += [f"WHEN time >= {step.start}L THEN {double(1 / step.traffic)}" for step in reversed(later)]
            terms["per_traffic"] = f"CASE {' '.join(cases)} ELSE {double(1 / first.traffic)} END"
        query.terms |= terms

    def _sums(self, clock: str, tests: Sequence[str], weight: str | None = None) -> PairSums:
        among = ["usable", f"on_{clock}", *tests]
        return PairSums(
            self._request, self._events, (), False, self.query.sums, among, f"{clock}_", weight, self.query.terms
        )

    def frame(self) -> DataFrame:
        """For each node `lo` and partner `hi`: their cells, `rows`, and each of the PARTS for each column."""
        enrolled, lookup, columns = self.query.scan.enrolled, self.query.scan.plan.lookup, range(self.layout.width)
        has_clusters, keys = "node" in enrolled.attributes, [*self.slices, *ENDS]
        summed = project(self.query.by_slice, [*keys, "is_enrolled"], self._totals)
        summed = summed.selectExpr("*", "is_enrolled AND lo != hi AS is_pair")
        parts = {"rows": "rows"} | {f"{name}{k}": sql for k in columns for name, sql in self._parts(k).items()}
        if has_clusters:
            parts |= {f"whole{k}": f"if(is_pair, {self._capped('both', k)}, 0D)" for k in columns}
        ends = _merged(project(summed, [*self.slices, "lo"], {"hi": "if(is_pair, hi, lo)"} | parts), keys, list(parts))
        for end in ENDS:
            ends = look_up(ends, end, enrolled, lookup)
        of_ends = [
            f"{end}_{name}" for end in ENDS for name in ("cell", *(["chance"] if enrolled.chances.per_node else []))
        ]
        added = ["rows", *(f"{name}{k}" for k in columns for name in PARTS)]
        if not has_clusters:
            return ends.select(*keys, *of_ends, *added)
        # A pair inside a cluster is seen whenever the cluster is enrolled, as an outside one is. It comes twice.
        by_node = {name: f"if(lo_node = hi_node, 0D, {name})" for name in added} | {"rows": "rows"}
        by_node |= {f"outside{k}": f"outside{k} + if(lo_node = hi_node, whole{k} / 2, 0D)" for k in columns}
        nodes = project(ends, [*self.slices, *of_ends], {end: f"{end}_node" for end in ENDS} | by_node)
        return _merged(nodes, [*keys, *of_ends], added)

    def _parts(self, k: int) -> dict[str, str]:
        def stands_for(clock: str, less: int) -> str:
            """Each row times 1/r, or with `less` times κ."""
            capped = self._capped(clock, k)
            if self._is_ramp:
                cut = f"if({capped} != {clock}{k}, {capped} / {clock}{k}, 1D)"
                return f"if(is_pair, {cut} * {clock}_weighted{k} - {less} * {capped}, 0D)"
            return f"if(is_pair, {double(1 / self._traffic - less)} * {capped}, 0D)"

        outside = f"if(is_pair, 0D, {self._capped('own', k)})"  # with a self-loop
        outside += f" + {self._capped('apart', k)}" if self._partners_enter else ""
        return dict(
            zip(PARTS, (outside, stands_for("both", 0), stands_for("own", 1), stands_for("far", 1)), strict=True)
        )

    def _capped(self, clock: str, k: int) -> str:
        name = clock if self._has_times else "own"
        return capped_totals(self.layout, self._caps, name).get(k, f"{name}{k}")


def _merged(frame: DataFrame, keys: Sequence[str], added: Sequence[str]) -> DataFrame:
    return aggregate(frame, keys, aliased({name: f"sum({name})" for name in added}))
