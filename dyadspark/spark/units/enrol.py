"""From assignment rows to enrolled units: one row for each, checked against the design."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.engines.keep import kept_in
from dyadspark.errors import InputError, NobodyExposed, fault
from dyadspark.inputs.assignments import FROM_THE_START, AssignmentRows, Standing
from dyadspark.inputs.frames import union_all
from dyadspark.moments.counts import AssignmentCounts, NodeCounts, causes_of_conflicts
from dyadspark.python_names import named
from dyadspark.spark.sql import Collected, aggregate, aliased, project
from dyadspark.spark.units.count import Chances, NodeCountsQuery
from dyadspark.spark.units.faults import (
    CONFLICTED,
    ENROLLED,
    FIRST_FAULT,
    NOT_YET,
    NULL_ID,
    UNEXPOSED,
    Fault,
    cluster_faults,
    refuse_faults,
    unit_faults,
)
from dyadspark.spec.design import Design
from dyadspark.spec.window import Span

LEFT_OUT = -2  # a lookup gives −1 for a user whom it does not find


@dataclass(frozen=True)
class EnrolledUnits:
    units: DataFrame  # id, cell, and the columns that `attributes`, `times` and `segments` name
    left_out: DataFrame  # the id of each user who is listed, but not enrolled
    attributes: list[str]  # what a pair must know of each end: `chance`, `node` and `size`, as the design has them
    times: list[str]  # `exposed_at` and `since`, as the job has them
    segments: list[str]  # the unit's key in each segment by user
    nodes: DataFrame  # node, cell, size, and as the design has it: chance
    variants: list[str]
    strata: list[str | None]
    chances: Chances
    node_counts: NodeCounts
    assignment_counts: AssignmentCounts
    chances_vary: bool  # within a stratum
    id_range: tuple[float, float] | None  # None for text ids
    id_bytes: float

    @property
    def count(self) -> int:
        return int(self.node_counts.units.sum())

    @property
    def listed(self) -> DataFrame:
        """The units, and beside them those who were left out, in the cell LEFT_OUT."""
        if not self.assignment_counts.left_out:
            return self.units
        return union_all([self.units, self.left_out.selectExpr("id", f"{LEFT_OUT} AS cell")])

    @property
    def cells(self) -> int:
        return self.chances.arms * len(self.strata)

    @property
    def exact_ids(self) -> range | None:
        """The range of integer ids. It came through doubles, so it is exact only below 2^53."""
        if self.id_range is None or max(map(abs, self.id_range)) >= 2**53:
            return None
        return range(int(self.id_range[0]), int(self.id_range[1]) + 1)

    @property
    def has_founders(self) -> bool:
        """Whether the units have the column `founder`."""
        return "node" in self.attributes and "since" in self.times

    @property
    def row_attributes(self) -> list[str]:
        """What each row must know of its ends, before it is summed."""
        return self.times + self.segments


def common_ids(everyone: Sequence[EnrolledUnits]) -> range | None:
    """The range that holds all their ids, where each has one."""
    known = [ids for each in everyone if (ids := each.exact_ids)]
    return range(min(r.start for r in known), max(r.stop for r in known)) if len(known) == len(everyone) else None


def enrol(
    listed: AssignmentRows, design: Design, chances: Chances, stack: ExitStack, spans: Sequence[Span] = ()
) -> EnrolledUnits:
    """The assignments are read once, and kept until the `stack` closes. `spans` has the window, then any pre-period."""
    segments, details, timed = list(listed.segments), listed.details, list(listed.times)
    faults = unit_faults(design, [] if timed else segments)
    start = spans[0].start if spans and "exposed_at" in timed else None
    seen = kept_in(stack, _summarize(listed, "id", chances.arms, faults, start))
    query = NodeCountsQuery(chances, len(listed.strata), "1D")
    extra = ["min(id) AS low", "max(id) AS high"] if listed.long_ids else ["max(length(id)) AS high"]
    extra += [f"count_if(arm = {k} OR top_arm = {k}) AS in_arm{k}" for k in range(chances.arms)]
    extra += ["count_if(was_moved) AS moved"] if listed.keeps_first else []
    groups = _count(seen, query, extra + aliased(_time_sums(timed, start, spans)), design)
    refuse_faults(groups, seen, listed, "id", faults)
    enrolled = groups.where(groups["status"] == ENROLLED)
    counts = AssignmentCounts(
        rows=int(groups["listed_rows"].sum()),
        repeated=int((enrolled["listed_rows"] - enrolled["members"]).sum()),
        null_id=int(groups["listed_rows"][groups["status"] == NULL_ID].sum()),
        conflicted_units=int(groups["members"][groups["status"] == CONFLICTED].sum()),
        conflicted_by_arm=[
            int(groups[f"in_arm{k}"][groups["status"] == CONFLICTED].sum()) for k in range(chances.arms)
        ],
        kept_in_first=int(enrolled["moved"].sum()) if listed.keeps_first else None,
        closed_variant=_closed_variant(groups, listed.variants) if chances.arms > 2 else None,
    )
    if timed:
        counts = _with_times(counts, groups)
    if not enrolled.values.size:
        raise (NobodyExposed if timed and not counts.rows else InputError)(
            f"the assignments enrol nobody: they have {counts.rows:,} rows, {counts.null_id:,} of them with "
            f"no id, and {counts.conflicted_units:,} users in two variants. "
            + (causes_of_conflicts() if counts.conflicted_units else "Check the table and its filter.")
        )
    units = seen.where(f"status = {ENROLLED}").select("id", "cell", *details, *timed, *segments)
    nodes, by_node = units.selectExpr("id AS node", "cell", "1D AS size", *details[:1]), enrolled
    if design.cluster:
        query = NodeCountsQuery(chances, len(listed.strata), "size")
        nodes, by_node = _clusters(units, listed, design, chances, query)
        units = nodes.select("node", "size").join(units, "node", how="inner")
        units = kept_in(stack, _with_founders(units, spans) if "since" in timed else units)
    return EnrolledUnits(
        units,
        seen.where(f"status NOT IN ({ENROLLED}, {NULL_ID})").select("id"),
        details + (["size"] if design.cluster else []),
        timed,
        segments,
        nodes,
        listed.variants,
        listed.strata,
        chances,
        query.read(by_node),
        counts,
        chances_vary=bool(design.probability) and _chances_vary(enrolled, chances.arms),
        id_range=(float(enrolled["low"].min()), float(enrolled["high"].max())) if listed.long_ids else None,
        id_bytes=8 if listed.long_ids else float(enrolled["high"].max()),
    )


def _with_founders(units: DataFrame, spans: Sequence[Span]) -> DataFrame:
    """A `founder` was there when their cluster entered. Who joins later may depend on the treatment."""
    start = spans[0].start if spans and spans[0].start is not None else FROM_THE_START
    entries = aggregate(units, ["node"], [f"greatest(min(since), {start}L) AS entry"])
    return entries.join(units, "node", how="inner").withColumn("founder", F.expr("since <= entry")).drop("entry")


def _closed_variant(groups: Collected, variants: Sequence[str]) -> str | None:
    conflicted, enrolled = (groups.where(groups["status"] == status) for status in (CONFLICTED, ENROLLED))
    for arm in sorted(range(len(variants)), key=lambda arm: enrolled[f"in_arm{arm}"].sum()):
        left = conflicted[f"in_arm{arm}"].sum()
        if left > max(0.95 * conflicted["members"].sum(), enrolled[f"in_arm{arm}"].sum()):
            return variants[arm]
    return None


def _time_sums(times: Sequence[str], start: int | None, spans: Sequence[Span]) -> dict[str, str]:
    sums = {"exposed": "count(exposed_at)"} if "exposed_at" in times else {}
    if start is not None:
        sums["agree_in_window"] = "count_if(agrees_in_window)"
    if sums and spans[1:]:
        sums["exposed_early"] = f"count_if(exposed_at < {spans[1].end}L)"
    return sums


def _with_times(counts: AssignmentCounts, groups: Collected) -> AssignmentCounts:
    def total(name: str, status: int) -> int | None:
        return int(groups[name][groups["status"] == status].sum()) if name in groups.position else None

    enrolled, left_out, not_yet = (total("members", status) or 0 for status in (ENROLLED, UNEXPOSED, NOT_YET))
    if not_yet and not (enrolled or left_out):
        raise NobodyExposed(
            f"none of the {not_yet:,} users is enrolled before the window's end. "
            f"Check {named('assignments.since')}, the window and its timezone, and time_unit."
        )
    counts = replace(counts, not_yet_enrolled=not_yet)
    if (exposed := total("exposed", ENROLLED)) is None:
        return counts
    if (unexposed := enrolled - exposed + left_out) and not exposed:
        raise NobodyExposed(
            fault(
                "assignments.time",
                f": none of the {unexposed:,} users was exposed before the window's end; each time is "
                "later, or null. Check that column, the window and its timezone, and time_unit.",
            )
        )
    return replace(
        counts,
        unexposed_units=unexposed,
        unexposed_left_out=left_out,
        conflicted_before_window=total("agree_in_window", CONFLICTED),
        exposed_in_pre_window=total("exposed_early", ENROLLED),
    )


def _summarize(listed: AssignmentRows, key: str, arms: int, faults: list[Fault], start: int | None = None) -> DataFrame:
    """One row for each value of the key, with its `cell` and its `status`. `start` is the window's."""

    def over_rows(function: str, term: str) -> str:
        if not listed.times:
            return f"{function}({term})"
        counts, fallback = (f"{function}(if(standing = {standing}, {term}, NULL))" for standing in (0, 1))
        return f"if(min(standing) = 0, {counts}, {fallback})"

    sums = {"listed_rows": "count(1)"} | {name: over_rows("min", name) for name in listed.times}
    for name in ("arm", "stratum", *listed.details):
        sums |= {name: over_rows("min", name), f"top_{name}": over_rows("max", name)}
    if listed.keeps_first:
        sums["was_moved"] = f"{sums['arm']} != {sums['top_arm']}"
        at = f"coalesce(exposed_at, {2**63 - 1}L)"
        for name in ("arm", "stratum", *listed.details):
            sums[name] = f"min(struct(standing, {at} AS at, {name})).{name}"
            sums[f"top_{name}"] = f"max(struct(-standing AS rank, -{at} AS at, {name})).{name}"
    sums |= {f"missing_{name}": over_rows("max", f"if({name} IS NULL, 1, 0)") for name in listed.details}
    # A segment has its first value, as a later one may be an effect of the treatment.
    order = ", ".join(["standing", *(f"coalesce({name}, {2**63 - 1}L) AS {name}" for name in listed.times)])
    for name in listed.segments:
        first = f"min(struct({order}, {name})).{name}"
        sums |= {name: first} if listed.times else {name: f"min({name})", f"top_{name}": f"max({name})"}
    if start is not None:
        recent = f"if(standing = 0 AND coalesce(exposed_at >= {start}L, true), arm, NULL)"
        sums["agrees_in_window"] = f"min({recent}) <=> max({recent})"
    checks = [(f"{key} IS NULL", NULL_ID)]
    if listed.times:
        sums["least_standing"] = "min(standing)"
        # A fault among rows that were logged after the window's end must not refuse an earlier date.
        is_late_fault = f"least_standing = 1 AND ({' OR '.join(f'({fault.condition})' for fault in faults)})"
        checks += [(f"least_standing = {Standing.unexposed.value}", UNEXPOSED)]
        checks += [(f"least_standing = {Standing.not_yet.value} OR {is_late_fault}", NOT_YET)]
    checks += [(fault.condition, code) for code, fault in enumerate(faults, FIRST_FAULT)]
    checks += [("arm != top_arm", CONFLICTED)]
    status = f"CASE {' '.join(f'WHEN {condition} THEN {code}' for condition, code in checks)} ELSE 0 END"
    seen = aggregate(listed.rows, [key], aliased(sums))
    return project(seen, ["*"], {"status": status, "cell": f"stratum * {arms} + arm"})


