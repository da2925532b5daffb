"""The assignments in our own columns."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from dyadspark.errors import InputError, examples, fault
from dyadspark.inputs.events import segment_keys
from dyadspark.inputs.fields import NUMBER, Field, as_label, as_number
from dyadspark.inputs.ids import IdForm, as_id
from dyadspark.inputs.resolve import Resolved
from dyadspark.inputs.times import Clock
from dyadspark.redact import only_in_terminal
from dyadspark.spec.analysis import FIRST_USER_SEGMENT, Analysis
from dyadspark.spec.design import Design, label, planned_shares, stratum_label
from dyadspark.spec.window import MICROS_PER_UNIT

MAX_STRATA = 1_000
UNKNOWN_ARM = -1
FROM_THE_START = -(2**62)  # a null since
_BOOLEANS = (("true", "on", "yes"), ("false", "off", "no"))


class Standing(IntEnum):
    """How far a row speaks for its unit, as of the window's end. Only a unit's rows with the least number do."""

    counts = 0
    fallback = 1  # logged after the end. It gives a variant to a unit that no other row does
    unexposed = 2  # and such units are left out
    not_yet = 3  # its since is after the end; or it was logged then, and has no place in the design


@dataclass(frozen=True)
class AssignmentRows:
    """One row for each of the assignments', so a unit may have several.

    id                       long or text; null where there is none
    arm, variant             0 for the control, UNKNOWN_ARM for a variant outside the design; and its name in the data
    stratum, stratum_label   its number from 0 and, with strata, its name
    standing                 only where units have times: see Standing
    """

    rows: DataFrame
    variants: list[str]  # the control first
    strata: list[str | None]
    long_ids: bool
    details: list[str]  # as the design has them: `chance` of the treatment, and `node`, the cluster
    segments: Sequence[str] = ()  # the columns with the unit's key in each segment by user
    # In microseconds, as the job has them: `since`, and `exposed_at`, which is null if not before the window's end.
    times: Sequence[str] = ()
    keeps_first: bool = False  # a unit in two variants has that of its earliest exposure

    def sampled(self, share: float, seed: int) -> AssignmentRows:
        """By a hash of each node."""
        place = f"pmod(xxhash64(CAST({'node' if 'node' in self.details else 'id'} AS STRING), {seed}L), {2**30})"
        return replace(self, rows=self.rows.where(f"{place} < {round(share * 2**30)}"))


def list_assignments(resolved: Resolved, analysis: Analysis, ids: IdForm, clock: Clock) -> AssignmentRows:
    """With no variant column, as for an A/A test or planning, every unit is put in arm 0."""
    fields, frame, design = resolved.fields, resolved.frame, analysis.design
    times, standing = _times(fields, analysis, clock)
    on_time = frame.where(standing == Standing.counts.value) if times else frame
    variants = list(planned_shares(design)) or [design.control, _treatment_name(on_time, fields.get("variant"), design)]
    columns = {"id": as_id(fields["unit"], ids), "arm": F.lit(0), "standing": standing, **times}
    if "variant" in fields:
        columns |= {"arm": _arm(fields["variant"], variants), "variant": as_label(fields["variant"])}
    keys = segment_keys(resolved.segments, first=FIRST_USER_SEGMENT)
    segments, details = {f"segment{index}": key for index, key in enumerate(keys)}, {}
    if design.probability:
        details["chance"] = as_number(fields["probability"]).cast("double")
    if design.cluster:
        details["node"] = as_id(fields["cluster"], IdForm(fields["cluster"].fits_long))
    columns |= {"stratum_label": as_label(fields["stratum"])} if design.stratum else {"stratum": F.lit(0)}
    rows = frame.select(*(column.alias(name) for name, column in (columns | segments | details).items()))
    strata: list[str | None] = [None]
    if design.stratum:
        strata = _strata(rows, design, len(variants) if "variant" in fields else 1)
        rows = _number_strata(rows, strata)
    if times:
        has_no_place = f"standing = {Standing.fallback.value} AND (arm = {UNKNOWN_ARM} OR stratum IS NULL)"
        rows = rows.withColumn("standing", F.expr(f"if({has_no_place}, {Standing.not_yet.value}, standing)"))
    keeps_first = analysis.assignments.conflicts == "first" and "exposed_at" in times
    return AssignmentRows(rows, variants, strata, ids.as_long, [*details], [*segments], [*times], keeps_first)


def distinct_values(frame: DataFrame, column: Column, most: int) -> list[str | None]:
    values = [row[0] for row in frame.select(column).distinct().limit(most).collect()]
    return sorted(values, key=lambda value: (value is None, value))


def _times(fields: Mapping[str, Field], analysis: Analysis, clock: Clock) -> tuple[dict[str, Column], Column]:
    """A row's times and its standing. What lies after the window's end is not yet known, so a table may grow."""
    window, times, standing = analysis.span("window"), {}, F.lit(Standing.counts.value)

    def read(field: Field) -> tuple[Column, Column]:
        micros = clock.checked_micros(field) if window else clock.micros(field)
        return micros, (micros >= window.end).eqNullSafe(True) if window and window.end is not None else F.lit(False)

    if "time" in fields:
        micros, is_late = read(fields["time"])
        times["exposed_at"] = F.when(~is_late, micros)
        if analysis.assignments.unexposed == "keep":
            standing = F.when(is_late, Standing.fallback.value).otherwise(standing)
        else:
            standing = F.when(is_late | micros.isNull(), Standing.unexposed.value).otherwise(standing)
    if "since" in fields:
        micros, is_late = read(fields["since"])
        times["since"] = F.coalesce(micros, F.lit(FROM_THE_START))
        standing = F.when(is_late, Standing.not_yet.value).otherwise(standing)
    elif analysis.ramp[1:]:  # an exposure does not say in which step a user came in, so only the last can be read
        times["since"] = F.lit(analysis.ramp[-1].start).cast("long")
    return times, standing


def rows_since_start(resolved: Resolved, analysis: Analysis, clock: Clock) -> str:
    """A `where` that leaves out the exposures from before the window, written as the column's values are."""
    field, window, column = resolved.fields["time"], analysis.spans[0], analysis.assignments.time
    assert window.start is not None
    example = resolved.frame.where(field.column.isNotNull()).select(field.column.cast("string")).take(1)[0][0]
    if re.fullmatch(NUMBER, example):
        is_compact = clock.is_modern and len(example) == 8
        start = (
            f"{window.wall_clock(window.start):%Y%m%d}" if is_compact else window.start // MICROS_PER_UNIT[clock.unit]
        )
    else:
        has_zone = isinstance(field.type, T.TimestampType) and clock.zone != "UTC"
        start = f"'{window.wall_clock(window.start)} {clock.zone}'" if has_zone else f"'{window.text(window.start)}'"
    return f"{column} >= {start}" + (f" OR {column} IS NULL" if analysis.assignments.unexposed == "keep" else "")


