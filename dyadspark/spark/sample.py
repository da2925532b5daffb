"""What a sample of the events says, once its ids are sought among the enrolled units."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

from dyadspark.inputs.id_mismatch import LOOSE_SQL, id_warnings, loose_forms, share_misspelt
from dyadspark.spec.warnings import Notice

MOST_MATCHES = 200_000


@dataclass(frozen=True)
class SampleFindings:
    surviving: float  # the share of rows with two enrolled ends
    warnings: list[Notice]
    misspelt: float = (
        0  # the sampled ids that miss an enrolled one only by their spelling, as a share of all that are meant
    )


def examine_sample(
    sample: Sequence[Row], units: DataFrame, long_ids: bool, is_small: bool, table: str
) -> SampleFindings:
    """One pass over the units. Integers cannot be misspelt, and a small table needs no plan."""
    if not sample or (long_ids and is_small):
        return SampleFindings(1.0, [])
    ids = {unit for row in sample for unit in row[:2] if unit is not None}
    sought = F.lit(json.dumps(sorted(ids if long_ids else loose_forms(ids))))
    forms = units.sparkSession.range(0, 1, 1, 1).select(
        F.explode(F.from_json(sought, "ARRAY<BIGINT>" if long_ids else "ARRAY<STRING>")).alias("form")
    )
    formed = units.selectExpr("id", f"{'id' if long_ids else LOOSE_SQL} AS own_form")
    matches = F.broadcast(forms).join(formed, F.expr("own_form = form"), how="inner").select("id")
    # A limit at the end of a query would run its splits in turns.
    ((found,),) = matches.limit(MOST_MATCHES).selectExpr("collect_list(id)").collect()
    enrolled = set(found or ())
    surviving = sum(row[0] in enrolled and row[1] in enrolled for row in sample) / len(sample)
    if long_ids:
        return SampleFindings(surviving, [])
    return SampleFindings(surviving, list(id_warnings(ids, enrolled, table)), share_misspelt(ids, enrolled))
