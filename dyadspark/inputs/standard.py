"""Where the inputs end: frames with our own column names and types. No later stage sees a user's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from pyspark.sql import Row

from dyadspark.engines.engine import Engine
from dyadspark.inputs.engine_fit import check_engine
from dyadspark.inputs.events import Events, list_events
from dyadspark.inputs.ids import IdForm, choose_id_form
from dyadspark.inputs.input import SAMPLED_ROWS, Input
from dyadspark.inputs.resolve import Resolved, resolve_columns
from dyadspark.inputs.times import Clock
from dyadspark.spec.analysis import Analysis

FEWEST_SAMPLED_ROWS = 1_000


@dataclass(frozen=True)
class Inputs:
    """The tables as they were given, with their columns resolved, and the one way to read ids and times in both."""

    analysis: Analysis
    tables: dict[str, Input]
    dyads: Resolved
    assignments: Resolved
    ids: IdForm
    clock: Clock
    engine: Engine
    warnings: list[Mapping[str, str]]

    @classmethod
    def of(cls, dyads: Input, assignments: Input, analysis: Analysis) -> Inputs:
        (resolved, warnings), unit = check_columns(dyads, assignments, analysis), analysis.table.time_unit
        engine, tables = Engine.of(dyads.frame.sparkSession), {"dyads": dyads, "assignments": assignments}
        if analysis.spans:
            periods = [replace(analysis.spans[0], start=start) for start in analysis.periods]
            clock = Clock.of_windows([*analysis.spans, *periods], unit)
        else:
            times = [
                (each.frame, each.fields[key]) for each in resolved for key in ("time", "since") if key in each.fields
            ]
            clock = Clock.of_data(times if analysis.has_clocks else (), unit)
        return cls(analysis, tables, *resolved, choose_id_form(*resolved), clock, engine, warnings)

    def sample(self, events: Events) -> list[Row]:
        """A bounded number of events. Any will do for the plan, but a fault in spelling ids may begin in any file."""
        if not self.ids.as_long and (spread := self.tables["dyads"].spread_sample()) is not None:
            resolved, _ = resolve_columns(spread, self.assignments.frame, self.analysis)
            if (
                len(rows := _first_rows(list_events(resolved, self.analysis, self.ids, self.clock)))
                >= FEWEST_SAMPLED_ROWS
            ):
                return rows
        return _first_rows(events)


def check_columns(
    dyads: Input, assignments: Input, analysis: Analysis
) -> tuple[tuple[Resolved, Resolved], list[Mapping[str, str]]]:
    """Resolves them without reading a row. Also gives the warnings that are known by then."""
    resolved = resolve_columns(dyads.frame, assignments.frame, analysis)
    expressions = [*dyads.expressions, *assignments.expressions, *resolved[0].expressions, *resolved[1].expressions]
    doubts = check_engine(Engine.of(dyads.frame.sparkSession), expressions)
    return resolved, [*doubts, *dyads.warnings, *assignments.warnings]


def _first_rows(events: Events) -> list[Row]:
    """`take` reads splits only until it has enough. A limit inside a query would read from every one."""
    return events.frame.select("source", "target", *events.segments).take(SAMPLED_ROWS)
