"""From assignment rows to enrolled units: one row for each, checked against the design."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.errors import InputError, NobodyExposed, Problems, listing
from dyadspark.inputs.assignments import UNKNOWN_ARM, Listings, distinct_values
from dyadspark.moments.counts import AssignmentCounts, NodeCounts
from dyadspark.spark.sql import Collected, aggregate, aliased
from dyadspark.spark.units.count import Chances, NodeCountsQuery
from dyadspark.spec.design import Design

_ENROLLED, _NULL_ID, _CONFLICTED, _UNEXPOSED, _FIRST_FAULT = range(5)


@dataclass(frozen=True)
class EnrolledUnits:
    units: DataFrame  # id, cell, and as the design has them: chance, node, size, exposed_at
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
    def cells(self) -> int:
        return self.chances.arms * len(self.strata)

    @property
    def exact_ids(self) -> range | None:
        """The range of integer ids. It came through doubles, so it is exact only below 2^53."""
        if self.id_range is None or max(map(abs, self.id_range)) >= 2**53:
            return None
        return range(int(self.id_range[0]), int(self.id_range[1]) + 1)

    @property
    def attributes(self) -> list[str]:
        """What a pair must know of each end beside its cell."""
        return [name for name in ("chance", "node", "size") if name in self.units.columns]

    @property
    def row_attributes(self) -> list[str]:
        """What each row must know of its ends, before it is summed."""
        return [name for name in ("exposed_at",) if name in self.units.columns]


@dataclass(frozen=True)
class _Fault:
    condition: str  # on the smallest and largest values among one unit's or cluster's rows
    shown: str  # the column whose values the message gives
    message: str


def enrol(listed: Listings, design: Design, chances: Chances) -> EnrolledUnits:
    faults = _unit_faults(design)
    details: list[str] = [name for name in ("chance", "node") if name in listed.rows.columns]
    seen = _summarize(listed.rows, "id", details, chances.arms, faults, listed.drops_unexposed)
    query = NodeCountsQuery(chances, len(listed.strata), "1D")
    extent = ["min(id) AS low", "max(id) AS high"] if listed.long_ids else ["max(length(id)) AS high"]
    timed = ["exposed_at"] if "exposed_at" in listed.rows.columns else []
    groups = _count(seen, query, extent + [f"count({name}) AS exposed" for name in timed], design)
    _refuse_faults(groups, seen, listed, "id", faults)
    enrolled = groups.where(groups["status"] == _ENROLLED)
    counts = AssignmentCounts(
        rows=int(groups["listings"].sum()),
        repeated=int((enrolled["listings"] - enrolled["members"]).sum()),
        null_id=int(groups["listings"][groups["status"] == _NULL_ID].sum()),
        conflicted_units=int(groups["members"][groups["status"] == _CONFLICTED].sum()),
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
        units = seen.where(f"status = {_ENROLLED}").select("id", "cell", *details, *timed)
    else:
        # With one row for each unit, later passes need not merge them again.
        units = listed.rows.where("id IS NOT NULL" + " AND NOT last_resort" * listed.drops_unexposed)
        units = units.selectExpr("id", cell, *details, *timed)
    nodes, by_node = units.selectExpr("id AS node", "cell", "1D AS size", *details[:1]), enrolled
    if design.cluster:
        query = NodeCountsQuery(chances, len(listed.strata), "size")
        nodes, by_node = _clusters(units, listed, design, chances, query)
        units = units.join(nodes.select("node", "size"), "node", how="inner")
    return EnrolledUnits(
        units,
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
    enrolled, left_out = (groups.where(groups["status"] == status) for status in (_ENROLLED, _UNEXPOSED))
    unexposed = int((enrolled["members"] - enrolled["exposed"]).sum() + left_out["members"].sum())
    if unexposed and not enrolled["exposed"].sum():
        raise NobodyExposed(
            f"assignments.time: none of the {unexposed:,} units was exposed before the window's end; each time is "
            "later, or null. Check that column, the window and its timezone, and time_unit."
        )
    return replace(counts, unexposed_units=unexposed, unexposed_left_out=int(left_out["members"].sum()))


def _unit_faults(design: Design) -> list[_Fault]:
    faults = [_Fault(f"arm = {UNKNOWN_ARM}", "variant", "")]
    if design.stratum:
        faults.append(_Fault("stratum != top_stratum", "stratum_label", "is in two strata ({}). Give it one"))
    if design.probability:
        faults += [
            _Fault(
                "missing_chance > 0 OR chance <= 0 OR top_chance >= 1",
                "chance",
                "has the probability {}. It must lie strictly between 0 and 1",
            ),
            _Fault("chance != top_chance AND arm = top_arm", "chance", "has two probabilities ({}). Give it one"),
        ]
    if design.cluster:
        faults += [
            _Fault("missing_node > 0", "node", "has a null cluster. Give every unit one, if only its own"),
            _Fault("node != top_node", "node", "is in two clusters ({}). Give it one"),
        ]
    return faults


def _summarize(
    rows: DataFrame, key: str, details: list[str], arms: int, faults: list[_Fault], drops_unexposed: bool = False
) -> DataFrame:
    """One row for each value of the key, with its `cell` and its `status`."""
    is_timed = "last_resort" in rows.columns

    def over_rows(function: str, term: str) -> str:
        if not is_timed:
            return f"{function}({term})"
        return f"if(bool_and(last_resort), {function}({term}), {function}(if(last_resort, NULL, {term})))"

    sums = ["count(1) AS listings", *(["min(exposed_at) AS exposed_at"] if is_timed else [])]
    for name in ("arm", "stratum", *details):
        sums += [f"{over_rows('min', name)} AS {name}", f"{over_rows('max', name)} AS top_{name}"]
    sums += [f"{over_rows('max', f'if({name} IS NULL, 1, 0)')} AS missing_{name}" for name in details]
    checks = " ".join(f"WHEN {fault.condition} THEN {code}" for code, fault in enumerate(faults, _FIRST_FAULT))
    checks = f"WHEN exposed_at IS NULL THEN {_UNEXPOSED} {checks}" if drops_unexposed else checks
    status = f"CASE WHEN {key} IS NULL THEN {_NULL_ID} {checks} WHEN arm != top_arm THEN {_CONFLICTED} ELSE 0 END"
    return aggregate(rows, [key], sums).selectExpr("*", f"{status} AS status", f"stratum * {arms} + arm AS cell")


def _count(seen: DataFrame, query: NodeCountsQuery, extra: list[str], design: Design) -> Collected:
    """At most one row for each status, arm and stratum reaches the driver."""
    sums = [*aliased(query.sums.table), *extra, "count(1) AS members", "sum(listings) AS listings"]
    if design.probability:
        sums += ["min(chance) AS least_chance", "max(chance) AS most_chance"]
        # A faulty chance is reported from its status, and must not stop the sums by dividing by zero.
        seen = seen.withColumn("chance", F.expr(f"if(status = {_ENROLLED}, chance, 0.5D)"))
    groups = aggregate(seen, ["status", "cell"], sums)
    return Collected.of(groups.collect(), groups.columns)


def _refuse_faults(groups: Collected, seen: DataFrame, listed: Listings, key: str, faults: list[_Fault]) -> None:
    problems, noun = Problems(), "unit" if key == "id" else "cluster"
    for code, fault in enumerate(faults, _FIRST_FAULT):
        count = int(groups["members"][groups["status"] == code].sum())
        if count and not fault.message:
            unknown = listed.rows.where(f"arm = {UNKNOWN_ARM} AND id IS NOT NULL")
            names = listing(distinct_values(unknown, F.col("variant"), 6)).replace("None", "null")
            problems.add(
                f"assignments: the variant {names} is not among the design's ({listing(listed.variants, 20)}); "
                f"{count:,} units have one that is not. Add it to design.split, or leave those rows out "
                "(in a job file, with assignments.where)."
            )
        elif count:
            example = seen.where(f"status = {code}").select(key).take(1)[0][0]
            rows = listed.rows.where(F.col(key) == F.lit(example))
            values = listing(distinct_values(rows, F.col(fault.shown), 5)).replace("None", "null")
            problems.add(f"assignments: {noun} {example!r} {fault.message.format(values)} ({count:,} such).")
    problems.raise_any()


def _clusters(
    units: DataFrame, listed: Listings, design: Design, chances: Chances, query: NodeCountsQuery
) -> tuple[DataFrame, Collected]:
    faults = [_Fault("arm != top_arm", "variant", "is in two variants ({}). A cluster is randomized as one")]
    if design.stratum:
        faults.append(_Fault("stratum != top_stratum", "stratum_label", "is in two strata ({}). Give it one"))
    details = ["chance"] if design.probability else []
    if details:
        faults.append(_Fault("chance != top_chance", "chance", "has two probabilities ({}). Give it one"))
    members = units.selectExpr("*", f"cell % {chances.arms} AS arm", f"cell DIV {chances.arms} AS stratum")
    seen = _summarize(members, "node", details, chances.arms, faults)
    seen = seen.withColumn("size", F.col("listings").cast("double"))
    groups = _count(seen, query, [], design)
    _refuse_faults(groups, seen, listed, "node", faults)
    return seen.select("node", "cell", "size", *details), groups


def _chances_vary(cells: Collected, arms: int) -> bool:
    stratum = cells.whole("cell") // arms
    return any(
        not np.isclose(cells["least_chance"][stratum == s].min(), cells["most_chance"][stratum == s].max(), 1e-9, 0)
        for s in np.unique(stratum)
    )
