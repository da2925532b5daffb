"""The assignments in our own columns."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from dyadspark.errors import InputError, examples
from dyadspark.inputs.events import segment_keys
from dyadspark.inputs.fields import Field, as_label, as_number
from dyadspark.inputs.ids import IdForm, as_id
from dyadspark.inputs.resolve import Resolved
from dyadspark.inputs.times import Clock
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.design import Design, label, planned_shares

MAX_STRATA = 1_000
UNKNOWN_ARM = -1
_BOOLEANS = (("true", "on", "yes"), ("false", "off", "no"))


@dataclass(frozen=True)
class AssignmentRows:
    """One row for each of the assignments', so a unit may have several.

    id                       long or text; null where there is none
    arm, variant             0 for the control, UNKNOWN_ARM for a variant outside the design; and its name in the data
    stratum, stratum_label   its number from 0 and, with strata, its name
    """

    rows: DataFrame
    variants: list[str]  # the control first
    strata: list[str | None]
    long_ids: bool
    details: list[str]  # as the design has them: `chance` of the treatment, and `node`, the cluster
    segments: Sequence[str] = ()  # the columns with the unit's key in each segment by user
    # `exposed_at`, in microseconds, is null if there is no time before the window's end. `is_fallback` marks a row that
    # gives its unit a variant only if no other row does, as when it was logged after the window's end.
    has_exposures: bool = False
    drops_unexposed: bool = False


def list_assignments(resolved: Resolved, analysis: Analysis, ids: IdForm, clock: Clock) -> AssignmentRows:
    """With no variant column, as for an A/A test or planning, every unit is put in arm 0."""
    fields, frame, design = resolved.fields, resolved.frame, analysis.design
    exposure = _exposure_columns(fields["time"], analysis, clock) if "time" in fields else {}
    drops_unexposed = bool(exposure) and analysis.assignments.unexposed == "drop"
    counting = frame.where(~exposure["is_fallback"]) if drops_unexposed else frame
    variants = list(planned_shares(design)) or [
        design.control,
        _treatment_name(counting, fields.get("variant"), design),
    ]
    columns = {"id": as_id(fields["unit"], ids), "arm": F.lit(0), **exposure}
    if "variant" in fields:
        columns |= {"arm": _arm(fields["variant"], variants), "variant": as_label(fields["variant"])}
    keys = segment_keys(resolved.segments, first=len(analysis.table.segments))
    segments, details = {f"segment{index}": key for index, key in enumerate(keys)}, {}
    if design.probability:
        details["chance"] = as_number(fields["probability"]).cast("double")
    if design.cluster:
        details["node"] = as_id(fields["cluster"], IdForm(fields["cluster"].fits_long))
    columns |= {"stratum_label": as_label(fields["stratum"])} if design.stratum else {"stratum": F.lit(0)}
    rows = frame.select(*(column.alias(name) for name, column in (columns | segments | details).items()))
    strata: list[str | None] = [None]
    if design.stratum:
        strata = _strata(rows.where("NOT is_fallback") if drops_unexposed else rows, design.stratum)
        rows = _number_strata(rows, strata)
    return AssignmentRows(rows, variants, strata, ids.as_long, [*details], [*segments], bool(exposure), drops_unexposed)


def distinct_values(frame: DataFrame, column: Column, most: int) -> list[str | None]:
    values = [row[0] for row in frame.select(column).distinct().limit(most).collect()]
    return sorted(values, key=lambda value: (value is None, value))


def _exposure_columns(field: Field, analysis: Analysis, clock: Clock) -> dict[str, Column]:
    """Exposures from the window's end on are not yet known, so a log that has grown gives the same result."""
    window = analysis.span("window")
    micros = clock.checked_micros(field) if window else clock.micros(field)
    is_late = (micros >= window.end).eqNullSafe(True) if window and window.end is not None else F.lit(False)
    return {
        "exposed_at": F.when(~is_late, micros),
        "is_fallback": is_late if analysis.assignments.unexposed == "keep" else is_late | micros.isNull(),
    }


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
            f"design.probability allows one variant beside the control {design.control!r}, but the "
            f"assignments have {examples(others)}. Check design.control, or use split."
        )
    return others[0] if others else "treatment" if design.control != "treatment" else "other"


def _strata(rows: DataFrame, name: str) -> list[str | None]:
    strata = distinct_values(rows.where("id IS NOT NULL"), F.col("stratum_label"), MAX_STRATA + 1)
    if len(strata) > MAX_STRATA:
        raise InputError(
            f"design.stratum ({name}) has more than {MAX_STRATA:,} values, such as {examples(strata, 3)}. "
            "Merge strata that share one split."
        )
    return strata or [None]


def _number_strata(rows: DataFrame, strata: list[str | None]) -> DataFrame:
    labels = F.array(*(F.lit(value).cast("string") for value in strata))
    numbers = rows.sparkSession.range(1).select(F.posexplode(labels).alias("stratum", "known_label"))
    return numbers.join(rows, F.expr("stratum_label <=> known_label"), how="right").drop("known_label")
