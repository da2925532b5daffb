"""The earlier results that belong beside a run's."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from dyadspark.spec.results import Row, plain_rows

if TYPE_CHECKING:
    import pandas as pd

_NAMES = ("metric", "control", "treatment", "estimator", "variance", "segment", "part", "looks")


def rows_over_time(primary: Sequence[Row], history: pd.DataFrame | None) -> list[Row]:
    """Those of the same read-outs and plan, one for each look or else each run date, up to this run's own.

    Runs that failed a gate are left out. Of several runs at one look, the latest stands.
    """
    if history is None:
        return []
    this, wanted = primary[0], {tuple(row[name] for name in _NAMES) for row in primary}
    when = "look" if this["look"] else "run_date"
    if this["experiment"] is not None:
        history = history[history["experiment"] == this["experiment"]]
    past = plain_rows(history[history["segment"].isna()].sort_values("run_date", kind="stable"))
    latest = {
        (row[when], names): row
        for row in (*past, *primary)
        if (names := tuple(row[name] for name in _NAMES)) in wanted
        and row[when] is not None
        and (this[when] is None or row[when] <= this[when])
        and row["rel_effect"] is not None
        and not row["failed_gates"]
    }
    order = {(row["metric"], row["treatment"]): index for index, row in enumerate(primary)}
    return sorted(latest.values(), key=lambda row: (order[row["metric"], row["treatment"]], row[when]))
