"""Where the inputs end: two frames with our own column names and types. No later stage sees a user's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from pyspark.sql import DataFrame, Row

from dyadspark.errors import examples
from dyadspark.inputs.assignments import AssignmentRows, list_assignments
from dyadspark.inputs.events import list_events
from dyadspark.inputs.ids import choose_id_form
from dyadspark.inputs.resolve import Resolved, resolve_columns
from dyadspark.inputs.table import SAMPLED_ROWS, Table
from dyadspark.spec.analysis import Analysis

FEWEST_SAMPLED_ROWS = 1_000


@dataclass(frozen=True)
class Inputs:
    events: DataFrame  # see events.py
    assignments: AssignmentRows  # see assignments.py
    sample: list[Row]  # a bounded number of events: `source`, `target` and any `segments`
    is_text: bool  # the dyads must be parsed even to be counted
    files: dict[str, Mapping[str, int]]  # by input
    warnings: list[Mapping[str, str]]
    _resolved: Resolved

    @property
    def is_small(self) -> bool:
        return len(self.sample) < FEWEST_SAMPLED_ROWS

    def first_values(self, role: str) -> str:
        """The first `source`, `time` or `unit` values as the user's table has them, for a message."""
        frame = self._resolved.assignments if role == "unit" else self._resolved.dyads
        values = frame.select(self._resolved.fields[role].column.cast("string")).take(3)
        return examples(row[0] for row in values) or "nothing"


def standardize(dyads: Table, assignments: Table, analysis: Analysis) -> Inputs:
    resolved = resolve_columns(dyads.frame, assignments.frame, analysis)
    ids = choose_id_form(resolved)
    window = analysis.span("window")
    events, sample = list_events(resolved, ids), []
    # Any rows will do for the plan, but a fault in spelling ids may begin in any file.
    if not ids.as_long and (spread := dyads.spread_sample()) is not None:
        sample = _first_rows(list_events(resolve_columns(spread, assignments.frame, analysis), ids))
    return Inputs(
        events,
        list_assignments(
            resolved, analysis.design, ids, window.end if window else None, analysis.assignments.unexposed == "keep"
        ),
        sample if len(sample) >= FEWEST_SAMPLED_ROWS else _first_rows(events),
        dyads.is_text,
        {name: table.files for name, table in (("dyads", dyads), ("assignments", assignments)) if table.files},
        [*dyads.warnings, *assignments.warnings],
        resolved,
    )


def _first_rows(events: DataFrame) -> list[Row]:
    """`take` reads splits only until it has enough. A limit inside a query would read from every one."""
    return events.select(*(name for name in ("source", "target", "segments") if name in events.columns)).take(
        SAMPLED_ROWS
    )
