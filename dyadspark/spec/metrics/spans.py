"""Metrics with `between`, which count only the pairs or users who have had the time. Ours."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from dyadspark.errors import InputError, fault
from dyadspark.spec.metrics.base import Metric
from dyadspark.spec.metrics.ratio import quotient
from dyadspark.spec.metrics.tally import Tally


@dataclass(frozen=True, kw_only=True)
class _AmongMature(Metric):
    """The ratio of two tallies of its own, which are over the same pairs or users."""

    kind = "ratio"

    parts: Mapping[str, Tally]

    def tallies(self, name: str) -> dict[str, Tally]:
        return dict(self.parts)

    def value(self, means: Sequence[float]) -> tuple[float, Sequence[float]]:
        return quotient(means)


def tallies_in_span(metric: Metric, name: str) -> dict[str, Tally]:
    span, own = metric.span, metric.tallies(name)
    return {key: replace(tally, between=span, horizon=span[1]) for key, tally in own.items()} if span else own


def as_summed(metrics: Mapping[str, Metric], per_user: bool) -> dict[str, Metric]:
    """A total of one user's events is divided by the mature users, and a ratio waits for both of its parts."""
    tallies = {key: tally for name, metric in metrics.items() for key, tally in tallies_in_span(metric, name).items()}
    summed = dict(metrics)
    for name, metric in metrics.items():
        read, span, parts = metric.reads(name), metric.span, {}
        horizons = {tallies[part].horizon for part in read}
        if span and metric.is_total and per_user:
            mature = Tally("*", counts_rows=True, takes="mature", horizon=span[1])
            parts = {name: tallies[name], f"{name} (mature users)": mature}
        elif not metric.tallies(name) and (span or len(horizons) > 1):
            horizon = span[1] if span else max(filter(None, horizons))
            for role, part in zip(("numerator", "denominator"), read, strict=True):
                parts[f"{name} ({role})"] = replace(
                    tallies[part], between=span or tallies[part].between, horizon=horizon
                )
        for taken in parts.keys() - {name} & metrics.keys():
            raise InputError(fault(f"metrics.{name}", f" needs the name {taken!r} for a sum of its own. Rename that."))
        if parts:
            summed[name] = _AmongMature(parts=parts, goal=metric.goal, guardrail=metric.guardrail)
    return summed
