"""One analysis, whole and checked: what the job file and the Python functions both come down to."""

from __future__ import annotations

import json
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any

from dyadspark.errors import InputError, Problems, fault
from dyadspark.python_names import set_to
from dyadspark.redact import without_secrets
from dyadspark.spec.checks import check_analysis
from dyadspark.spec.design import Design
from dyadspark.spec.explain import check_explain, explain_fault
from dyadspark.spec.layout import Layout
from dyadspark.spec.metrics.base import Metric
from dyadspark.spec.metrics.parts import tallies_behind
from dyadspark.spec.metrics.spans import Resummed, Summing
from dyadspark.spec.metrics.tally import Tally
from dyadspark.spec.options import (
    DYADS,
    EventTable,
    FaultCode,
    Gates,
    SegmentEnd,
    TimeUnit,
    wait_for,
)
from dyadspark.spec.ramp import Step, steps_of
from dyadspark.spec.readouts import (
    AUDIENCE,
    Readout,
    choose_readouts,
    lead_readout,
    on_pairs,
    parse_readout,
    uses_counted_weights,
)
from dyadspark.spec.request import Request
from dyadspark.spec.strategy import Strategy
from dyadspark.spec.tables import as_pairs, in_their_tables, joint_name, joint_table, place_metrics
from dyadspark.spec.timing import OPEN_ENDED_ALPHA, Timing

# Segment columns are numbered. Those of the assignments have the same numbers beside any table, and sort last.
FIRST_USER_SEGMENT = 900_000
FIRST_SEGMENT_BY = {"source": FIRST_USER_SEGMENT, "target": 910_000, "pair": 920_000}


