"""The metrics as they are summed: with their parts written out, their spans, and the users that divide them. Ours."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from itertools import count
from typing import Any

from dyadspark.errors import InputError, fault
from dyadspark.spec.metrics.arithmetic import (
    Operation,
    Tree,
    degree,
    divisions,
    evaluate,
    names_in,
    nodes,
    only_adds,
    substituted,
)
from dyadspark.spec.metrics.base import Metric
from dyadspark.spec.metrics.parts import tallies_behind, with_parts
from dyadspark.spec.metrics.tally import Tally

Interval = tuple[int, int]


@dataclass(frozen=True, kw_only=True)
class Resummed(Metric):
    """Arithmetic on tallies that are all over the same pairs or users. Other metrics may have the same tallies."""

    kind = "ratio"

    own: Mapping[str, Tally]
    tree: Tree
    if_zero: str = ""  # why a denominator may be zero
    is_per_user: bool = False
    doubtful_divisors: Sequence[Tree] = ()

    def tallies(self, name: str) -> dict[str, Tally]:
        return dict(self.own)

    def arithmetic(self, name: str) -> Tree:
        return self.tree

    def reads(self, name: str) -> list[str]:
        """Any number of users comes last."""
        return sorted(names_in(self.tree), key=lambda tally: self.own[tally].takes == "mature")

    def value(self, means: Sequence[float]) -> tuple[float, Sequence[float]]:
        return evaluate(self.tree, self.reads(""), means, self.if_zero)

    @property
    def adds_up(self) -> bool:
        return only_adds(self.tree)

    @property
    def grows_with_users(self) -> bool:
        return degree(self.tree) != 0 and all(tally.takes != "mature" for tally in self.own.values())


def tallies_in_span(metric: Metric, name: str, span: Interval | None = None) -> dict[str, Tally]:
    span, own = span or metric.span, metric.tallies(name)
    own = {key: replace(tally, table=tally.table or metric.table) for key, tally in own.items()}
    return {key: replace(tally, between=span, horizon=span[1]) for key, tally in own.items()} if span else own


@dataclass(frozen=True)
class Summing:
    """`within` is the span of each metric that has none.

    A total of one user's events is divided by the arm's own users wherever their number is not fixed: by the mature
    ones, or by those in its clusters.
    """

    metrics: Mapping[str, Metric]  # with every part that they name
    per_user: bool
    in_clusters: bool
    within: int | None

    def summed(self, name: str) -> Metric:
        metric = self.in_span(name)
        if not metric.parts:
            whole = Resummed(own=tallies_in_span(metric, name), tree=metric.arithmetic(name), **self._aims(name))
            divided = self._divided(name, whole) if metric.is_total else whole
            return metric if divided is whole else divided
        written = _WrittenOut(self, name)
        tree = written.tree(name, None, None)
        horizon = max(tally.horizon or 0 for tally in written.own.values()) or None
        own = {key: replace(tally, horizon=horizon) for key, tally in written.own.items()}
        doubts = any(self.metrics[part].doubts_divisors for part in with_parts(name, self.metrics))
        divisors = [each.right for each in divisions(tree) if doubts and _can_be_negative(each.right, own)]
        return self._divided(name, Resummed(own=own, tree=tree, doubtful_divisors=divisors, **self._aims(name)))

    def steps(self, name: str) -> dict[str, Metric]:
        """Of a funnel: how many begin, and then the share of each step's that reach the next."""
        own = {key: tally for key, tally in tallies_in_span(self.in_span(name), name).items() if tally.step}
        steps: dict[str, Metric] = {}
        for number, (key, tally) in enumerate(own.items(), 1):
            before = tally.step and tally.step.after
            step = Resummed(
                own=dict(list(own.items())[:number]),
                tree=Operation("/", key, before) if before else key,
                if_zero="nobody in a variant has reached the step before",
            )
            steps[key] = self._divided(key, step)
        return steps

    def in_span(self, name: str) -> Metric:
        metric = self.metrics[name]
        if self.within and not (metric.span or metric.parts):
            return replace(metric, between=(timedelta(0), timedelta(microseconds=self.within)))
        return metric

    def _aims(self, name: str) -> dict[str, Any]:
        return {"goal": self.metrics[name].goal, "guardrail": self.metrics[name].guardrail}

    def _divided(self, name: str, metric: Resummed) -> Resummed:
        horizon = next(iter(metric.own.values())).horizon
        if not (self.per_user and (horizon or self.in_clusters) and metric.grows_with_users):
            return metric
        users = self.free(name, f"{name} ({'mature users' if horizon else 'users'})")

        def per_user(tree: Tree) -> Tree:
            return substituted(tree, lambda tally: Operation("/", tally, users))

        return replace(
            metric,
            own={**metric.own, users: Tally("*", counts_rows=True, takes="mature", horizon=horizon)},
            tree=per_user(metric.tree),
            if_zero="a variant has no user who counts yet" if metric.adds_up else "",
            is_per_user=metric.adds_up and not horizon,
            doubtful_divisors=list(map(per_user, metric.doubtful_divisors)),
        )

    def free(self, metric: str, name: str) -> str:
        if name in self.metrics:
            raise InputError(fault(f"metrics.{metric}", f" needs the name {name!r} for a sum of its own. Rename that."))
        return name


