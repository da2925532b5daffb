"""What a sample of the events says, once its ids are sought among the enrolled units."""

from __future__ import annotations

import json
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

from dyadspark.inputs.id_mismatch import LOOSE_SQL, id_warnings, loose_forms
from dyadspark.spec.warnings import Notice

MOST_MATCHES = 200_000
MICROS_PER_MINUTE = 60_000_000


@dataclass(frozen=True)
class SampleFindings:
    surviving: float  # the share of rows with two enrolled ends
    warnings: list[Notice]


def share_sent_at_once(sample: Sequence[Row]) -> float:
    """Of rows that add a target to one source and time, less the share that would by chance, as a moment later.

    Where times go by the minute or coarser, that cannot be told from a busy user.
    """
    rows = {(source, time, target) for source, target, time, *_ in sample if None not in (source, target, time)}
    targets = Counter((source, time) for source, time, _ in rows)
    times = [time for _, time in targets]
    if not 0 < (step := math.gcd(*(time - times[0] for time in times))) < MICROS_PER_MINUTE:
        return 0.0
    by_chance = sum((source, time + step) in targets for source, time in targets)
    return max(len(rows) - len(targets) - by_chance, 0) / len(sample)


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
    return SampleFindings(surviving, [] if long_ids else list(id_warnings(ids, enrolled, table)))
