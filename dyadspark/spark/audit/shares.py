"""Shares of each enrolled user's rows, such as those that lost their id. They are summed only if one is called for."""

from __future__ import annotations

from dataclasses import dataclass, replace

from dyadspark.inputs.doubts import filter_doubt, list_doubts
from dyadspark.moments.audit import Audit, Loss
from dyadspark.moments.counts import ScanCounts
from dyadspark.spark.audit.by_user import UserSums
from dyadspark.spark.audit.outside import OutsideQuery, is_evident_sample
from dyadspark.spark.pairs.clocks import Clocks
from dyadspark.spark.passes.ends import EndsQuery, by_user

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
        seeks_outside = counts.dropped_rows["unassigned"] and not (
            analysis.table.user or is_evident_sample(scan, counts)
        )
        has_exposures = "exposed_at" in enrolled.times
        self.query = query if self._asked or seeks_outside or has_exposures else None
        if not self.query:
            return
        self._sums = sums = UserSums(query)
        sides = {"had": "is_source"} if analysis.table.user else _SIDES
        self._ratios = [
            {side: sums.ratio(f"{test} AND {each.is_lost}", f"{test} AND {each.among}") for side, test in sides.items()}
            for each in self._asked
        ]
        is_own = f"{is_kept} AND NOT (undated OR other_unit)"
        exposure = Clocks(scan.events, enrolled.times, ("lo_", "lo_")).exposure
        self._early = sums.ratio(f"{is_own} AND coalesce(time < {exposure}, true)") if has_exposures else None
        self._outside = OutsideQuery(query, sums, is_own) if seeks_outside else None

    def read(self) -> Audit:
        if not self.query:
            return Audit()
        found, read = self._sums.collect(), self._sums.read
        losses = [
            replace(
                each.loss,
                rows=each.loss.rows or round(max(found[names["rows"]].sum() for names in own.values())),
                sides={side: read(found, names) for side, names in own.items()},
            )
            for each, own in zip(self._asked, self._ratios, strict=True)
        ]
        early = read(found, self._early) if self._early else None
        outside = self._outside.read(found) if self._outside else None
        return Audit(None, [loss for loss in losses if loss.rows], early, outside)