@dataclass
class _WrittenOut:
    """A formula in tallies. It shares its parts' tallies, unless it needs them over other pairs, or cut otherwise.

    Where its parts differ in their spans, each waits for the others. Where a cap cuts one tally of a quotient, it
    cuts them all alike, or a capped sum would be divided by all its rows.
    """

    summing: Summing
    name: str
    own: dict[str, Tally] = field(default_factory=dict)
    _names: dict[tuple[str, Interval | None, Operation | None], dict[str, str]] = field(default_factory=dict)

    def tree(self, name: str, span: Interval | None, cut: Operation | None) -> Tree:
        """Of one of its parts, under any span that overrides the part's own, and inside any quotient that is cut."""
        metric = self.summing.metrics[name]
        if metric.parts:
            return self._walk(metric.arithmetic(name), span or metric.span, cut)
        if (name, span, cut) not in self._names:
            self._names[name, span, cut] = self._add(name, span, cut)
        return substituted(metric.arithmetic(name), self._names[name, span, cut].__getitem__)

    def _walk(self, node: Tree, span: Interval | None, cut: Operation | None) -> Tree:
        if not isinstance(node, Operation):
            return self.tree(node, span, cut) if isinstance(node, str) else node
        behind = (tally for part in names_in(node) for tally in tallies_behind(part, self.summing.metrics).values())
        if cut or node.sign != "/" or not names_in(node.right) or all(tally.cap is None for tally in behind):
            return Operation(node.sign, self._walk(node.left, span, cut), self._walk(node.right, span, cut))
        tree = Operation("/", self._walk(node.left, span, node), self._walk(node.right, span, node))
        for key in names_in(tree):
            self.own[key] = replace(self.own[key], cut_with=tuple(own for own in names_in(tree) if own != key))
        return tree

    def _add(self, part: str, span: Interval | None, cut: Operation | None) -> dict[str, str]:
        """Gives what each of the part's tallies is called here."""
        tallies, whole = tallies_in_span(self.summing.in_span(part), part, span), self.summing.metrics[self.name]
        names, roles = {key: key for key in tallies}, dict(zip(whole.parts, whole.roles, strict=True))
        for key in tallies if cut or self._waits else ():
            titles = (f"{self.name} ({roles.get(key, key)}{f', {k}' if k > 1 else ''})" for k in count(1))
            names[key] = self.summing.free(self.name, next(title for title in titles if title not in self.own))
        for key, tally in tallies.items():
            step = tally.step and replace(tally.step, after=tally.step.after and names[tally.step.after])
            self.own[names[key]] = replace(tally, step=step)
        return names

    @property
    def _waits(self) -> bool:
        behind = [self.summing.metrics[name] for name in with_parts(self.name, self.summing.metrics)]
        ends = {metric.span and metric.span[1] for metric in behind if not metric.parts}
        return len(ends) > 1 or any(metric.span for metric in behind if metric.parts)


def _can_be_negative(tree: Tree, tallies: Mapping[str, Tally]) -> bool:
    def is_signed(node: Tree) -> bool:
        if isinstance(node, str):
            return not (tallies[node].counts_rows or tallies[node].takes == "values")
        return node.sign == "-" if isinstance(node, Operation) else node < 0

    return bool(names_in(tree)) and any(map(is_signed, nodes(tree)))
