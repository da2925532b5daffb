"""Where the inputs end: frames with our own column names and types. No later stage sees a user's."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from pyspark.sql import DataFrame, Row
from pyspark.sql import types as T

from dyadspark.engines.engine import Engine
from dyadspark.errors import InputError, Problems
from dyadspark.inputs.engine_fit import check_engine
from dyadspark.inputs.events import Events, list_events
from dyadspark.inputs.ids import IdForm, choose_id_form
from dyadspark.inputs.input import SAMPLED_ROWS, Given, Input, Origin
from dyadspark.inputs.joint import join_events
from dyadspark.inputs.resolve import Resolved, resolve_columns
from dyadspark.inputs.sql_text import depends_on_reading
from dyadspark.inputs.steps import refuse_unordered_steps
from dyadspark.inputs.times import MICROS_PER_DAY, Clock, day_start
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.warnings import Notice

FEWEST_SAMPLED_ROWS = 1_000
MOST_COUNTED_DAYS = 4_000


@dataclass(frozen=True)
class Inputs:
    """One table and the assignments, with their columns resolved, and the one way to read ids and times in both."""

    analysis: Analysis  # the table's part
    given: Input
    listed: Input  # the assignments as they were given
    dyads: Resolved
    assignments: Resolved
    ids: IdForm
    clock: Clock
    engine: Engine

    @property
    def units_clock(self) -> Clock:
        return replace(self.clock, unit=self.analysis.epoch_unit)

    @property
    def expressions(self) -> list[str]:
        """All that the job works out from a row of the table, its filter included."""
        table, tallies = self.analysis.table, self.analysis.layout.tallies.values()
        texts = [table.source, table.target, table.time, table.event_id, *table.segments, self.given.origin.where]
        return [text for text in (*texts, *(tally.expression for tally in tallies)) if text]

    @property
    def can_be_sifted(self) -> bool:
        """Whether a row has the same values once it has been through a join, or kept."""
        return not any(map(depends_on_reading, self.expressions))

    def events(self) -> Events:
        events = list_events(self.given.frame, self.dyads, self.analysis, self.ids, self.clock)
        most_days = self._most_days(events) if self.analysis.layout.has_days else 0
        has_steps = any(tally.step for tally in self.analysis.layout.tallies.values())
        has_dates = (self.analysis.has_clocks or has_steps) and self._has_dates(events)
        if has_dates:
            refuse_unordered_steps(events, self.analysis)
        return replace(events, most_days=most_days, has_only_dates=has_dates)

    def _most_days(self, events: Events) -> int:
        """From the windows' bounds or, where one is missing, from the rows."""
        bounds: list[Sequence[int | None]] = [(span.start, span.end) for span in events.spans]
        if not bounds or any(None in both for both in bounds):
            rows = events.only(()).of_rows(events.all_rows).where("NOT other_unit")
            bounds = [*rows.selectExpr("min(time)", "max(time)").collect()]
        days = (
            max(((last or 0) - (first or 0)) // MICROS_PER_DAY for first, last in bounds) + 3
        )  # with the zone's shift
        if days > MOST_COUNTED_DAYS:
            raise InputError(
                f"a metric counts days, and the {self.analysis.table_name} are spread over {days:,} of them. "
                f"Give windows with a start and an end, of under {MOST_COUNTED_DAYS:,} days."
            )
        return days

    def _has_dates(self, events: Events) -> bool:
        """In any form, such as midnights. Where rows have a time of day, the first few settle that."""
        if isinstance(self.dyads.fields["time"].type, T.DateType):
            return True
        rows = events.only(()).of_rows(events.all_rows).where("NOT (undated OR other_unit)")
        return not rows.where(f"time != {day_start('time', self.clock.zone)}").select("time").take(1)

    def sample(self, events: Events) -> list[Row]:
        """A bounded number of events. Any will do for the plan, but a fault in spelling ids may begin in any file."""
        if not self.ids.as_long and (spread := self.given.spread_sample()) is not None:
            rows = _first_rows(events, spread)
            if len(rows) >= FEWEST_SAMPLED_ROWS:
                return rows
        return _first_rows(events, events.all_rows)


@dataclass(frozen=True)
class JointInputs(Inputs):
    """Several tables' events as one table, which has our own columns already."""

    joined: Events
    members: Mapping[str, Inputs]

    @classmethod
    def of(cls, analysis: Analysis, members: Sequence[Inputs]) -> JointInputs:
        own, first = [each.events() for each in members], members[0]
        joined = join_events(analysis, dict(zip(analysis.members, own, strict=True)))
        address = [
            (each.given.origin.address, each.expressions, each.analysis.table, events.meanings)
            for each, events in zip(members, own, strict=True)
        ]
        given = Input(
            joined.all_rows,
            is_quick_to_count=all(each.given.is_quick_to_count for each in members),
            filtered_from=Origin(repr([address, analysis.layout.tallies]), joined.all_rows),
        )
        shared = first.listed, first.dyads, first.assignments, first.ids, first.clock, first.engine
        return cls(analysis, given, *shared, joined, dict(zip(analysis.members, members, strict=True)))

    def rows_among(self, rows: Mapping[str, DataFrame]) -> DataFrame:
        """From some of each table's own rows."""
        own = {name: replace(each.events(), all_rows=rows[name]) for name, each in self.members.items()}
        return join_events(self.analysis, own).all_rows

    @property
    def expressions(self) -> list[str]:
        return list(self.joined.columns)

    def events(self) -> Events:
        return self.joined


def standardize(given: Given, analysis: Analysis) -> tuple[dict[str, Inputs], list[Notice]]:
    """By table, for those at the analysis' own look. Also gives the warnings that are known before any scan."""
    resolved, warnings = check_columns(given, analysis)
    assignments = next(iter(resolved.values()))[1]
    ids = choose_id_form([own for own, _ in resolved.values()], assignments)
    engine = Engine.of(assignments.frame.sparkSession)

    def of_table(name: str, part: Analysis) -> Inputs:
        is_known = part is analysis.readers[name]
        both = resolved[name] if is_known else resolve_columns(given[name].frame, assignments.frame, part)
        return Inputs(part, given[name], given["assignments"], *both, ids, _clock(part, *both), engine)

    def of(name: str, part: Analysis) -> Inputs:
        if part.members:
            return JointInputs.of(part, [of_table(*each) for each in part.readers.items()])
        return of_table(name, part)

    return {name: of(name, part) for name, part in analysis.parts.items() if name not in analysis.lagging}, warnings


def check_columns(given: Given, analysis: Analysis) -> tuple[dict[str, tuple[Resolved, Resolved]], list[Notice]]:
    """Resolves each table's and the assignments', without reading a row."""
    problems, resolved, assignments = Problems(), {}, given["assignments"].frame
    for name, part in analysis.readers.items():
        with problems.gather():
            resolved[name] = resolve_columns(given[name].frame, assignments, part)
    problems.raise_any()
    owners: list[Input | Resolved] = [*given.values(), *(each for both in resolved.values() for each in both)]
    expressions = dict.fromkeys(expression for owner in owners for expression in owner.expressions)
    doubts = check_engine(assignments.sparkSession, list(expressions))
    return resolved, [*doubts, *(warning for each in given.values() for warning in each.warnings)]


def _clock(analysis: Analysis, dyads: Resolved, assignments: Resolved) -> Clock:
    unit = analysis.table.time_unit
    if analysis.spans:
        periods = [replace(analysis.spans[0], start=start) for start in analysis.periods]
        return Clock.of_windows([*analysis.spans, *periods], unit)
    timed = [dyads, assignments] if analysis.has_clocks else [dyads] if analysis.layout.needs_time else []
    return Clock.of_data(
        [(each.frame, each.fields[k]) for each in timed for k in ("time", "since") if k in each.fields], unit
    )


def _first_rows(events: Events, rows: DataFrame) -> list[Row]:
    """`take` reads splits only until it has enough. A limit inside a query would read from every one."""
    return events.only(()).of_rows(rows).select("source", "target", *events.segments).take(SAMPLED_ROWS)
