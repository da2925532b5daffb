"""The keyword arguments that the public functions share, and the Analysis that they describe."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from typing import Any, TypedDict, TypeVar

from pydantic import ValidationError

from dyadspark.errors import Problems, suggest
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.design import Design
from dyadspark.spec.faults import describe_fault
from dyadspark.spec.metrics import Metric
from dyadspark.spec.monitor import Monitor
from dyadspark.spec.options import (
    Assignments,
    Correction,
    EventTable,
    Explanation,
    ReadoutOptions,
    Section,
    SelfLoops,
    TimeUnit,
    Unexposed,
)
from dyadspark.spec.strategy import Strategy
from dyadspark.spec.window import Window

Function = TypeVar("Function", bound=Callable[..., Any])


class Options(TypedDict, total=False):
    """For type checkers. Defaults and checks are in spec/options.py."""

    source: str
    target: str
    unit: str
    variant: str | None
    time: str | None
    time_unit: TimeUnit
    window: Window | None
    pre_window: Window | None
    self_loops: SelfLoops
    target_separator: str | None
    event_id: str | None
    exposure: str | None
    unexposed: Unexposed
    since: str | None
    within: str | timedelta | None
    timeline: str | timedelta | None
    monitor: Monitor | None
    segments: Sequence[str]
    unit_segments: Sequence[str]
    explain: Sequence[Explanation]
    readouts: Sequence[str] | None
    alpha: float
    correction: Correction
    strategy: Strategy


_SECTIONS: dict[str, type[Section]] = {"table": EventTable, "assignments": Assignments, "readout": ReadoutOptions}
_CLASSES = {"design": Design, "window": Window, "pre_window": Window, "monitor": Monitor, "strategy": Strategy}
# The assignments' keys that the dyads have too.
_RENAMED = {("assignments", "time"): "exposure", ("assignments", "segments"): "unit_segments"}


def spelled_out(function: Function) -> Function:
    """Makes `help` and a notebook's completion show each of the Options, with its default, in place of `**options`."""
    defaults: dict[str, Any] = dict.fromkeys(_CLASSES) | {"strategy": Strategy()}
    for section, model in _SECTIONS.items():
        for key, field in model.model_fields.items():
            defaults[_argument(section, key)] = inspect.Parameter.empty if field.is_required() else field.default
    signature = inspect.signature(function)
    shared = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=defaults[name], annotation=kind.__forward_arg__)
        for name, kind in Options.__annotations__.items()
    ]
    function.__signature__ = signature.replace(parameters=[*list(signature.parameters.values())[:-1], *shared])  # type: ignore[attr-defined]
    return function


def build_analysis(design: Design, metrics: Mapping[str, Metric], options: Mapping[str, Any]) -> Analysis:
    for name in options.keys() - Options.__annotations__:
        raise TypeError(f"unexpected keyword argument {name!r}. {suggest(name, Options.__annotations__)}")
    problems, parts = Problems(), {name: value for name, value in options.items() if name in _CLASSES}
    for name, value in (parts | {"design": design}).items():
        fits = isinstance(value, _CLASSES[name]) or (value is None and _CLASSES[name] in (Window, Monitor))
        problems.require(fits, f"{name} is {value!r}; give a dyadspark.{_CLASSES[name].__name__}.")
    for section, model in _SECTIONS.items():
        given = {key: options[name] for key in model.model_fields if (name := _argument(section, key)) in options}
        try:
            parts[section] = model(**given)
        except ValidationError as error:
            for fault in error.errors():
                problems.found += describe_fault([_argument(section, str(key)) for key in fault["loc"][:1]], fault)
    problems.raise_any()
    return Analysis(design=design, metrics=metrics, **parts)


def _argument(section: str, key: str) -> str:
    return _RENAMED.get((section, key), key)
