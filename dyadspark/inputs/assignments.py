"""The assignments in our own columns: one row for each of theirs, so a unit may have several.

id                       long or text; null where there is none
arm, variant             0 for the control, UNKNOWN_ARM for a variant outside the design; and its name in the data
stratum, stratum_label   its number from 0, and its name (only with strata)
chance                   of the treatment (only with a probability column)
node                     the cluster (only with clusters)
segment0, ...            the key of the unit's value in each segment by user
exposed_at               in microseconds; null if there is no time before the window's end (only with exposure times)
is_fallback              the row gives its unit a variant only if no other row does, as when it was logged after the
                         window's end (only with exposure times)
"""

from __future__ import annotations

import re
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from dyadspark.errors import InputError, examples
from dyadspark.inputs.events import segment_keys
from dyadspark.inputs.fields import Field, as_label, as_number
from dyadspark.inputs.ids import IdForm, as_id
from dyadspark.inputs.resolve import Resolved
from dyadspark.spec.design import Design, label, planned_shares

MAX_STRATA = 1_000
UNKNOWN_ARM = -1
_BOOLEANS = (("true", "on", "yes"), ("false", "off", "no"))


@dataclass(frozen=True)
class AssignmentRows:
    rows: DataFrame
    variants: list[str]  # the control first
    strata: list[str | None]
    long_ids: bool
    drops_unexposed: bool


def list_assignments(
    resolved: Resolved, design: Design, ids: IdForm, end: int | None, keeps_unexposed: bool
) -> AssignmentRows:
    """With no variant column, as for an A/A test or planning, every unit is put in arm 0.

    `end` is the window's. Exposures from then on are not yet known, so a log that has grown gives the same result.
    """
    fields, frame = resolved.fields, resolved.assignments
    exposure = _exposure_columns(resolved.micros["exposure"], end, keeps_unexposed) if resolved.micros else {}
    drops_unexposed = bool(exposure) and not keeps_unexposed
    counting = frame.where(~exposure["is_fallback"]) if drops_unexposed else frame
    variants = list(planned_shares(design)) or [
        design.control,
        _treatment_name(counting, fields.get("variant"), design),
    ]
    columns = [as_id(fields["unit"], ids).alias("id"), *(column.alias(name) for name, column in exposure.items())]
    if "variant" in fields:
        columns += [
            _arm(fields["variant"], variants).alias("arm"),
            as_label(fields["variant"]).alias("variant"),
        ]
    else:
        columns.append(F.lit(0).alias("arm"))
    keys = segment_keys(resolved.unit_segments, first=len(resolved.segments))
    columns += [key.alias(f"segment{index}") for index, key in enumerate(keys)]
    if design.probability:
        columns.append(as_number(fields["probability"]).cast("double").alias("chance"))
    if design.cluster:
        cluster = fields["cluster"]
        columns.append(as_id(cluster, IdForm(cluster.fits_long)).alias("node"))
    if not design.stratum:
        return AssignmentRows(
            frame.select(*columns, F.lit(0).alias("stratum")), variants, [None], ids.as_long, drops_unexposed
        )
    rows = frame.select(*columns, as_label(fields["stratum"]).alias("stratum_label"))
    strata = _strata(rows.where("NOT is_fallback") if drops_unexposed else rows, design.stratum)
    return AssignmentRows(_number_strata(rows, strata), variants, strata, ids.as_long, drops_unexposed)


def distinct_values(frame: DataFrame, column: Column, most: int) -> list[str | None]:
    values = [row[0] for row in frame.select(column).distinct().limit(most).collect()]
    return sorted(values, key=lambda value: (value is None, value))


def _exposure_columns(micros: Column, end: int | None, keeps_unexposed: bool) -> dict[str, Column]:
    is_late = F.lit(False) if end is None else (micros >= end).eqNullSafe(True)
    return {
        "exposed_at": F.when(~is_late, micros),
        "is_fallback": is_late if keeps_unexposed else is_late | micros.isNull(),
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
