"""Refusing an analysis whose parts do not fit together, with all its faults at once."""

from __future__ import annotations

from typing import TYPE_CHECKING

from dyadspark.errors import InputError, Problems, about, check_choice, concerning, fault
from dyadspark.python_names import named, set_to
from dyadspark.spec.metrics import check_metrics
from dyadspark.spec.options import DYADS, FaultCode, table_key, wait_for
from dyadspark.spec.window import settle

if TYPE_CHECKING:
    from dyadspark.spec.analysis import Analysis


def check_analysis(analysis: Analysis) -> None:
    """With several tables, each part is checked as it is made."""
    if not analysis.tables:
        raise InputError("there is no table of events. Give dyads, or tables.")
    problems = Problems()
    problems.require("assignments" not in analysis.tables, "no table of events may be called assignments.")
    with problems.gather():
        if not analysis.operands:
            check_metrics(analysis.metrics)
        _ = analysis.parts
        if len(analysis.tables) == 1:
            _check_times_of_metrics(analysis, problems)
    if len(analysis.tables) == 1:
        _check_columns(analysis, problems)
        with problems.gather():
            analysis.choose_readouts()
        with problems.gather():
            _check_windows(analysis)
        with problems.gather():
            _check_ramp(analysis)
    else:
        with problems.gather():
            _check_units(analysis)
    if analysis.gates.pre_period_imbalance and not analysis.pre_window:
        problems.add(fault("gates.pre_period_imbalance", " needs a pre_window, or it could never fail."))
    if analysis.gates.incomplete_data and not analysis.window:
        problems.add(fault("gates.incomplete_data", " needs a window, or it could never fail."))
    if analysis.gates.spillover and not analysis.pre_window:
        problems.add(fault("gates.spillover", " needs a pre_window, or it could never fail."))
    if isinstance(analysis.accept, str):
        raise InputError(fault("accept", f" is {analysis.accept!r}; give a list, such as [{analysis.accept!r}]."))
    for code in analysis.accept:
        with problems.gather():
            check_choice("accept", code, FaultCode)
    problems.raise_any()


def _check_columns(analysis: Analysis, problems: Problems) -> None:
    table, assignments = analysis.table, analysis.assignments
    exposure, time = named("assignments.time"), named(f"{table_key(analysis.table_name)}.time")
    problems.require(
        table.user or table.source != table.target,
        f"source and target are both the column {table.source!r}. For events that have one user, give user.",
    )
    with problems.gather(), concerning(table_key(analysis.table_name)):
        wait_for(table)
    for name in {table.source, table.target}.intersection(table.segments):
        problems.add(fault("segments", f": {name!r} holds users' ids, which results never show. Use another column."))
    problems.require(
        table.time or not analysis.has_clocks,
        f"exposure times ({exposure}) and since need a time column: set {time}.",
    )
    problems.require(
        assignments.time or assignments.unexposed != "keep",
        about("assignments.unexposed", f"{set_to('unexposed', 'keep')} needs exposure times: set {exposure}."),
    )
    problems.require(
        assignments.time or assignments.conflicts == "drop" or not assignments.variant,
        about("assignments.conflicts", f"{set_to('conflicts', 'first')} needs exposure times: set {exposure}."),
    )
    problems.require(
        not table.keep or (table.event_id and table.time),
        fault(
            f"{table_key(analysis.table_name)}.keep", " picks among an event's copies by time. Set event_id and time."
        ),
    )
    with problems.gather():
        problems.require(
            not analysis.within
            or assignments.time
            or (assignments.since and analysis.window and analysis.window.start is not None),
            fault(
                "assignments.within",
                " counts from a pair's exposure or its since. Give exposure times "
                f"({exposure}), or since and a window with a start.",
            ),
        )
    problems.require(
        assignments.segments or list(assignments.segments_by) == ["source"] or not assignments.variant,
        fault("assignments.segments_by", f" needs columns to go by: set {named('assignments.segments')}."),
    )
    for name in set(assignments.segments) & {assignments.unit, assignments.variant}:
        problems.add(
            fault(
                "assignments.segments", f": {name!r} is the user or their variant. Use a trait that users had before."
            )
        )


def _check_times_of_metrics(analysis: Analysis, problems: Problems) -> None:
    undated = (name for name, table in analysis.members.items() if not table.time)
    time = named(f"{table_key(next(undated, analysis.table_name))}.time")
    for name, tally in analysis.layout.tallies.items():
        if tally.needs_time and not analysis.table.time:
            what = "is in order of time" if tally.step else "counts days"
            problems.add(fault(f"metrics.{name}", f" {what}, which needs a time column: set {time}."))
    window = analysis.window
    is_closed = window and window.start is not None and (window.end is not None or analysis.monitor)
    for name, horizon in ((name, metric.span[1]) for name, metric in analysis.metrics.items() if metric.span):
        problems.require(
            is_closed, fault(f"metrics.{name}", ": between needs a window with a start, and an end or a monitor.")
        )
        problems.require(
            horizon <= (analysis.within or horizon),
            fault(f"metrics.{name}", f": between ends after {named('assignments.within')}. Shorten it, or drop that."),
        )


def _check_ramp(analysis: Analysis) -> None:
    if not analysis.planned_ramp[1:]:
        return
    since, exposure = named("assignments.since"), named("assignments.time")
    if not analysis.has_clocks:
        raise InputError(
            fault("design.traffic", f" goes by date, so each user needs a time: set {since} or {exposure}.")
        )
    weighs_rows = analysis.assignments.since and analysis.may_count_outside
    for name, tally in analysis.layout.tallies.items() if weighs_rows else ():
        if not tally.adds_up:
            raise InputError(
                fault(
                    f"metrics.{name}",
                    " is no sum of rows, so it cannot weigh each row by the traffic of its date. Read it in a job "
                    "whose window starts at the ramp's last step, with that one figure as the traffic.",
                )
            )


def _check_units(analysis: Analysis) -> None:
    """A bound that is a number is in the unit of the dyads. With no dyads, the tables must agree on one."""
    if DYADS in analysis.tables:
        return
    units = {table.time_unit for table in analysis.tables.values()}
    if len({settle(analysis.window, unit, None) for unit in units if analysis.window}) > 1:
        raise InputError("the tables differ in time_unit, so the window's numbers are unclear. Write it in dates.")


def _check_windows(analysis: Analysis) -> None:
    if (analysis.window or analysis.pre_window) and not analysis.table.time:
        key = f"{table_key(analysis.table_name)}.time"
        raise InputError(about(key, f"a window needs a time column: set {named(key)}."))
    # A monitored window that ends too early is explained by its first look, and only a run needs that.
    main = analysis.looks[-1].span if analysis.looks else analysis.settled("window")
    before = analysis.settled("pre_window")
    analysis.cut_into_periods(main)
    if before is None or analysis.pre_window is None:
        return
    if main is None or analysis.window is None or main.start is None:
        raise InputError(fault("pre_window", " needs a window with a start, at or after the pre-period's end."))
    if before.end is None or before.end > main.start:
        raise InputError(
            fault(
                "pre_window",
                f" ends at {analysis.pre_window.end}, after window starts at {analysis.window.start}. "
                "The windows must not overlap, and the pre-period comes first: treatment must not touch it.",
            )
        )
