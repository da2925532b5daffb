"""The metrics that others are worked out from."""

from __future__ import annotations

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter

from dyadspark.errors import InputError, Problems, fault, suggest
from dyadspark.spec.metrics.arithmetic import MOST_TERMS, Tree, nodes, substituted
from dyadspark.spec.metrics.base import Metric
from dyadspark.spec.metrics.tally import Tally

# The sums of products that a formula needs grow with the square of this.
MOST_TALLIES = 24


def check_parts(metrics: Mapping[str, Metric]) -> None:
    problems, terms = Problems(), dict[str, int]()
    for name, metric in metrics.items():
        for part in metric.parts:
            if part not in metrics:
                why = f": the {metric.kind} names no metric {part!r}. {suggest(part, metrics)}"
                problems.add(fault(f"metrics.{name}", why))
            elif metrics[part].share_below:
                why = f": {part!r} is a percentile, which is no mean, so it cannot be a part. Read it by itself."
                problems.add(fault(f"metrics.{name}", why))
    problems.raise_any()
    try:
        order = list(TopologicalSorter({name: metric.parts for name, metric in metrics.items()}).static_order())
    except CycleError as error:
        circle = error.args[1][::-1]
        why = f" is worked out from itself: {' names '.join(circle)}. Write one of them from sums and counts."
        raise InputError(fault(f"metrics.{circle[0]}", why)) from None
    for name in order:
        named = (node for node in nodes(metrics[name].arithmetic(name)) if isinstance(node, str))
        terms[name] = sum(1 + terms.get(each, 0) for each in named)
        if terms[name] > MOST_TERMS or len(tallies_behind(name, metrics)) > MOST_TALLIES:
            why = (
                f" is too large with its parts written out: the limits are {MOST_TALLIES} sums and {MOST_TERMS} terms."
            )
            raise InputError(fault(f"metrics.{name}", f"{why} Add up some columns in one sum."))


def with_parts(name: str, metrics: Mapping[str, Metric]) -> list[str]:
    """The metric, its parts, and theirs."""
    return list(dict.fromkeys([name, *(own for part in metrics[name].parts for own in with_parts(part, metrics))]))


def tallies_behind(name: str, metrics: Mapping[str, Metric]) -> dict[str, Tally]:
    return {key: tally for own in with_parts(name, metrics) for key, tally in metrics[own].tallies(own).items()}


def in_tallies(name: str, metrics: Mapping[str, Metric]) -> Tree:
    """Its arithmetic, with each part written out."""
    tree = metrics[name].arithmetic(name)
    return substituted(tree, lambda part: in_tallies(part, metrics)) if metrics[name].parts else tree