def _arm(field: Field, variants: list[str]) -> Column:
    text = F.trim(as_label(field))
    arm = F.when(text == variants[0], 0)
    for index, name in enumerate(variants[1:], 1):
        arm = arm.when(text == name, index)
    for index, name in enumerate(variants):
        if sum(other.lower() == name.lower() for other in variants) == 1 and name.lower() != name.upper():
            arm = arm.when(F.lower(text) == name.lower(), index)
        # YAML, pandas and SQL each spell a boolean in their own way.
        for spellings in _BOOLEANS:
            if name.lower() in spellings and sum(other.lower() in spellings for other in variants) == 1:
                arm = arm.when(F.lower(text).isin(*spellings), index)
        if isinstance(field.type, T.NumericType) and re.fullmatch(r"-?\d+\.\d*0", name):
            arm = arm.when(text == name.rstrip("0").rstrip("."), index)
    return arm.otherwise(UNKNOWN_ARM)


def _treatment_name(rows: DataFrame, field: Field | None, design: Design) -> str:
    """With a probability for each unit there is no split, so the data names the treatment."""
    others: list[str] = []
    if field:
        rest = rows.where(_arm(field, [design.control]) == UNKNOWN_ARM)
        seen = distinct_values(rest, as_label(field), 20)
        others = list({label(value).lower(): label(value) for value in seen if value is not None}.values())
    if len(others) > 1:
        raise InputError(
            fault(
                "design.probability",
                f" allows one variant beside the control {design.control!r}, but the "
                f"assignments have {only_in_terminal(examples(others))}. Check design.control, or use split.",
            )
        )
    return others[0] if others else "treatment" if design.control != "treatment" else "other"


def _strata(rows: DataFrame, design: Design, arms: int) -> list[str | None]:
    """One that only rows from after the window's end have is left out, unless it can be analysed."""
    fewest = F.array_min(F.array(*(F.expr(f"count_if(arm = {arm})") for arm in range(arms))))
    listed = rows.where(f"id IS NOT NULL AND standing <= {Standing.fallback.value}").groupBy("stratum_label")
    found = listed.agg(F.min("standing").alias("standing"), fewest.alias("fewest"))
    found = found.where(f"standing = {Standing.counts.value} OR fewest >= 2")
    standings = {row[0]: row[1] for row in found.limit(MAX_STRATA + 1).collect()}
    if len(standings) > MAX_STRATA:
        raise InputError(
            fault(
                "design.stratum",
                f" ({design.stratum}) has more than {MAX_STRATA:,} values, such as "
                f"{only_in_terminal(examples(standings, 3))}. "
                "Merge strata that share one split.",
            )
        )
    unplanned = [
        name for name in standings if design.splits_by_stratum and stratum_label(name) not in (design.split or ())
    ]
    if faulty := [stratum_label(name) for name in unplanned if standings[name] == Standing.counts]:
        raise InputError(
            fault(
                "design.split",
                f" has no split for the stratum {only_in_terminal(examples(sorted(faulty)))}; "
                f"it has {examples(design.split or (), 20)}. Add one, or leave those users out.",
            )
        )
    return sorted(standings.keys() - unplanned, key=lambda value: (value is None, value)) or [None]


def _number_strata(rows: DataFrame, strata: list[str | None]) -> DataFrame:
    labels = F.array(*(F.lit(value).cast("string") for value in strata))
    numbers = rows.sparkSession.range(1).select(F.posexplode(labels).alias("stratum", "known_label"))
    return numbers.join(rows, F.expr("stratum_label <=> known_label"), how="right").drop("known_label")
