"""Which rows meet a funnel's step, and whether their times can put the steps in order."""

from __future__ import annotations

from dyadspark.errors import InputError, fault
from dyadspark.inputs.events import Events, Value
from dyadspark.spec.analysis import Analysis


def meets(value: Value) -> str:
    """As SQL that is never null."""
    if not value.column:
        return "true"
    return f"{value.column} IS NOT NULL" if value.is_flag else f"coalesce({value.column} > 0, false)"


def refuse_unordered_steps(events: Events, analysis: Analysis) -> None:
    """For a table with dates alone. Of two rows of one day that both meet two steps, neither is known to be later."""
    rows = events.of_rows(events.all_rows)
    for name, tally in analysis.layout.tallies.items():
        if (before := tally.step and tally.step.after) and before in events.values:
            both = f"{meets(events.values[name])} AND {meets(events.values[before])}"
            if rows.where(both).select("time").take(1):
                raise InputError(
                    fault(
                        f"metrics.{name}",
                        f": the {analysis.table_name} have dates alone, and some rows meet both this step and the one "
                        "before, so their order within a day is unknown. Give a time of day, or steps that no row "
                        "meets together.",
                    )
                )
