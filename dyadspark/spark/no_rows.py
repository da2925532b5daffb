"""Why a scan found nothing to analyse, with examples from the data."""

from __future__ import annotations

import re
from collections.abc import Sequence

from pyspark.sql import DataFrame

from dyadspark.inputs.ids import as_id
from dyadspark.inputs.standard import Inputs
from dyadspark.inputs.times import SERIAL_DATES
from dyadspark.moments.counts import ScanCounts, Uncounted
from dyadspark.python_names import either, set_to
from dyadspark.redact import only_in_terminal

_SERIAL_DATE = r"'[3-6][0-9]{4}['.,]"


def why_no_rows(counts: ScanCounts, inputs: Inputs, units: DataFrame, likely_causes: Sequence[str]) -> str:
    dyads, analysis, table = inputs.dyads, inputs.analysis, inputs.analysis.table_name
    if counts.dropped_rows["unassigned"] and not counts.pre_window_rows:
        return " ".join([_why_unassigned(inputs, units, counts.dropped_rows["unassigned"]), *likely_causes])
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in counts.dropped_rows.items() if count)
    dropped = f" (dropped: {reasons})" if reasons else ""
    if any(counts.dropped_rows.get(reason.name) for reason in Uncounted):
        return (
            f"every row between enrolled users lies before their exposure or since, or after within{dropped}. "
            "Check the time columns."
        )
    times = only_in_terminal(dyads.first_values("time")) if analysis.window else ""
    if inputs.clock.is_modern and re.match(_SERIAL_DATE, times):
        return f"no row of the {table} is left in the window{dropped}. Their times, such as {times}, {SERIAL_DATES}"
    if times:
        return (
            f"no row of the {table} is left in the window{dropped}. Their times look like "
            f"{times}; check the window, its timezone and time_unit ({analysis.table.time_unit})."
        )
    if analysis.window and dropped:
        return f"no row of the {table} has a time{dropped}. Check the column {analysis.table.time}."
    return f"the {table} have no row to analyse{dropped}. Check the table, its filter and self_loops."


def _why_unassigned(inputs: Inputs, units: DataFrame, count: int) -> str:
    table, name = inputs.analysis.table, inputs.analysis.table_name
    matching = [end for end in ("source", "target") if _ever_matches(inputs, end, units)]
    setting = either("analysis.rollout: all", 'rollout="all"')
    invitations = f"If the rows go to users who are not enrolled, as invitations do, {setting} counts them."
    if len(matching) == 1:
        known, unknown = matching[0], "target" if matching == ["source"] else "source"
        column, other = (getattr(table, end) for end in (known, unknown))
        return (
            f"no row of the {name} is between two enrolled users. The {known} ({column}) is enrolled, but the "
            f"{unknown} ({other}) never is: it has ids such as {only_in_terminal(inputs.dyads.first_values(unknown))}. "
            f"If only one side was randomized, as with buyers and sellers, give {set_to('user', column)} in place of "
            f"source and target. {invitations} Otherwise check that column, and how its ids are written."
        )
    what = "from an enrolled user" if table.user else "between two enrolled users"
    own, listed = map(only_in_terminal, (inputs.dyads.first_values("source"), inputs.assignments.first_values("unit")))
    return (
        f"no row of the {name} is {what} ({count:,} rows are unassigned). The {name} have ids such as {own}, and the "
        f"assignments {listed}. Check {'user' if table.user else 'source, target'} and unit, and how they are written."
    ) + (f" {invitations}" if matching and not table.user else "")


def _ever_matches(inputs: Inputs, end: str, units: DataFrame) -> bool:
    ids = inputs.dyads.frame.select(as_id(inputs.dyads.fields[end], inputs.ids).alias("id"))
    return bool(ids.join(units.select("id"), "id", how="left_semi").take(1))
