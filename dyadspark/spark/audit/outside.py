"""How many of the enrolled users' rows have a partner outside, and whether the traffic explains them."""

from __future__ import annotations

import math

from dyadspark.errors import InputError, fault
from dyadspark.inputs.times import MICROS_PER_DAY
from dyadspark.moments.audit import MOST_OUTSIDE, Activity, Outside
from dyadspark.moments.counts import ScanCounts
from dyadspark.python_names import either
from dyadspark.spark.audit.by_user import UserSums
from dyadspark.spark.pairs.clocks import Clocks
from dyadspark.spark.passes.ends import EndsQuery
from dyadspark.spark.sql import Collected, double
from dyadspark.spark.sums.weights import Counted
from dyadspark.spark.table_scan import Scan

JUST_AFTER = 3_600_000_000  # in microseconds
MANY_USERS, TOLERANCE = 1_000_000, 10


class OutsideQuery:
    """It adds to the `sums` of a query by user. `is_own` tests for the rows that count at all."""

    def __init__(self, query: EndsQuery, sums: UserSums, is_own: str) -> None:
        self._scan, self._sums, query.finds_left_out = query.scan, sums, True
        analysis, enrolled, events = query.scan.inputs.analysis, query.scan.enrolled, query.scan.events
        # A partner who is listed, but not yet exposed or enrolled, is not outside.
        is_outside, clocks = "hi IS NOT NULL AND hi_cell = -1", Clocks(events, enrolled.times, ("lo_", "lo_"))
        self._share = sums.ratio(f"{is_own} AND {is_outside}", is_own)
        traffic, waiting = analysis.traffic or 1, enrolled.assignment_counts.not_yet_enrolled or 0
        self._listed_share = min(1, traffic * (1 + waiting / enrolled.count))
        self._excess = self._early = self._pulled = None
        if traffic < 1 and not analysis.is_exposure_log:
            weight = (
                "1D / (1D - hi_chance)" if enrolled.chances_vary else Counted([enrolled.node_counts.nodes]).node("hi_")
            )
            node = "_node" if "node" in enrolled.attributes else ""
            is_control = f"hi_cell >= 0 AND hi_cell % {enrolled.chances.arms} = 0 AND lo{node} != hi{node}"
            stands_for = f"{double((1 - self._listed_share) / traffic)} * {weight}"
            query.terms["excess"] = f"CASE WHEN {is_outside} THEN 1D WHEN {is_control} THEN -{stands_for} ELSE 0D END"
            self._excess = sums.total(f"if({is_own}, excess, 0D)")
        if analysis.assignments.since:
            self._early = sums.ratio(f"{is_own} AND time < {clocks.enrolment}", is_own)
        if analysis.is_exposure_log:
            theirs = Clocks(events, enrolled.times, ("hi_", "hi_")).exposure
            could_pull = f"{is_own} AND is_source AND time >= {clocks.exposure} AND coalesce(time <= {theirs}, true)"
            soon = MICROS_PER_DAY if events.has_only_dates else JUST_AFTER
            self._pulled = sums.ratio(f"{could_pull} AND {theirs} < time + {soon}L", could_pull)

    def read(self, found: Collected) -> Outside:
        def share(names: dict[str, str]) -> float:
            return float(found[names["x"]].sum() / (found[names["y"]].sum() or 1))

        analysis, excess = self._scan.inputs.analysis, 0.0
        if analysis.design.cluster and not analysis.traffic and share(self._share) > MOST_OUTSIDE:
            raise _traffic_missing(share(self._share))
        if self._excess:
            total, squares = found[list(self._excess)][found["arm"] == 0].sum(axis=0)
            excess = total / math.sqrt(2 * squares) if squares else 0.0
        return Outside(
            round(found[self._share["rows"]].sum()),
            share(self._share),
            self._listed_share,
            excess,
            share(self._early) if self._early else 0,
            self._sums.read(found, self._pulled) if self._pulled else None,
        )


def is_evident_sample(scan: Scan, counts: ScanCounts) -> bool:
    """Whether the counts already show a random sample of all users, which saves a large table a pass.

    A sample has traffic² of all rows between its users, and an audience fewer. The tolerance is about what the test by
    user could tell apart.
    """
    analysis, users, dropped = scan.inputs.analysis, scan.enrolled.count, counts.dropped_rows
    needs_the_rows = analysis.is_exposure_log or analysis.assignments.since or analysis.names_audience
    if users < MANY_USERS or analysis.traffic in (None, 1) or needs_the_rows or analysis.design.cluster:
        return False
    between_two = counts.rows - sum(dropped[reason] for reason in ("self_loop", "null_id", "null_time", "other_unit"))
    inside = 1 - dropped["unassigned"] / max(between_two, 1)
    return abs(inside / (analysis.traffic or 1) ** 2 - 1) < TOLERANCE / math.sqrt(users)


def foresees_audience(scan: Scan, activity: Activity | None) -> bool:
    """Whether `audience` is likely to lead, so that its totals are worth taking in the pass that will tell."""
    analysis, units = scan.inputs.analysis, scan.enrolled.node_counts.units.sum(axis=1)
    if analysis.is_exposure_log or analysis.traffic == 1:
        return True
    if not activity:
        return False
    sent, inside, in_clusters = (own[:, 0].sum() for own in (activity.rows, activity.inside, activity.inside_clusters))
    if_sampled = (sent - in_clusters) * (analysis.traffic or 1) * units[0] / units.sum()
    return bool(inside - in_clusters < 0.95 * if_sampled)


def _traffic_missing(share: float) -> InputError:
    return InputError(
        fault(
            "design.traffic",
            f" is missing, and {share:.1%} of the enrolled users' rows have a partner who is not enrolled. With "
            "clusters the estimate would then lean to the ties inside them. Give the share of the clusters that is "
            f"enrolled, as in traffic{either(': ', '=')}0.1, or 1 if that is all of them.",
        )
    )