@dataclass(frozen=True, kw_only=True)
class Analysis(Timing):
    """It is judged as a whole, and summed in `parts` that each have one table, or several as one."""

    tables: Mapping[str, EventTable]
    design: Design
    metrics: Mapping[str, Metric]
    strategy: Strategy = field(default_factory=Strategy)
    gates: Gates = field(default_factory=Gates)
    accept: Sequence[FaultCode] = ()
    sources: Mapping[str, Hashable] = field(default_factory=dict)  # by table: the same for two that read the same rows
    is_stored: bool = False  # so a later run can tell whether rows have come late
    is_rollout: bool = False  # so its rows are read as one user's events
    time_unit: TimeUnit | None = None  # for a part, the whole's `epoch_unit`
    # Of a part: all the job's metrics, from which its own may be worked out.
    operands: Mapping[str, Metric] = field(default_factory=dict)
    members: Mapping[str, EventTable] = field(default_factory=dict)  # where its one table is several tables' rows
    feeds: Mapping[str, Tally] = field(default_factory=dict)  # what it reads for such a part, and shows in no row

    def __post_init__(self) -> None:
        check_analysis(self)

    @cached_property
    def defined(self) -> Mapping[str, Metric]:
        """Every metric of the job, each with its table."""
        return self.operands or in_their_tables(self.metrics, self.tables)

    @cached_property
    def _tables_of(self) -> dict[str, tuple[str, ...]]:
        if self.operands:
            return dict.fromkeys(self.metrics, (self.table_name,))
        return place_metrics(self.defined, self.tables)

    @cached_property
    def table_of(self) -> dict[str, str]:
        """By metric, the name of its part."""
        return {name: joint_name(tables) for name, tables in self._tables_of.items()}

    @cached_property
    def parts(self) -> dict[str, Analysis]:
        """One for each table that is read, and then one for each set of tables that a metric reads together."""
        read = dict.fromkeys(self._tables_of.values())
        if len(self.tables) == 1:
            return {self.table_name: self}
        names = [name for name in self.tables if any(name in tables for tables in read)]
        # A table that an explanation has no formula for goes without it, unless no table can take it.
        explained = {what: [n for n in names if self._can_explain(n, what)] or names for what in self.readout.explain}
        problems, parts = Problems(), {}
        for tables in [*((name,) for name in names), *(tables for tables in read if tables[1:])]:
            name, members = joint_name(tables), {own: self.tables[own] for own in tables if tables[1:]}
            if members:
                problems.raise_any()
            with problems.gather():
                parts[name] = replace(
                    self,
                    tables={name: joint_table(list(members.values())) if members else self.tables[name]},
                    metrics={key: metric for key, metric in self.metrics.items() if self.table_of[key] == name},
                    operands=self.defined,
                    members=members,
                    feeds=self._steps_in(name),
                    readout=self.readout.but(explain=[what for what, able in explained.items() if name in able]),
                    gates=self.gates.but(spillover=False),
                    time_unit=self.epoch_unit,
                    may_wait=True,
                )
        problems.raise_any()
        return parts

    def _steps_in(self, table: str) -> dict[str, Tally]:
        """The rows of each step that a funnel across tables has there, so that the table's checks see them."""
        return {
            key: Tally(tally.expression, counts_rows=True)
            for name, metric in self.defined.items()
            for key, tally in metric.tallies(name).items()
            if self._tables_of[name][1:] and (tally.table or metric.table) == table
        }

    @cached_property
    def readers(self) -> dict[str, Analysis]:
        """By each table that it reads, the part that does. One of several tables reads each at its own look."""
        if not self.members:
            return {name: part for name, part in self.parts.items() if not part.members}
        return {
            name: replace(
                self,
                tables={name: table.but(late=self.table.late, segments=self.table.segments)},
                metrics={},
                members={},
                feeds={key: replace(t, cut_with=()) for key, t in self.layout.tallies.items() if t.table == name},
            )
            for name, table in self.members.items()
        }

    def _can_explain(self, table: str, explanation: str) -> bool:
        own = (metric for name, metric in self.metrics.items() if self.table_of[name] == table)
        has_direction = any(metric.has_direction for metric in own)
        return self.tables[table].self_loops == "drop" and (has_direction or explanation != "roles")

    @property
    def table_name(self) -> str:
        """A part's own, or else the first."""
        return next(iter(self.tables))

    @property
    def table(self) -> EventTable:
        return self.tables[self.table_name]

    @property
    def epoch_unit(self) -> TimeUnit:
        """Of the numbers that are times outside the tables: in the windows, the monitor and the assignments."""
        return self.time_unit or self.table.time_unit

    @property
    def late(self) -> int:
        """In microseconds, how long the slowest table's rows are waited for."""
        return max(self._waits)

    @property
    def least_late(self) -> int:
        return min(self._waits)

    @cached_property
    def _waits(self) -> list[int]:
        return [wait_for(self.tables[name]) for tables in set(self._tables_of.values()) for name in tables] or [
            wait_for(self.table)
        ]

    @property
    def is_running(self) -> bool:
        return super().is_running or any(part.is_running for part in self.parts.values() if part is not self)

    @property
    def lagging(self) -> list[str]:
        """The tables that are at an earlier look than the others, or at none."""
        return [name for name, part in self.parts.items() if part.is_waiting or part.look != self.look]

    def alpha_for(self, metric: str) -> float:
        """That at which it decides."""
        return min(self.parts[self.table_of[metric]].level, OPEN_ENDED_ALPHA if self.has_no_last_look else 1)

    @cached_property
    def layout(self) -> Layout:
        has_members = bool(self.table.user and self.assignments.segments)
        # Harm during the rollout must show at once, so there `within` waits for nobody.
        per_user, within = bool(self.table.user) or self.is_rollout, None if self.is_rollout else self.within
        summing = Summing(self.defined, per_user, bool(self.design.cluster), within)
        metrics = {name: summing.summed(name) for name in self.metrics}
        metrics |= {
            key: step for name in self.metrics if not self.is_rollout for key, step in summing.steps(name).items()
        }
        metrics |= {name: Resummed(own={name: tally}, tree=name) for name, tally in self.feeds.items()}
        has_pre, has_halves = self.pre_window is not None, bool(self.readout.timeline)
        return Layout(metrics, has_pre, has_halves, has_members, bool(self.segment_names))

    @property
    def has_clocks(self) -> bool:
        """Whether units have times of their own, from which their rows count."""
        return bool(self.assignments.time or self.assignments.since)

    @property
    def keeps_loops(self) -> bool:
        return self.table.self_loops == "include"

    @property
    def mixes_scales(self) -> bool:
        """Whether some of a unit's rows are enrolled with it, and others only as often as their partner is."""
        return bool(self.design.cluster or self.keeps_loops) and not self.table.user

    @cached_property
    def planned_ramp(self) -> list[Step]:
        """Empty unless the traffic is given by date."""
        traffic, zone = self.design.traffic, self.window.timezone if self.window else None
        return steps_of(traffic, self.epoch_unit, zone) if isinstance(traffic, Mapping) else []

    @property
    def ramp(self) -> list[Step]:
        """Its steps before the window's end."""
        steps, end = self.planned_ramp, self.window_so_far.end or 0
        return [step for step in steps if step.start < end] or steps[:1]

    @property
    def traffic(self) -> float | None:
        """At the window's end."""
        return self.ramp[-1].traffic if isinstance(self.design.traffic, Mapping) else self.design.traffic

    @property
    def is_exposure_log(self) -> bool:
        """Whether only the users who were exposed are enrolled."""
        return bool(self.assignments.time) and self.assignments.unexposed == "drop"

    @cached_property
    def named_readouts(self) -> list[Readout] | None:
        return None if self.readout.readouts is None else list(dict.fromkeys(map(parse_readout, self.readout.readouts)))

    @property
    def names_audience(self) -> bool:
        return AUDIENCE in (self.named_readouts or ())

    @property
    def may_count_outside(self) -> bool:
        """Of a part: whether it gets the read-out `audience`, where the data calls for that."""
        return bool(self.design.traffic) and not self.table.user and (self.names_audience or not self.named_readouts)

    @property
    def reads_all_partners(self) -> bool:
        """Of a part: whether a read-out may need the rows with one enrolled end."""
        return self.may_count_outside or bool(self.rollout_metrics)

    @property
    def launch_scale(self) -> float:
        """What turns a total for each enrolled user into a launch's. Where scales mix, the pairs are scaled already."""
        return 1 if self.mixes_scales or self.table.user else 1 / (self.traffic or 1)

    @property
    def segment_names(self) -> dict[int, str]:
        return dict(enumerate(map(without_secrets, self.table.segments))) | {
            index: f"{end}.{without_secrets(name)}"
            for end, first in FIRST_SEGMENT_BY.items()
            for index, name in enumerate(self.assignments.segments, first)
        }

    @property
    def segments_by(self) -> Sequence[SegmentEnd]:
        """One user's events have only the one end."""
        return ["source"] if self.table.user else self.assignments.segments_by

    @cached_property
    def deciding_tallies(self) -> list[str]:
        """Of a part: those that any goal or guardrail comes from, and not a ratio's copies of them."""
        behind = (tallies_behind(name, self.defined) for name, metric in self.defined.items() if metric.aim)
        return [tally for tally in dict.fromkeys(chain(*behind)) if tally in self.layout.tallies and not self.members]

    @cached_property
    def tested_beyond(self) -> list[str]:
        """Of a part: the tallies that are tested for spillover. Unasked, those are the ones that decide."""
        can_test = self.pre_window and self.assignments.variant and not (self.table.user or self.design.probability)
        names = self.deciding_tallies if can_test else []
        names = list(self.layout.tallies) if "beyond_pair" in self.readout.explain else names
        # A span goes by the clocks, and the test must not.
        own = {tally for name, metric in self.metrics.items() if not metric.span for tally in metric.tallies(name)}
        return [name for name in names if name in own and name in self.layout.checked]

    def on_pairs(self, table: str) -> Analysis | None:
        """The guardrails on one user's events, read on the pairs that the same rows are between."""
        twin = as_pairs(table, self.tables, self.sources)
        part = self.parts[table]
        guarded = [
            name
            for name, metric in part.metrics.items()
            if metric.guardrail and not any(tally.step for tally in tallies_behind(name, self.defined).values())
        ]
        if not (twin and guarded):
            return None
        operands = {name: metric.on_pairs() for name, metric in self.defined.items()}
        plain = part.for_planning()
        readout = plain.readout.but(readouts=None, rollout="none")
        return replace(
            plain,
            tables={table: twin},
            metrics={name: operands[name] for name in guarded},
            operands=operands,
            feeds={},
            readout=readout,
            assignments=self.assignments.but(segments=[], segments_by=["source"]),
        )

    @cached_property
    def rollout_metrics(self) -> list[str]:
        """Of a part. One user's events need no such read-out, as theirs is one already."""
        asked = "none" if self.table.user else self.readout.rollout
        return [name for name, each in self.metrics.items() if asked == "all" or (each.guardrail and asked != "none")]

    @cached_property
    def for_rollout(self) -> Analysis:
        """With those metrics, which no traffic scales."""
        metrics, design = (
            {name: self.metrics[name] for name in self.rollout_metrics},
            replace(self.design, traffic=None),
        )
        return replace(
            self.for_planning(), metrics=metrics, operands=self.defined, feeds={}, design=design, is_rollout=True
        )

    def for_planning(self) -> Analysis:
        """With none of what needs the real variants, or only breaks the effect down."""
        late = max((part.table for part in self.parts.values()), key=wait_for).late  # so all have one look
        return replace(
            self,
            tables={name: table.but(segments=[], late=late) for name, table in self.tables.items()},
            assignments=self.assignments.but(variant=None, segments=[]),
            readout=self.readout.but(explain=[], timeline=None),
            gates=Gates(),
        )

    def without_pre_period(self) -> Analysis:
        """And without what needs one."""
        readout = self.readout.but(explain=[what for what in self.readout.explain if what != "beyond_pair"])
        gates = self.gates.but(pre_period_imbalance=False, spillover=False)
        return replace(self, pre_window=None, readout=readout, gates=gates)

    def request(self, readouts: Sequence[Readout]) -> Request:
        comparators = any(readout.is_comparator for readout in readouts)
        complete = self.design.kind == "complete"
        return Request(
            self.layout,
            planned=not complete,
            counted=complete or any(uses_counted_weights(r.estimator, self.design) for r in readouts),
            null=any(r.variance == "guarded" or (r.is_ours and self.pre_window) for r in readouts),
            comparators=comparators,
            self_loops=self.keeps_loops,
            segments=bool(self.segment_names),
            segments_by=self.segments_by,
            has_clocks=self.has_clocks,
            lead_is_counted=uses_counted_weights(lead_readout(readouts, self.design).estimator, self.design),
            within=self.within,
            founders_only=bool(self.design.cluster and self.assignments.since),
            replies_by_user=bool(self.assignments.segments)
            and any(tally.both_ways for tally in self.layout.tallies.values()),
        )

    def describe(self) -> dict[str, Any]:
        """The analysis as plain data, for a report that no job file stands behind."""
        sections = {"assignments": self.assignments, "analysis": self.readout}
        tables = {name: table.model_dump(exclude_defaults=True) for name, table in self.tables.items()}
        described: dict[str, Any] = {DYADS: tables.pop(DYADS)} if DYADS in tables else {}
        described |= {"tables": tables} if tables else {}
        described |= {name: each.model_dump(exclude_defaults=True) for name, each in sections.items()}
        for name in ("design", "window", "pre_window", "monitor", "strategy"):
            if section := getattr(self, name):
                described[name] = {key: value for key, value in asdict(section).items() if value is not None}
        described |= {"accept": list(self.accept)} if self.accept else {}
        described["metrics"] = {name: metric.as_keys() for name, metric in self.metrics.items()}
        return json.loads(json.dumps(described, default=str))

    def choose_readouts(self, chances_vary: bool = False) -> list[Readout]:
        """Those on enrolled pairs that apply. The first is the primary one, unless `audience` leads."""
        if self.design.kind == "complete" and chances_vary:
            raise InputError(
                fault(
                    "design.kind",
                    " is complete, but the probability differs within a stratum. "
                    f"Use {set_to('kind', 'bernoulli')}, or name the column that the probability follows as the "
                    "stratum.",
                )
            )
        readouts = choose_readouts(self.readout.readouts, self.design, chances_vary)
        if AUDIENCE in readouts and not (self.design.traffic or self.is_rollout):
            raise InputError(
                fault(
                    "design.traffic",
                    " is missing, and audience/guarded needs it. Give 1 if all who are eligible are enrolled.",
                )
            )
        readouts = list(dict.fromkeys(map(on_pairs, readouts)))
        given = self.metrics if isinstance(self.metrics, Mapping) else {}
        metrics = {name: metric for name, metric in given.items() if isinstance(metric, Metric)}
        divides_all = self.design.cluster or self.assignments.within
        divided = [name for name, metric in metrics.items() if self.table.user and (metric.span or divides_all)]
        for name, metric in metrics.items():
            if name in divided and not any(readout.is_ours for readout in readouts):
                why = " is a ratio to the users. Add a read-out with the variance guarded, linearized or bound."
                raise InputError(fault(f"metrics.{name}", why))
            if not any(readout.applies_to(metric) for readout in readouts):
                why = (
                    " counts pairs, which nobody sends or receives. Add conditional/guarded."
                    if metric.is_total
                    else f" is a {metric.kind}, and none of the read-outs applies to {metric.kind}s. "
                    "Add one with the variance guarded, linearized or bound."
                )
                raise InputError(fault(f"metrics.{name}", why))
        check_explain(self.readout.explain, self.design, readouts[0], self.table, self.pre_window is not None)
        if "roles" in self.readout.explain and metrics and not any(metric.has_direction for metric in metrics.values()):
            raise InputError(explain_fault("roles", "needs a sum or a count. A count of pairs has no direction."))
        if self.table.user:
            primary = {next(filter(lambda r: r.applies_to(metric), readouts)) for metric in metrics.values()}
            primary |= {lead_readout(readouts, self.design) for _ in divided}
            return [readout for readout in readouts if readout in primary] or readouts[:1]
        return readouts
