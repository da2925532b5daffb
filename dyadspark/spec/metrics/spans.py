"""The metrics as they are summed: with their spans, their caps, and the users that they are divided by. Ours."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta

from dyadspark.errors import InputError, Undefined, fault
from dyadspark.spec.metrics.base import Metric
from dyadspark.spec.metrics.ratio import quotient
from dyadspark.spec.metrics.tally import Tally


@dataclass(frozen=True, kw_only=True)
class Quotient(Metric):
    """The ratio of two tallies of its own, which are over the same pairs or users."""

    kind = "ratio"

    parts: Mapping[str, Tally]
    is_per_user: bool = False  # the second is all users, so it stands for a total

    def tallies(self, name: str) -> dict[str, Tally]:
        return dict(self.parts)

    def value(self, means: Sequence[float]) -> tuple[float, Sequence[float]]:
        if not means[1] and [*self.parts.values()][1].takes == "mature":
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
    ones, or by those in its clusters. A ratio whose parts differ in their span, or have a cap, sums them anew.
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
        elif not metric.tallies(name):
            own = [tallies[part] for part in metric.reads(name)]
            ends = {own_span and own_span[1] for own_span in (metrics[part].span for part in metric.reads(name))}
            if span or len(ends) > 1 or any(tally.cap is not None for tally in own):
                parts = _over_the_same_pairs(name, span, own)
        for taken in parts.keys() - {name} & metrics.keys():
            raise InputError(fault(f"metrics.{name}", f" needs the name {taken!r} for a sum of its own. Rename that."))
        if parts:
            is_per_user = metric.is_total and not span
            summed[name] = Quotient(parts=parts, is_per_user=is_per_user, goal=metric.goal, guardrail=metric.guardrail)
    return summed


def _over_the_same_pairs(name: str, span: tuple[int, int] | None, parts: Sequence[Tally]) -> dict[str, Tally]:
    """Each part waits for the other, and is cut where the other's cap cuts."""
    horizon = span[1] if span else max(tally.horizon or 0 for tally in parts) or None
    names = [f"{name} (numerator)", f"{name} (denominator)"]
    return {
        own: replace(tally, between=span or tally.between, horizon=horizon, cut_with=other)
        for own, other, tally in zip(names, names[::-1], parts, strict=True)
    }
