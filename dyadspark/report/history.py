"""The earlier results that belong beside a run's."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from dyadspark.errors import examples
from dyadspark.spec.results import Row, plain_rows

if TYPE_CHECKING:
    import pandas as pd

_NAMES = ("metric", "control", "treatment", "estimator", "variance", "looks")


def rows_over_time(
    primary: Sequence[Row], history: pd.DataFrame | None, earlier_definitions: Mapping[str, str]
) -> tuple[list[Row], list[str]]:
    """Those of the same read-outs and plan, one for each look or else each run date, up to this run's own.

    Runs that failed a gate are left out. Of several runs at one look, the latest stands. Also says which runs are
    left out because the job has changed since.
    """
    if history is None:
        return [], []
    this, wanted = (
        max(primary, key=lambda row: row["look"] or 0),
        {tuple(row[name] for name in _NAMES): row for row in primary},
    )
    when = "look" if this["look"] else "run_date"
    if this["experiment"] is not None:
        history = history[history["experiment"] == this["experiment"]]
    past = [
        row
        for row in plain_rows(history[history["segment"].isna()].sort_values("run_date", kind="stable"))
        if row["part"] is None and row["period"] is None and row[when] is not None
        if this[when] is None or row[when] <= this[when]
    ]
    latest, redefined = {}, []
    for row in (*past, *primary):
        names = tuple(row[name] for name in _NAMES)
        # Rows that were stored before format 3 have no definition, and are taken to fit.
        if names in wanted and row["definition"] not in (
            None,
            wanted[names]["definition"],
            earlier_definitions.get(row["metric"]),
        ):
            redefined.append(row)
        elif names in wanted and row[when] is not None and row["rel_effect"] is not None and not row["failed_gates"]:
            latest[row[when], names] = row
    order = {(row["metric"], row["treatment"]): index for index, row in enumerate(primary)}
    rows = sorted(latest.values(), key=lambda row: (order[row["metric"], row["treatment"]], row[when]))
    return rows, _why_left_out(primary, past, redefined)


def _why_left_out(primary: Sequence[Row], past: Sequence[Row], redefined: Sequence[Row]) -> list[str]:
    notes = []
    for metric in dict.fromkeys(row["metric"] for row in redefined):
        own = [row for row in redefined if row["metric"] == metric]
        notes.append(
            f"{_runs(own)} left out for {metric}: its definition, or which rows count for it, has changed since."
        )
    variants = {(row["control"], row["treatment"]) for row in primary}
    if renamed := [row for row in past if row["primary"] and (row["control"], row["treatment"]) not in variants]:
        names = dict.fromkeys(f"{row['treatment']} against {row['control']}" for row in renamed)
        notes.append(f"{_runs(renamed)} left out for {examples(names)}: this run has no variants of those names.")
    return notes


def _runs(rows: Sequence[Row]) -> str:
    dates = sorted({row["run_date"] for row in rows if row["run_date"]})
    if not dates:
        return "Earlier runs are"
    return f"The run of {dates[0]} is" if len(dates) == 1 else f"The runs from {dates[0]} to {dates[-1]} are"
