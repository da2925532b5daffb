"""The kinds of metric, one to a file. docs/contributing.md tells how to add one."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from dyadspark.errors import InputError, Problems, concerning, fault
from dyadspark.spec.metrics.base import Metric
from dyadspark.spec.metrics.count import Count
from dyadspark.spec.metrics.days import Days
from dyadspark.spec.metrics.formula import Formula
from dyadspark.spec.metrics.funnel import Funnel
from dyadspark.spec.metrics.mean import Mean
from dyadspark.spec.metrics.pairs import Pairs
from dyadspark.spec.metrics.parts import check_parts
from dyadspark.spec.metrics.percentile import Percentile
from dyadspark.spec.metrics.ratio import Ratio
from dyadspark.spec.metrics.sum import Sum
from dyadspark.spec.metrics.users import Users

MAX_METRICS = 1_000
KINDS: dict[str, type[Metric]] = {
    each.kind: each for each in (Count, Sum, Mean, Pairs, Users, Days, Ratio, Formula, Funnel, Percentile)
}


def kind_with(keys: Mapping[str, Any]) -> type[Metric] | None:
    """The kind that a metric's keys pick."""
    return next((KINDS[key] for key in keys if key in KINDS), None)


def refuse_too_many(metrics: object) -> None:
    if isinstance(metrics, Mapping) and len(metrics) > MAX_METRICS:
        raise InputError(f"there are {len(metrics):,} metrics, and the limit is {MAX_METRICS:,}. Split the job.")


def check_metrics(metrics: Mapping[str, Metric]) -> None:
    if not isinstance(metrics, Mapping) or not metrics:
        raise InputError("metrics must map at least one name to a count, a sum or a ratio.")
    refuse_too_many(metrics)
    problems, classes = Problems(), ", ".join(each.__name__ for each in KINDS.values())
    for name, metric in metrics.items():
        problems.require(isinstance(name, str), f"the metric name {name!r} is not text.")
        if not isinstance(metric, Metric):
            problems.add(fault(f"metrics.{name}", f" is {metric!r}; use one of {classes}, as in Sum(column)."))
            continue
        with problems.gather(), concerning(f"metrics.{name}"):
            for taken in metric.tallies(name).keys() - {name} & metrics.keys():
                raise InputError(f"it needs the name {taken!r} for a sum of its own. Rename that metric.")
    problems.raise_any()
    check_parts(metrics)
