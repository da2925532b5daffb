"""Where the inputs end: two frames with our own column names and types. No later stage sees a user's."""

from __future__ import annotations

from dataclasses import dataclass

from pyspark.sql import DataFrame

from dyadspark.errors import listing
from dyadspark.inputs.assignments import Listings, list_assignments
from dyadspark.inputs.events import list_events
from dyadspark.inputs.resolve import Resolved, resolve_columns
from dyadspark.spec.analysis import Analysis


@dataclass(frozen=True)
class Inputs:
    events: DataFrame  # see events.py
    listings: Listings  # see assignments.py
    _resolved: Resolved

    def examples(self, role: str) -> str:
        """The first `source`, `time` or `unit` values as the user's table has them, for a message."""
        frame = self._resolved.assignments if role == "unit" else self._resolved.dyads
        values = frame.select(self._resolved.fields[role].column.cast("string")).take(3)
        return listing(row[0] for row in values) or "nothing"


def standardize(dyads: DataFrame, assignments: DataFrame, analysis: Analysis) -> Inputs:
    resolved = resolve_columns(dyads, assignments, analysis)
    listings = list_assignments(resolved, analysis.design)
    return Inputs(list_events(resolved, listings.long_ids), listings, resolved)
