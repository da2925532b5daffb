"""Why a scan found nothing to analyse, with examples from the data."""

from __future__ import annotations

import re
from collections.abc import Sequence

from dyadspark.inputs.standard import Inputs
from dyadspark.inputs.times import SERIAL_DATES
from dyadspark.moments.counts import ScanCounts, Uncounted

_SERIAL_DATE = r"'[3-6][0-9]{4}['.,]"


def why_no_rows(counts: ScanCounts, inputs: Inputs, likely_causes: Sequence[str]) -> str:
    dyads, analysis = inputs.dyads, inputs.analysis
    if counts.dropped_rows["unassigned"] and not counts.pre_window_rows:
        return (
            f"no row of the dyads matches enrolled units at both ends ({counts.dropped_rows['unassigned']:,} rows "
            f"are unassigned). The dyads have ids such as {dyads.first_values('source')}, and the assignments "
            f"{inputs.assignments.first_values('unit')}. Check source, target and unit, and how the ids are written."
            + "".join(f" {cause}" for cause in likely_causes)
        )
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in counts.dropped_rows.items() if count)
    dropped = f" (dropped: {reasons})" if reasons else ""
    if any(counts.dropped_rows.get(reason.name) for reason in Uncounted):
        return (
            f"every row between enrolled units lies before their exposure or since, or after within{dropped}. "
            "Check the time columns."
        )
    if analysis.window and inputs.clock.is_modern and re.match(_SERIAL_DATE, times := dyads.first_values("time")):
        return f"no row of the dyads is left in the window{dropped}. Their times, such as {times}, {SERIAL_DATES}"
    if analysis.window:
        return (
            f"no row of the dyads is left in the window{dropped}. Their times look like "
            f"{dyads.first_values('time')}; check the window, its timezone and time_unit ({analysis.table.time_unit})."
        )
    return f"the dyads have no row to analyse{dropped}. Check the table, its filter and self_loops."
