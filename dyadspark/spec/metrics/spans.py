"""The metrics as they are summed: with their spans, their caps, and the users that they are divided by. Ours."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta

from dyadspark.errors import InputError, Undefined, fault
from dyadspark.spec.metrics.base import Metric
from dyadspark.spec.metrics.ratio import quotient
from dyadspark.spec.metrics.tally import Tally


@dataclass(frozen=True, kw_only=True)
class Resummed(Metric):
    """A metric on tallies of its own, which are all over the same pairs or users."""

    kind = "ratio"

    own: Mapping[str, Tally]
    read: Callable[[Sequence[float]], tuple[float, Sequence[float]]] = field(compare=False)
    is_per_user: bool = False

    def tallies(self, name: str) -> dict[str, Tally]:
        return dict(self.own)

    def value(self, means: Sequence[float]) -> tuple[float, Sequence[float]]:
        return self.read(means)


def _per_mature_user(means: Sequence[float]) -> tuple[float, Sequence[float]]:
    if not means[1]:
        raise Undefined("a variant has no user who counts yet")
    return quotient(means)


def tallies_in_span(metric: Metric, name: str) -> dict[str, Tally]:
    span, own = metric.span, metric.tallies(name)
    return {key: replace(tally, between=span, horizon=span[1]) for key, tally in own.items()} if span else own


def as_summed(
    metrics: Mapping[str, Metric], per_user: bool, in_clusters: bool, within: int | None
) -> dict[str, Metric]:
    """`within` is the span of each metric that has none.

    A total of one user's events is divided by the arm's own users wherever their number is not fixed: by the mature
    ones, or by those in its clusters. A metric whose parts differ in their span, or have a cap, sums them anew.
    """
    summed = dict(metrics)
    for name, metric in metrics.items():
        if within and not metric.span and metric.tallies(name):
            summed[name] = replace(metric, between=(timedelta(0), timedelta(microseconds=within)))
    tallies = {key: tally for name, metric in summed.items() for key, tally in tallies_in_span(metric, name).items()}
    for name, metric in summed.items():
        span, parts = metric.span, {}
        if metric.is_total and per_user and (span or in_clusters):
            users = Tally("*", counts_rows=True, takes="mature", horizon=span and span[1])
            parts = {name: tallies[name], f"{name} ({'mature users' if span else 'users'})": users}
        elif metric.parts:
            own = {f"{name} ({role})": tallies[part] for role, part in zip(metric.roles, metric.parts, strict=True)}
            ends = {own_span and own_span[1] for own_span in (metrics[part].span for part in metric.parts)}
            if span or len(ends) > 1 or any(tally.cap is not None for tally in own.values()):
                parts = _over_the_same_pairs(span, own)
        for taken in parts.keys() - {name} & metrics.keys():
            raise InputError(fault(f"metrics.{name}", f" needs the name {taken!r} for a sum of its own. Rename that."))
        if parts:
            read, is_per_user = metric.value if metric.parts else _per_mature_user, metric.is_total and not span
            summed[name] = Resummed(
                own=parts, read=read, is_per_user=is_per_user, goal=metric.goal, guardrail=metric.guardrail
            )
    return summed


def _over_the_same_pairs(span: tuple[int, int] | None, parts: Mapping[str, Tally]) -> dict[str, Tally]:
    """Each part waits for the others, and is cut where their caps cut."""
    horizon = span[1] if span else max(tally.horizon or 0 for tally in parts.values()) or None
    return {
        own: replace(
            tally, between=span or tally.between, horizon=horizon, cut_with=tuple(n for n in parts if n != own)
        )
        for own, tally in parts.items()
    }
