"""The rollout read-out's own pass: rows to their enrolled ends, and straight on to users.

It needs rows with one enrolled end, of which there are many times more than the scan to pairs keeps.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.engines.keep import kept
from dyadspark.inputs.events import Events
from dyadspark.log import step
from dyadspark.moments.counts import Bounds
from dyadspark.moments.joining import Joining
from dyadspark.moments.rollout import RolloutSums
from dyadspark.spark.lookup.attach import look_up
from dyadspark.spark.lookup.sieve import IS_SOURCE, for_each_end
from dyadspark.spark.pairs import dropping
from dyadspark.spark.pairs.by_value import with_value
from dyadspark.spark.pairs.caps import capped_totals
from dyadspark.spark.pairs.clocks import Clocks
from dyadspark.spark.pairs.members import member_columns
from dyadspark.spark.pairs.totals import PairField, PairSums, PairTotals
from dyadspark.spark.plan import in_batches
from dyadspark.spark.sql import aggregate, aliased, project
from dyadspark.spark.sums.collect import collect_rollout
from dyadspark.spark.table_scan import Scan
from dyadspark.spec.request import Request


@dataclass(frozen=True)
class RolloutPass:
    scan: Scan
    request: Request
    caps: Mapping[str, Bounds]  # those that the scan to pairs applied

    @cached_property
    def batches(self) -> list[RolloutPass]:
        """Each reads the table again, as the rows are too many to keep."""
        requests = [replace(self.request, layout=own) for own in in_batches(self.request.layout)]
        return [replace(self, request=each) for each in (*requests, *self.request.by_value())]

    @cached_property
    def joining(self) -> Joining:
        return Joining(in_batches(self.request.layout), self.request.layout)

    def sums(self) -> RolloutSums:
        step("Summing the %s for the rollout read-out", self.scan.inputs.analysis.table_name)
        enrolled, parts = self.scan.enrolled, []
        for batch in self.batches:
            needs_merging = "node" in enrolled.attributes or batch.request.layout.counts_mature
            loops = batch.as_self_loops(batch.end_totals(), needs_merging=needs_merging)
            with kept(loops.frame, self.scan.inputs.engine) if batch.request.percentiles else nullcontext() as frame:
                loops = replace(loops, frame=frame or loops.frame)
                parts += collect_rollout(
                    loops, [enrolled.node_counts], enrolled.chances, batch.request, self.scan.table_plan
                )
        return self.joining.rollout(parts)

    def end_totals(self, by_partner: bool = False) -> DataFrame:
        """For each enrolled unit: its node as `lo`, what it has as `lo_cell` and so on, and its `totals`.

        `by_partner` keeps apart each enrolled partner's node as `hi`, with `hi_cell` and any `hi_chance`. All other
        partners are one, with a `hi_cell` of −1.
        """
        layout, enrolled = self.request.layout, self.scan.enrolled
        sums = PairSums(self.request, self._events, has_counters=False)
        in_window = ["NOT pre"] if layout.has_covariates else []
        totals = {str(field): sql for field, sql in sums.totals.items()}
        totals |= {"rows": sums.rows(in_window), "with_control": sums.rows([*in_window, "hi_cell >= 0"])}
        keys = ["partner", "hi_cell"] if by_partner else []
        if by_partner and enrolled.chances.per_node:
            keys.append("hi_chance")
        if sums.by_value:
            keys.append("value")
        needs_pairs = layout.has_caps or not all(tally.adds_up for tally in layout.tallies.values())
        rows = with_value(self._rows(), self._events) if sums.by_value else self._rows()
        rows = rows if self.scan.table_plan.partial_sums else rows.repartition("lo")
        summed = aggregate(rows, ["lo", *keys, *(["hi"] if needs_pairs else [])], aliased(sums.aggregates))
        summed = project(summed, ["lo", *keys], totals)
        if needs_pairs:
            capped = {f"S{k}": sql for k, sql in capped_totals(layout, self.caps).items()}
            summed = aggregate(summed, ["lo", *keys], [f"sum({capped.get(x, x)}) AS {x}" for x in totals])
        found = self._looked_up(summed, "lo").where("lo_cell >= 0").withColumnRenamed("partner", "hi")
        if layout.counts_mature:
            columns = member_columns(enrolled, self._events, layout, totals) | {"lo": "id", "hi_cell": "-1"}
            columns |= {f"lo_{name}": name for name in ("cell", *enrolled.attributes)}
            found = found.unionByName(project(enrolled.units, [], columns), allowMissingColumns=True)
        return found.withColumn("lo", F.col("lo_node")) if "node" in enrolled.attributes else found

    def as_self_loops(self, ends: DataFrame, slices: Sequence[str] = (), needs_merging: bool = True) -> PairTotals:
        """From the totals with partners that have no treatment. A node may have several, unless it needs no merging."""
        attributes = [name for name in self.scan.enrolled.attributes if name != "node"]
        totals, counters = [PairField("S", k) for k in range(self.request.layout.width)], ["rows", "with_control"]
        added, own = [*map(str, totals), *counters], ["", *(f"_{name}" for name in ("cell", *attributes))]
        slices = [*slices, *(["value"] if self.request.percentiles else [])]
        keys = [*slices, *(f"lo{name}" for name in own)]
        ends = aggregate(ends, keys, [f"sum({name}) AS {name}" for name in added]) if needs_merging else ends
        frame = project(
            ends, [*keys, *added], {f"hi{name}": f"lo{name}" for name in own} | {"dropped": "0", "link": "0D"}
        )
        return PairTotals(frame, slices, attributes, totals, [], [], has_mixed=False, has_loops=True)

    @cached_property
    def _events(self) -> Events:
        events = self.scan.events.only(self.request.layout.tallies)
        return replace(events, columns={**events.columns, "is_source": F.col(IS_SOURCE)}, slices=(), periods=())

    def _rows(self) -> DataFrame:
        """Each row that counts, once for each end `lo` whose partner `hi` has no treatment.

        After a sieve, a few of those ends may turn out not to be enrolled.
        """
        events, enrolled, sieve = self._events, self.scan.enrolled, self.scan.table_plan.sieve
        split = partial(sieve.sift_each_end, ends=events.ends, units=enrolled.units) if sieve else for_each_end
        rows = dropping.order_ends(events.of_rows(events.all_rows, split)).where("dropped = 0 AND source != target")
        rows = rows.withColumns(
            {"lo": F.expr("if(is_source, source, target)"), "hi": F.expr("if(is_source, target, source)")}
        )
        has_clusters = "node" in enrolled.attributes
        if enrolled.times or has_clusters or not sieve:
            rows = self._looked_up(rows, "lo").where("lo_cell >= 0")
        else:
            rows = rows.withColumn("lo_cell", F.lit(0))
        rows = self._looked_up(rows, "hi").where(f"hi_cell < 0 OR hi_cell % {enrolled.chances.arms} = 0")
        rows = rows.where("NOT (lo_node <=> hi_node)") if has_clusters else rows
        if events.has_event_id:
            rows = dropping.mark_repeats(rows, events, ["is_source"]).where("dropped = 0")
        if enrolled.times:
            own = [*enrolled.times, *(["founder"] if self.request.founders_only else [])]
            rows = rows.withColumns({f"hi_{name}": F.col(f"lo_{name}") for name in own})
            rows = dropping.mark_uncounted(rows, events, enrolled.times, self.request.within).where("uncounted = 0")
        rows = Clocks(events, enrolled.times).with_ages(rows) if self.request.layout.horizons else rows
        return rows.withColumn("partner", F.expr("hi_node" if has_clusters else "if(hi_cell < 0, NULL, hi)"))

    def _looked_up(self, frame: DataFrame, end: str) -> DataFrame:
        return look_up(frame, end, self.scan.enrolled, self.scan.table_plan.lookup)
