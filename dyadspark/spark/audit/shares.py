"""Shares of each enrolled user's rows, such as those that lost their id. The pass runs only if one is called for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.errors import InputError, fault
from dyadspark.inputs.doubts import Doubt, filter_doubt, list_doubts
from dyadspark.inputs.events import Events
from dyadspark.inputs.standard import Inputs
from dyadspark.moments.audit import Audit, Loss, RatioSums
from dyadspark.moments.counts import ScanCounts
from dyadspark.python_names import either
from dyadspark.spark.lookup.attach import join_units, look_up
from dyadspark.spark.lookup.sieve import IS_SOURCE, for_each_end
from dyadspark.spark.pairs.clocks import Clocks
from dyadspark.spark.plan import Plan
from dyadspark.spark.sql import Collected, Named, aggregate, aliased
from dyadspark.spark.sums.weights import Planned
from dyadspark.spark.units.enrol import EnrolledUnits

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


def count_shares(inputs: Inputs, events: Events, enrolled: EnrolledUnits, plan: Plan, counts: ScanCounts) -> Audit:
    analysis = inputs.analysis
    doubts = list_doubts(inputs.dyads, analysis, {name for name, nulls in counts.null_values.items() if nulls})
    of_filter = filter_doubt(inputs.given.origin)
    is_kept = f"NOT lost{len(doubts)}" if of_filter else "true"
    asked = [
        _Asked(Loss(code, None, "", counts.dropped_rows[reason], {}), f"{is_kept} AND {test}", is_kept)
        for reason, (code, test) in _LOST_ROWS.items()
        if counts.dropped_rows[reason]
    ]
    doubts += [of_filter] if of_filter else []
    for k, doubt in enumerate(doubts):
        own = "true" if doubt is of_filter else is_kept
        asked.append(
            _Asked(Loss(doubt.code, doubt.metric, doubt.what, 0, {}), f"{own} AND lost{k}", f"{own} AND among{k}")
        )
    lacks_traffic = analysis.design.cluster and not (analysis.design.traffic or analysis.table.user)
    seeks_outside = bool(lacks_traffic and counts.dropped_rows["unassigned"])
    if not (asked or seeks_outside or "exposed_at" in enrolled.times):
        return Audit()
    query, sides = _Query(enrolled), {"had": "is_source"} if analysis.table.user else _SIDES
    ratios = [
        {side: query.ratio(f"{test} AND {each.is_lost}", f"{test} AND {each.among}") for side, test in sides.items()}
        for each in asked
    ]
    is_own = f"{is_kept} AND NOT (undated OR other_unit)" + (" AND is_source" if analysis.table.user else "")
    exposure = Clocks(events, enrolled.times, ("lo_", "lo_")).exposure
    early = query.ratio(f"{is_own} AND coalesce(time < {exposure}, true)") if "exposed_at" in enrolled.times else None
    outside = query.ratio(f"{is_own} AND hi IS NOT NULL AND hi_cell < 0", is_own) if seeks_outside else None
    if of_filter:
        events = replace(events, all_rows=inputs.given.origin.frame.where(of_filter.among))
    rows = _rows(events, doubts, enrolled, plan)
    if seeks_outside:  # a partner who is listed, but not yet exposed or enrolled, is not outside
        listed = inputs.listed_ids().distinct().selectExpr("id", "0 AS cell")
        rows = join_units(rows, "hi", listed, broadcast=False)
    found = query.collect(rows)
    if outside and (sums := query.read(found, outside)).x.sum() > MOST_OUTSIDE * sums.y.sum():
        raise _traffic_missing(sums.x.sum() / sums.y.sum())
    losses = [
        replace(
            each.loss,
            rows=each.loss.rows or round(max(found[names["rows"]].sum() for names in own.values())),
            sides={side: query.read(found, names) for side, names in own.items()},
        )
        for each, own in zip(asked, ratios, strict=True)
    ]
    return Audit(None, [loss for loss in losses if loss.rows], query.read(found, early) if early else None)


def _traffic_missing(share: float) -> InputError:
    return InputError(
        fault(
            "design.traffic",
            f" is missing, and {share:.1%} of the enrolled users' rows have a partner who is not enrolled. With "
            "clusters the estimate would then lean to the ties inside them. Give the share of the clusters that is "
            f"enrolled, as in traffic{either(': ', '=')}0.1, or 1 if that is all of them.",
        )
    )


def _rows(events: Events, doubts: Sequence[Doubt], enrolled: EnrolledUnits, plan: Plan) -> DataFrame:
    """Each row of the window once for each enrolled end `lo`."""
    columns = {"is_source": F.col(IS_SOURCE)}
    for k, doubt in enumerate(doubts):
        columns |= {f"lost{k}": doubt.is_lost, f"among{k}": doubt.among}
    events = events.only(())
    events = replace(events, columns={**events.columns, **columns}, slices=(), periods=())
    split = partial(plan.sieve.sift_each_end, ends=events.ends, units=enrolled.units) if plan.sieve else for_each_end
    rows = events.of_rows(events.all_rows, split).where("NOT pre" if events.has_pre else "true")
    rows = rows.selectExpr("*", "if(is_source, source, target) AS lo", "if(is_source, target, source) AS hi")
    return look_up(rows, "lo", enrolled, plan.lookup).where("lo_cell >= 0")


class _Query:
    """Rows to nodes, and nodes to arms."""

    def __init__(self, enrolled: EnrolledUnits) -> None:
        self._enrolled, self._of_node, self._of_arm = enrolled, Named("of_node"), Named("of_arm")
        self._weight = Planned(enrolled.chances).node()

    def ratio(self, part: str, whole: str | None = None) -> dict[str, str]:
        """Of the rows that pass two tests. With no `whole`, it is over the node's users."""
        x, size = self._of_node(f"count_if({part})"), "size" if "size" in self._enrolled.attributes else "1D"
        terms = {
            "x": f"{self._weight} * {x}",
            "y": f"{self._weight} * {self._of_node(f'count_if({whole})') if whole else size}",
        }
        terms |= {a + b: f"{terms[a]} * {terms[b]}" for a, b in ("xx", "xy", "yy")} | {"rows": x}
        return {name: self._of_arm(f"sum({sql})") for name, sql in terms.items() if whole or name not in ("y", "yy")}

    def collect(self, rows: DataFrame) -> Collected:
        attributes = self._enrolled.attributes
        keys = [f"lo_{name} AS {name}" for name in ("cell", *attributes)] + (
            [] if "node" in attributes else ["lo AS node"]
        )
        rows = rows.selectExpr("*", *keys)
        nodes = aggregate(rows, list(dict.fromkeys(["node", "cell", *attributes])), aliased(self._of_node.table))
        by_arm = aggregate(
            nodes.selectExpr("*", f"cell % {self._enrolled.chances.arms} AS arm"), ["arm"], aliased(self._of_arm.table)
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
