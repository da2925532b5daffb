"""A pre-period that the treatment has touched, and where to move it."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate

from pyspark.sql import functions as F

from dyadspark.inputs.times import day_start
from dyadspark.moments.counts import MOST_DAYS
from dyadspark.python_names import either
from dyadspark.spark.sql import aggregate
from dyadspark.spark.units.enrol import EnrolledUnits
from dyadspark.spec.warnings import Notice, warning
from dyadspark.spec.window import DAY, Span

# A few testers who had the variant early do CUPED no harm.
MOST_EARLY_EXPOSED = 0.01


def exposed_pre_period(enrolled: EnrolledUnits, spans: Sequence[Span]) -> Notice | None:
    early, allowed = enrolled.assignment_counts.exposed_in_pre_window or 0, MOST_EARLY_EXPOSED * enrolled.count
    if early <= allowed:
        return None
    window, before = spans
    assert before.end is not None
    days = enrolled.units.where(f"exposed_at < {before.end}L").selectExpr(
        f"{day_start('exposed_at', window.zone.key)} AS day"
    )
    found = aggregate(days, ["day"], ["count(1) AS units"]).orderBy(F.desc("day")).take(MOST_DAYS)
    so_far = accumulate(row["units"] for row in found)
    end = next(
        (row["day"] for row, later in zip(found, so_far, strict=True) if early - later <= allowed), found[-1]["day"]
    )
    length = DAY * 14 if before.start is None else before.wall_clock(before.end) - before.wall_clock(before.start)
    bounds = window.text(window.after(end, -length)), window.text(end)
    fix = either("pre_window: {{start: {}, end: {}}}", 'pre_window=Window("{}", "{}")').format(*bounds)
    return warning("pre_period_exposed", count=early, units=enrolled.count, fix=fix)
