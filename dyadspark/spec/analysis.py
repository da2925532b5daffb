"""One analysis, whole and checked: what the job file and the Python functions both come down to."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from datetime import timedelta
from functools import cached_property, partial
from time import time_ns
from typing import Any

from dyadspark.errors import InputError, Problems
from dyadspark.spec.design import Design
from dyadspark.spec.explain import check_explain
from dyadspark.spec.metrics import Layout, Metric, Pairs, Ratio, check_metrics
from dyadspark.spec.monitor import Look, Monitor, plan_looks
from dyadspark.spec.options import Assignments, EventTable, Gates, ReadoutOptions
from dyadspark.spec.readouts import Readout, choose_readouts, uses_counted_weights
from dyadspark.spec.request import Request
from dyadspark.spec.strategy import Strategy
from dyadspark.spec.window import EPOCH, Bound, Span, Window, settle, settle_bounds, zone_of


@dataclass(frozen=True, kw_only=True)
class Analysis:
    table: EventTable
    assignments: Assignments
    design: Design
    metrics: Mapping[str, Metric]
    readout: ReadoutOptions = field(default_factory=ReadoutOptions)
    window: Window | None = None
    pre_window: Window | None = None
    monitor: Monitor | None = None
    strategy: Strategy = field(default_factory=Strategy)
    gates: Gates = field(default_factory=Gates)

    def __post_init__(self) -> None:
        problems = Problems()
        self._check_columns(problems)
        for check in (partial(check_metrics, self.metrics), self.choose_readouts, self._check_windows):
            with problems.gather():
                check()
        if self.gates.pre_period_imbalance and not self.pre_window:
            problems.add("gates.pre_period_imbalance needs a pre_window, or it could never fail.")
        if self.gates.spillover and "beyond_pair" not in self.readout.explain:
            problems.add("gates.spillover needs analysis.explain: [beyond_pair], or it could never fail.")
        problems.raise_any()

    @cached_property
    def layout(self) -> Layout:
        return Layout(dict(self.metrics), has_covariates=self.pre_window is not None)

    @property
    def keeps_loops(self) -> bool:
        return self.table.self_loops == "include"

    @property
    def segment_names(self) -> list[str]:
        return [*self.table.segments, *(f"source.{name}" for name in self.assignments.segments)]

    def for_planning(self) -> Analysis:
        """With none of what needs the real variants, or only breaks the effect down."""
        return replace(
            self,
            table=self.table.but(segments=[]),
            assignments=self.assignments.but(variant=None, segments=[]),
            readout=self.readout.but(explain=[]),
            gates=Gates(),
        )

    @cached_property
    def looks(self) -> list[Look]:
        """All that the monitor plans."""
        if self.monitor is None:
            return []
        if self.window is None or self.window.start is None:
            raise InputError("monitor needs a window with a start, from which the looks are counted.")
        start, until = (self._instant(bound) for bound in (self.window.start, self.monitor.until))
        if until <= start:
            raise InputError(
                f"monitor.until ({self.monitor.until}) must come after the window's start ({self.window.start})."
            )
        try:
            return plan_looks(Span(start, until, zone_of(self.window.timezone)), self.monitor.step, self.readout.alpha)
        except InputError as error:
            raise InputError(f"monitor: {error}") from None

    @cached_property
    def look(self) -> Look | None:
        """The latest that the window has completed. A window with no end reaches to the present."""
        if not (self.looks and self.window):
            return None
        reached = time_ns() // 1000 if self.window.end is None else self._instant(self.window.end)
        completed = [look for look in self.looks if (look.span.end or 0) <= reached]
        if not completed:
            raise InputError(
                f"monitor: the first look is at {self.looks[0].end}, and the window ends before that "
                f"({self.window.end or 'now'}). Run the job then, or give a later --date."
            )
        return completed[-1]

    @property
    def level(self) -> float:
        """The α of this run's intervals."""
        return self.look.alpha if self.look else self.readout.alpha

    def span(self, name: str) -> Span | None:
        """`window` or `pre_window`, settled. A monitored window ends at its look."""
        if name == "window" and self.look:
            return self.look.span
        return self._settled(name)

    @property
    def spans(self) -> list[Span]:
        """The window and the pre-period, as far as they are given."""
        return [span for name in ("window", "pre_window") if (span := self.span(name))]

    def at_look(self, look: Look) -> Analysis:
        assert self.window is not None and look.span.end is not None
        return replace(self, window=replace(self.window, end=EPOCH + timedelta(microseconds=look.span.end)))

    def _instant(self, bound: Bound) -> int:
        assert self.window is not None
        both = Window(self.window.start, bound, self.window.timezone)
        return settle_bounds(both, self.table.time_unit, None)[1] or 0

    def _settled(self, name: str) -> Span | None:
        window = getattr(self, name)
        try:
            return window and settle(window, self.table.time_unit, self.window.timezone if self.window else None)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None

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
            roles="roles" in self.readout.explain,
            beyond_pair="beyond_pair" in self.readout.explain,
            segments=bool(self.segment_names),
            replies_by_user=bool(self.assignments.segments)
            and any(isinstance(metric, Pairs) and metric.both_ways for metric in self.metrics.values()),
        )

    def describe(self) -> dict[str, Any]:
        """The analysis as plain data, for a report that no job file stands behind."""
        sections = {"dyads": self.table, "assignments": self.assignments, "analysis": self.readout}
        described: dict[str, Any] = {name: each.model_dump(exclude_defaults=True) for name, each in sections.items()}
        for name in ("design", "window", "pre_window", "monitor", "strategy"):
            if section := getattr(self, name):
                described[name] = {key: value for key, value in asdict(section).items() if value is not None}
        described["metrics"] = {name: repr(metric) for name, metric in self.metrics.items()}
        return json.loads(json.dumps(described, default=str))

    def _check_columns(self, problems: Problems) -> None:
        table, assignments = self.table, self.assignments
        problems.require(table.source != table.target, f"source and target are both the column {table.source!r}.")
        for name in {table.source, table.target}.intersection(table.segments):
            problems.add(f"segments: {name!r} holds users' ids, which results never show. Use another column.")
        problems.require(
            table.time or not assignments.time,
            "exposure times (assignments.time) need the dyads' time column: set time.",
        )
        problems.require(
            assignments.time or assignments.unexposed != "keep",
            "unexposed: keep needs exposure times: set assignments.time (in Python, exposure).",
        )
        for name in set(assignments.segments) & {assignments.unit, assignments.variant}:
            problems.add(
                f"assignments.segments: {name!r} is the unit or its variant. Use a trait that users had before."
            )

    def choose_readouts(self, chances_vary: bool = False) -> list[Readout]:
        """Those that apply. The first is the primary one."""
        if self.design.kind == "complete" and chances_vary:
            raise InputError(
                "design.kind is complete, but the probability differs within a stratum. "
                "Use kind: bernoulli, or name the column that the probability follows as the stratum."
            )
        readouts = choose_readouts(self.readout.readouts, self.design, chances_vary)
        metrics = self.metrics if isinstance(self.metrics, Mapping) else {}
        ratios = [name for name, metric in metrics.items() if isinstance(metric, Ratio)]
        if ratios and not any(readout.is_ours for readout in readouts):
            raise InputError(
                f"metrics.{ratios[0]} is a ratio, and none of the read-outs applies to ratios. "
                "Add one with the variance guarded, linearized or bound."
            )
        for name, metric in metrics.items():
            if isinstance(metric, Pairs) and not any(readout.applies_to(metric) for readout in readouts):
                raise InputError(f"metrics.{name} counts pairs, which nobody sends or receives. Add a dyadic read-out.")
        check_explain(self.readout.explain, self.design, readouts[0], self.keeps_loops, self.pre_window is not None)
        if "roles" in self.readout.explain and metrics and all(isinstance(m, Pairs | Ratio) for m in metrics.values()):
            raise InputError("explain: roles needs a sum or a count. A count of pairs has no direction.")
        return readouts

    def _check_windows(self) -> None:
        if (self.window or self.pre_window) and not self.table.time:
            raise InputError("a window needs the dyads' time column: set time.")
        # A monitored window that ends too early is explained by its first look, and only a run needs that.
        main, before = self.looks[-1].span if self.looks else self._settled("window"), self._settled("pre_window")
        if before is None or self.pre_window is None:
            return
        if main is None or self.window is None or main.start is None:
            raise InputError("pre_window needs a window with a start, at or after the pre-period's end.")
        if before.end is None or before.end > main.start:
            raise InputError(
                f"pre_window ends at {self.pre_window.end}, after window starts at {self.window.start}. "
                "The windows must not overlap, and the pre-period comes first: treatment must not touch it."
            )
