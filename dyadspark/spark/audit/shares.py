"""Shares of each enrolled user's rows, such as those that lost their id. They are summed only if one is called for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dyadspark.errors import InputError, fault
from dyadspark.inputs.doubts import filter_doubt, list_doubts
from dyadspark.moments.audit import Audit, Loss, RatioSums
from dyadspark.moments.counts import ScanCounts
from dyadspark.python_names import either
from dyadspark.spark.lookup.attach import look_up
from dyadspark.spark.pairs.clocks import Clocks
from dyadspark.spark.passes.ends import EndsQuery, by_user
from dyadspark.spark.sql import Collected, Named, aggregate, aliased
from dyadspark.spark.sums.weights import Planned

MOST_OUTSIDE = 0.02  # of the enrolled users' rows
# By the reason for dropping a row: its fault's code, and its test.
_LOST_ROWS = {
    "null_id": ("null_id", "(source IS NULL OR target IS NULL)"),
    "null_time": ("null_time", "undated"),
    "other_unit": ("time_unit", "other_unit"),
}
_SIDES = {"sent": "is_source", "received": "NOT is_source"}


@dataclass(frozen=True)
class _Asked:
    """A loss, with the tests for its rows and for those that they are a share of."""

    loss: Loss
    is_lost: str
    among: str


class SharesQuery:
    """It adds its sums to a query by user. With nothing to ask, it has no `query`."""

    def __init__(self, query: EndsQuery, counts: ScanCounts) -> None:
        scan = query.scan
        analysis, enrolled, origin = scan.inputs.analysis, scan.enrolled, scan.inputs.given.origin
        doubts = list_doubts(scan.inputs.dyads, analysis, {name for name, nulls in counts.null_values.items() if nulls})
        of_filter = filter_doubt(origin)
        is_kept = f"NOT lost{len(doubts)}" if of_filter else "true"
        self._asked = [
            _Asked(Loss(code, None, "", counts.dropped_rows[reason], {}), f"{is_kept} AND {test}", is_kept)
            for reason, (code, test) in _LOST_ROWS.items()
            if counts.dropped_rows[reason]
        ]
        if of_filter:  # its rows are no part of the other sums
            query = replace(by_user(scan), origin=replace(origin, where=of_filter.what, condition=of_filter.among))
            doubts.append(of_filter)
        for k, doubt in enumerate(doubts):
            own, meaning = "true" if doubt is of_filter else is_kept, (doubt.what, *scan.inputs.expressions)
            loss = Loss(doubt.code, doubt.metric, doubt.what, 0, {})
            self._asked.append(_Asked(loss, f"{own} AND lost{k}", f"{own} AND among{k}"))
            query.columns |= {f"lost{k}": (meaning, doubt.is_lost), f"among{k}": (meaning, doubt.among)}
        lacks_traffic = analysis.design.cluster and not (analysis.design.traffic or analysis.table.user)
        seeks_outside, has_exposures = (
            lacks_traffic and counts.dropped_rows["unassigned"],
            "exposed_at" in enrolled.times,
        )
        self.query = query if self._asked or seeks_outside or has_exposures else None
        if not self.query:
            return
        self._sums = sums = _RatioSums(query)
        sides = {"had": "is_source"} if analysis.table.user else _SIDES
        self._ratios = [
            {side: sums.ratio(f"{test} AND {each.is_lost}", f"{test} AND {each.among}") for side, test in sides.items()}
            for each in self._asked
        ]
        is_own = f"{is_kept} AND NOT (undated OR other_unit)"
        exposure = Clocks(scan.events, enrolled.times, ("lo_", "lo_")).exposure
        self._early = sums.ratio(f"{is_own} AND coalesce(time < {exposure}, true)") if has_exposures else None
        # A partner who is listed, but not yet exposed or enrolled, is not outside.
        self._outside = sums.ratio(f"{is_own} AND hi IS NOT NULL AND hi_cell = -1", is_own) if seeks_outside else None
        query.finds_left_out |= bool(seeks_outside)

    def read(self) -> Audit:
        if not self.query:
            return Audit()
        found, read = self._sums.collect(), self._sums.read
        if self._outside and (sums := read(found, self._outside)).x.sum() > MOST_OUTSIDE * sums.y.sum():
            raise _traffic_missing(sums.x.sum() / sums.y.sum())
        losses = [
            replace(
                each.loss,
                rows=each.loss.rows or round(max(found[names["rows"]].sum() for names in own.values())),
                sides={side: read(found, names) for side, names in own.items()},
            )
            for each, own in zip(self._asked, self._ratios, strict=True)
        ]
        return Audit(None, [loss for loss in losses if loss.rows], read(found, self._early) if self._early else None)


def _traffic_missing(share: float) -> InputError:
    return InputError(
        fault(
            "design.traffic",
            f" is missing, and {share:.1%} of the enrolled users' rows have a partner who is not enrolled. With "
            "clusters the estimate would then lean to the ties inside them. Give the share of the clusters that is "
            f"enrolled, as in traffic{either(': ', '=')}0.1, or 1 if that is all of them.",
        )
    )


class _RatioSums:
    """Rows to users, users to nodes, and nodes to arms."""

    def __init__(self, query: EndsQuery) -> None:
        self._query, self._enrolled = query, query.scan.enrolled
        self._of_node, self._of_arm = Named("of_node"), Named("of_arm")
        self._in_window, self._weight = (
            "NOT pre" if query.scan.events.has_pre else "true",
            Planned(self._enrolled.chances).node(),
        )
        query.is_reused |= bool(query.sums.table)

    def ratio(self, part: str, whole: str | None = None) -> dict[str, str]:
        """Of the rows that pass two tests. With no `whole`, it is over the node's users."""
        x, size = self._rows(part), "size" if "size" in self._enrolled.attributes else "1D"
        terms = {"x": f"{self._weight} * {x}", "y": f"{self._weight} * {self._rows(whole) if whole else size}"}
        terms |= {a + b: f"{terms[a]} * {terms[b]}" for a, b in ("xx", "xy", "yy")} | {"rows": x}
        return {name: self._of_arm(f"sum({sql})") for name, sql in terms.items() if whole or name not in ("y", "yy")}

    def _rows(self, test: str) -> str:
        return self._of_node(f"sum({self._query.sums(f'count_if({self._in_window} AND {test})')})")

    def collect(self) -> Collected:
        enrolled, attributes = self._enrolled, self._enrolled.attributes
        keys = {"node": "lo"} | {name: f"lo_{name}" for name in ("cell", *attributes)}
        users = look_up(self._query.summed, "lo", enrolled, self._query.scan.plan.lookup).selectExpr(
            "*", *aliased(keys)
        )
        nodes = aggregate(users, list(keys), aliased(self._of_node.table))
        by_arm = aggregate(
            nodes.selectExpr("*", f"cell % {enrolled.chances.arms} AS arm"), ["arm"], aliased(self._of_arm.table)
        )
        return Collected.fetch(by_arm, ["arm", *self._of_arm.table])

    def read(self, found: Collected, names: Mapping[str, str]) -> RatioSums:
        counts, arms = self._enrolled.node_counts, self._enrolled.chances.arms
        sums = {"y": counts.weighted_size.sum(axis=1), "yy": counts.weighted_size_squares.sum(axis=1)}
        sums |= {
            name: np.bincount(found.whole("arm"), found[own], arms).astype(float)
            for name, own in names.items()
            if name != "rows"
        }
        return RatioSums(**sums, weight=counts.weight_sums[0].sum(axis=1) / np.maximum(counts.nodes.sum(axis=1), 1))
