"""The keyword arguments that the public functions share, and the Analysis that they describe."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import timedelta
from typing import Any, TypedDict, TypeVar

from pydantic import ValidationError
from typing_extensions import Unpack

from dyadspark.errors import InputError, Problems, suggest
from dyadspark.python_names import argument
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.design import Design
from dyadspark.spec.faults import describe_fault
from dyadspark.spec.metrics.base import Metric
from dyadspark.spec.monitor import Monitor
from dyadspark.spec.options import (
    DYADS,
    Assignments,
    Compare,
    Conflicts,
    Correction,
    EventTable,
    Explanation,
    FaultCode,
    Keep,
    ReadoutOptions,
    Rollout,
    Section,
    SegmentEnd,
    SelfLoops,
    TimeUnit,
    Unexposed,
)
from dyadspark.spec.strategy import Strategy
from dyadspark.spec.window import Window

Function = TypeVar("Function", bound=Callable[..., Any])


class TableOptions(TypedDict, total=False):
    """For type checkers. Defaults and checks are in spec/options.py."""

    source: str
    target: str
    user: str | None
    time: str | None
    time_unit: TimeUnit
    late: str | timedelta | None
    self_loops: SelfLoops
    target_separator: str | None
    event_id: str | None
    keep: Keep | None
    segments: Sequence[str]


class Options(TableOptions, total=False):
    unit: str
    variant: str | None
    tables: Mapping[str, Table] | None
    window: Window | None
    pre_window: Window | None
    exposure: str | None
    unexposed: Unexposed
    conflicts: Conflicts
    since: str | None
    within: str | timedelta | None
    timeline: str | timedelta | None
    monitor: Monitor | None
    unit_segments: Sequence[str]
    segments_by: Sequence[SegmentEnd]
    explain: Sequence[Explanation]
    rollout: Rollout
    compare: Compare
    readouts: Sequence[str] | None
    alpha: float
    correction: Correction
    accept: Sequence[FaultCode]
    strategy: Strategy


_SECTIONS: dict[str, type[Section]] = {DYADS: EventTable, "assignments": Assignments, "analysis": ReadoutOptions}
_CLASSES = {"design": Design, "window": Window, "pre_window": Window, "monitor": Monitor, "strategy": Strategy}


def _argument(section: str, key: str) -> str:
    return argument(f"{section}.{key}")


def spelled_out(function: Function) -> Function:
    """Makes `help` and a notebook's completion show each of the Options, with its default, in place of `**options`."""
    defaults: dict[str, Any] = dict.fromkeys([*_CLASSES, "tables"]) | {"strategy": Strategy(), "accept": ()}
    for section, model in _SECTIONS.items():
        for key, field in model.model_fields.items():
            defaults[_argument(section, key)] = None if field.is_required() else field.default
    defaults["unit"] = inspect.Parameter.empty
    signature = inspect.signature(function)
    options = TableOptions if function.__name__ == "__init__" else Options
    shared = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=defaults[name], annotation=kind.__forward_arg__)
        for name, kind in options.__annotations__.items()
    ]
    function.__signature__ = signature.replace(parameters=[*list(signature.parameters.values())[:-1], *shared])  # type: ignore[attr-defined]
    return function


class Table:
    """A frame of events beside the dyads, which a metric reads with `table=`.

    Give `source` and `target` where its rows are between two users, or `user` where each has one. The other
    arguments are as `analyze` has them for the dyads.
    """

    @spelled_out
    def __init__(self, frame: Any, **options: Unpack[TableOptions]) -> None:
        _refuse_unknown(options, TableOptions.__annotations__)
        self._frame, self._keys = frame, _section(DYADS, options)


def frames_of(dyads: Any, assignments: Any, analysis: Analysis, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those that the analysis reads, by name."""
    frames = {DYADS: dyads} | {name: table._frame for name, table in (options.get("tables") or {}).items()}
    return {name: frames[name] for name in analysis.readers} | {"assignments": assignments}


def build_analysis(
    design: Design, metrics: Mapping[str, Metric], options: Mapping[str, Any], dyads: Any = True
) -> Analysis:
    _refuse_unknown(options, Options.__annotations__)
    has_dyads = dyads is not None
    problems, parts = Problems(), {name: value for name, value in options.items() if name in _CLASSES}
    for name, value in (parts | {"design": design}).items():
        fits = isinstance(value, _CLASSES[name]) or (value is None and _CLASSES[name] in (Window, Monitor))
        problems.require(fits, f"{name} is {value!r}; give a dyadspark.{_CLASSES[name].__name__}.")
    others = options.get("tables") or {}
    if not (
        isinstance(others, Mapping) and all(isinstance(k, str) and isinstance(v, Table) for k, v in others.items())
    ):
        raise InputError('tables must map names to tables, as in {"texts": dyadspark.Table(frame, user="sender")}.')
    problems.require(not (has_dyads and DYADS in others), "tables has one called dyads. Give it another name.")
    for name in () if has_dyads else options.keys() & TableOptions.__annotations__:
        problems.add(f"{name} is about the dyads, which are None. Give it to each Table.")
    for section in list(_SECTIONS)[0 if has_dyads else 1 :]:
        with problems.gather():
            parts[section] = _section(section, options)
    problems.raise_any()
    tables = ({DYADS: parts.pop(DYADS)} if has_dyads else {}) | {name: each._keys for name, each in others.items()}
    parts["sources"] = {DYADS: id(dyads)} | {name: id(each._frame) for name, each in others.items()}
    parts["accept"] = options.get("accept", ())
    return Analysis(design=design, metrics=metrics, tables=tables, readout=parts.pop("analysis"), **parts)


def _section(section: str, options: Mapping[str, Any]) -> Any:
    model = _SECTIONS[section]
    try:
        return model(
            **{key: options[name] for key in model.model_fields if (name := _argument(section, key)) in options}
        )
    except ValidationError as error:
        faults = [
            ([_argument(section, str(key)) for key in fault["loc"][:1]] or ["user"], fault) for fault in error.errors()
        ]
        raise InputError(*(text for each in faults for text in describe_fault(*each))) from None


def _refuse_unknown(options: Mapping[str, Any], known: Collection[str]) -> None:
    for name in options.keys() - known:
        raise TypeError(f"unexpected keyword argument {name!r}. {suggest(name, known)}")