def _count(seen: DataFrame, query: NodeCountsQuery, extra: list[str], design: Design) -> Collected:
    """At most one row for each status, arm and stratum reaches the driver."""
    sums = [*aliased(query.sums.table), *extra, "count(1) AS members", "sum(listed_rows) AS listed_rows"]
    if design.probability:
        sums += ["min(chance) AS least_chance", "max(chance) AS most_chance"]
        # A faulty chance is reported from its status, and must not stop the sums by dividing by zero.
        seen = seen.withColumn("chance", F.expr(f"if(status = {ENROLLED}, chance, 0.5D)"))
    groups = aggregate(seen, ["status", "cell"], sums)
    return Collected.of(groups.collect(), groups.columns)


def _clusters(
    units: DataFrame, listed: AssignmentRows, design: Design, chances: Chances, query: NodeCountsQuery
) -> tuple[DataFrame, Collected]:
    faults, details = cluster_faults(design), ["chance"] if design.probability else []
    members = units.selectExpr("*", f"cell % {chances.arms} AS arm", f"cell DIV {chances.arms} AS stratum")
    by_unit = AssignmentRows(members, listed.variants, listed.strata, listed.long_ids, details)
    seen = _summarize(by_unit, "node", chances.arms, faults)
    seen = seen.withColumn("size", F.col("listed_rows").cast("double"))
    groups = _count(seen, query, [], design)
    refuse_faults(groups, seen, listed, "node", faults)
    return seen.select("node", "cell", "size", *details), groups


def _chances_vary(cells: Collected, arms: int) -> bool:
    stratum = cells.whole("cell") // arms
    return any(
        not np.isclose(cells["least_chance"][stratum == s].min(), cells["most_chance"][stratum == s].max(), 1e-9, 0)
        for s in np.unique(stratum)
    )
