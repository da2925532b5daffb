"""What can be wrong with the rows of one unit or cluster, and how it is reported."""

from __future__ import annotations

from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.errors import Problems, examples
from dyadspark.inputs.assignments import UNKNOWN_ARM, AssignmentRows, distinct_values
from dyadspark.python_names import by_filter, named
from dyadspark.redact import only_in_terminal
from dyadspark.spark.sql import Collected
from dyadspark.spec.design import Design

# A unit's `status`. Each fault has the next number.
ENROLLED, NULL_ID, CONFLICTED, UNEXPOSED, NOT_YET, FIRST_FAULT = range(6)


@dataclass(frozen=True)
class Fault:
    condition: str  # on the smallest and largest values among one unit's or cluster's rows
    shown: str  # the SQL whose values the message gives
    message: str


def unit_faults(design: Design, segments: list[str]) -> list[Fault]:
    faults = [Fault(f"arm = {UNKNOWN_ARM}", "variant", "")]
    for name in segments:
        message = (
            f"has two values of a segment ({{}}). Give it one, or set {named('assignments.time')} to take the first"
        )
        faults.append(Fault(f"{name} != top_{name}", f"regexp_replace({name}, '^[0-9]+=?', '')", message))
    if design.stratum:
        faults.append(Fault("stratum != top_stratum", "stratum_label", "is in two strata ({}). Give it one"))
    if design.probability:
        faults += [
            Fault(
                "missing_chance > 0 OR chance <= 0 OR top_chance >= 1",
                "chance",
                "has the probability {}. It must lie strictly between 0 and 1",
            ),
            Fault("chance != top_chance AND arm = top_arm", "chance", "has two probabilities ({}). Give it one"),
        ]
    if design.cluster:
        faults += [
            Fault("missing_node > 0", "node", "has a null cluster. Give every user one, if only their own id"),
            Fault("node != top_node", "node", "is in two clusters ({}). Give it one"),
        ]
    return faults


def cluster_faults(design: Design) -> list[Fault]:
    faults = [Fault("arm != top_arm", "variant", "is in two variants ({}). A cluster is randomized as one")]
    if design.stratum:
        faults.append(Fault("stratum != top_stratum", "stratum_label", "is in two strata ({}). Give it one"))
    if design.probability:
        faults.append(Fault("chance != top_chance", "chance", "has two probabilities ({}). Give it one"))
    return faults


def refuse_faults(groups: Collected, seen: DataFrame, listed: AssignmentRows, key: str, faults: list[Fault]) -> None:
    problems, noun = Problems(), "user" if key == "id" else "cluster"
    for code, fault in enumerate(faults, FIRST_FAULT):
        count = int(groups["members"][groups["status"] == code].sum())
        if count and not fault.message:
            unknown = listed.rows.where(f"arm = {UNKNOWN_ARM} AND id IS NOT NULL AND standing = 0")
            names = only_in_terminal(examples(distinct_values(unknown, F.col("variant"), 6)).replace("None", "null"))
            problems.add(
                f"assignments: the variant {names} is not among the design's ({examples(listed.variants, 20)}); "
                f"{count:,} users have one that is not. Add it to design.split, or leave those rows out "
                f"{by_filter()}."
            )
        elif count:
            example = seen.where(f"status = {code}").select(key).take(1)[0][0]
            rows = listed.rows.where(F.col(key) == F.lit(example))
            values = examples(distinct_values(rows, F.expr(fault.shown), 5)).replace("None", "null")
            which = only_in_terminal(f"{noun} {example!r}")
            problems.add(f"assignments: {which} {fault.message.format(only_in_terminal(values))} ({count:,} such).")
    problems.raise_any()
