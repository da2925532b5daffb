"""From assignment rows to enrolled units: one row for each, checked against the design."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.errors import InputError, NobodyExposed
from dyadspark.inputs.assignments import AssignmentRows
from dyadspark.moments.counts import AssignmentCounts, NodeCounts
from dyadspark.spark.sql import Collected, aggregate, aliased
from dyadspark.spark.units.count import Chances, NodeCountsQuery
from dyadspark.spark.units.faults import (
    CONFLICTED,
    ENROLLED,
    FIRST_FAULT,
    NULL_ID,
    UNEXPOSED,
    Fault,
    cluster_faults,
    refuse_faults,
    unit_faults,
)
from dyadspark.spec.design import Design


@dataclass(frozen=True)
class EnrolledUnits:
    units: DataFrame  # id, cell, and the columns that the next three fields name
    attributes: list[str]  # what a pair must know of each end: `chance`, `node` and `size`, as the design has them
    times: list[str]  # `exposed_at`, where units have one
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
    def cells(self) -> int:
        return self.chances.arms * len(self.strata)

    @property
    def exact_ids(self) -> range | None:
        """The range of integer ids. It came through doubles, so it is exact only below 2^53."""
        if self.id_range is None or max(map(abs, self.id_range)) >= 2**53:
            return None
        return range(int(self.id_range[0]), int(self.id_range[1]) + 1)

    @property
    def row_attributes(self) -> list[str]:
        """What each row must know of its ends, before it is summed."""
        return self.times + self.segments


def enrol(listed: AssignmentRows, design: Design, chances: Chances) -> EnrolledUnits:
    segments, details, timed = list(listed.segments), listed.details, ["exposed_at"] * listed.has_exposures
    faults = unit_faults(design, [] if timed else segments)
    seen = _summarize(listed, "id", chances.arms, faults)
    query = NodeCountsQuery(chances, len(listed.strata), "1D")
    extent = ["min(id) AS low", "max(id) AS high"] if listed.long_ids else ["max(length(id)) AS high"]
    groups = _count(seen, query, extent + [f"count({name}) AS exposed" for name in timed], design)
    refuse_faults(groups, seen, listed, "id", faults)
    enrolled = groups.where(groups["status"] == ENROLLED)
    counts = AssignmentCounts(
        rows=int(groups["listed_rows"].sum()),
        repeated=int((enrolled["listed_rows"] - enrolled["members"]).sum()),
        null_id=int(groups["listed_rows"][groups["status"] == NULL_ID].sum()),
        conflicted_units=int(groups["members"][groups["status"] == CONFLICTED].sum()),
    )
    if timed:
        counts = _with_exposures(counts, groups)
    if not enrolled.values.size:
        raise InputError(
            f"the assignments enrol no unit: they have {counts.rows:,} rows, {counts.null_id:,} of them with "
            f"no id, and {counts.conflicted_units:,} units in two variants. Check the table and its filter."
        )
    cell = f"stratum * {chances.arms} + arm AS cell"
    if counts.repeated or counts.conflicted_units:
        units = seen.where(f"status = {ENROLLED}").select("id", "cell", *details, *timed, *segments)
    else:
        # With one row for each unit, later passes need not merge them again.
        units = listed.rows.where("id IS NOT NULL" + " AND NOT is_fallback" * listed.drops_unexposed)
        units = units.selectExpr("id", cell, *details, *timed, *segments)
    nodes, by_node = units.selectExpr("id AS node", "cell", "1D AS size", *details[:1]), enrolled
    if design.cluster:
        query = NodeCountsQuery(chances, len(listed.strata), "size")
        nodes, by_node = _clusters(units, listed, design, chances, query)
        units = nodes.select("node", "size").join(units, "node", how="inner")
    return EnrolledUnits(
        units,
        details + ["size"] * bool(design.cluster),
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


def _with_exposures(counts: AssignmentCounts, groups: Collected) -> AssignmentCounts:
    enrolled, left_out = (groups.where(groups["status"] == status) for status in (ENROLLED, UNEXPOSED))
    unexposed = int((enrolled["members"] - enrolled["exposed"]).sum() + left_out["members"].sum())
    if unexposed and not enrolled["exposed"].sum():
        raise NobodyExposed(
            f"assignments.time: none of the {unexposed:,} units was exposed before the window's end; each time is "
            "later, or null. Check that column, the window and its timezone, and time_unit."
        )
    return replace(counts, unexposed_units=unexposed, unexposed_left_out=int(left_out["members"].sum()))


def _summarize(listed: AssignmentRows, key: str, arms: int, faults: list[Fault]) -> DataFrame:
    """One row for each value of the key, with its `cell` and its `status`."""
    rows, details, is_timed = listed.rows, listed.details, listed.has_exposures

    def over_rows(function: str, term: str) -> str:
        if not is_timed:
            return f"{function}({term})"
        return f"if(bool_and(is_fallback), {function}({term}), {function}(if(is_fallback, NULL, {term})))"

    sums = ["count(1) AS listed_rows", *(["min(exposed_at) AS exposed_at"] if is_timed else [])]
    for name in ("arm", "stratum", *details):
        sums += [f"{over_rows('min', name)} AS {name}", f"{over_rows('max', name)} AS top_{name}"]
    sums += [f"{over_rows('max', f'if({name} IS NULL, 1, 0)')} AS missing_{name}" for name in details]
    for name in listed.segments:
        # A later value may be an effect of the treatment.
        first = f"min(struct(is_fallback, coalesce(exposed_at, {2**63 - 1}L) AS since, {name})).{name}"
        sums += [f"{first} AS {name}"] if is_timed else [f"min({name}) AS {name}", f"max({name}) AS top_{name}"]
    checks = " ".join(f"WHEN {fault.condition} THEN {code}" for code, fault in enumerate(faults, FIRST_FAULT))
    checks = f"WHEN exposed_at IS NULL THEN {UNEXPOSED} {checks}" if listed.drops_unexposed else checks
    status = f"CASE WHEN {key} IS NULL THEN {NULL_ID} {checks} WHEN arm != top_arm THEN {CONFLICTED} ELSE 0 END"
    return aggregate(rows, [key], sums).selectExpr("*", f"{status} AS status", f"stratum * {arms} + arm AS cell")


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
