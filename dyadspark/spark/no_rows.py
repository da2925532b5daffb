"""Why a scan found nothing to analyse, with examples from the data."""

from __future__ import annotations

import re
from collections.abc import Sequence

from pyspark.sql import DataFrame

from dyadspark.inputs.ids import as_id
from dyadspark.inputs.standard import Inputs
from dyadspark.inputs.times import SERIAL_DATES
from dyadspark.moments.counts import ScanCounts, Uncounted
from dyadspark.python_names import set_to

_SERIAL_DATE = r"'[3-6][0-9]{4}['.,]"


def why_no_rows(counts: ScanCounts, inputs: Inputs, units: DataFrame, likely_causes: Sequence[str]) -> str:
    dyads, analysis = inputs.dyads, inputs.analysis
    if counts.dropped_rows["unassigned"] and not counts.pre_window_rows:
        matching = [end for end in ("source", "target") if _ever_matches(inputs, end, units)]
        if len(matching) == 1:
            known, unknown = matching[0], "target" if matching == ["source"] else "source"
            column, other = (getattr(analysis.table, end) for end in (known, unknown))
            return (
                f"no row of the dyads is between two enrolled users. The {known} ({column}) is enrolled, but the "
                f"{unknown} ({other}) never is: it has ids such as {dyads.first_values(unknown)}. If only one side "
                f"was randomized, as with buyers and sellers, give {set_to('user', column)} "
                "in place of source and target. Otherwise check that column, and how its ids are written."
            ) + "".join(f" {cause}" for cause in likely_causes)
        what = "from an enrolled user" if analysis.table.user else "between two enrolled users"
        return (
            f"no row of the dyads is {what} ({counts.dropped_rows['unassigned']:,} rows are unassigned). "
            f"The dyads have ids such as {dyads.first_values('source')}, and the assignments "
            f"{inputs.assignments.first_values('unit')}. Check {'user' if analysis.table.user else 'source, target'} "
            "and unit, and how the ids are written." + "".join(f" {cause}" for cause in likely_causes)
        )
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in counts.dropped_rows.items() if count)
    dropped = f" (dropped: {reasons})" if reasons else ""
    if any(counts.dropped_rows.get(reason.name) for reason in Uncounted):
        return (
            f"every row between enrolled users lies before their exposure or since, or after within{dropped}. "
            "Check the time columns."
        )
    times = dyads.first_values("time") if analysis.window else ""
    if inputs.clock.is_modern and re.match(_SERIAL_DATE, times):
        return f"no row of the dyads is left in the window{dropped}. Their times, such as {times}, {SERIAL_DATES}"
    if times:
        return (
            f"no row of the dyads is left in the window{dropped}. Their times look like "
            f"{times}; check the window, its timezone and time_unit ({analysis.table.time_unit})."
        )
    if analysis.window and dropped:
        return f"no row of the dyads has a time{dropped}. Check the column {analysis.table.time}."
    return f"the dyads have no row to analyse{dropped}. Check the table, its filter and self_loops."


def _ever_matches(inputs: Inputs, end: str, units: DataFrame) -> bool:
    ids = inputs.dyads.frame.select(as_id(inputs.dyads.fields[end], inputs.ids).alias("id"))
    return bool(ids.join(units.select("id"), "id", how="left_semi").take(1))
