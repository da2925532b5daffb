"""Result rows: effects, intervals and p-values for every metric, treatment and read-out."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import product
from statistics import NormalDist

import numpy as np

from dyadspark.errors import TOO_LARGE, Undefined
from dyadspark.inference.contrast import Contrast, dyadic_contrast, two_sided, unit_contrast
from dyadspark.inference.estimators import Fit, fit
from dyadspark.inference.multiplicity import adjust_pvalues
from dyadspark.inference.percentiles import percentile_contrast
from dyadspark.inference.readouts.beyond_pair import difference
from dyadspark.inference.readouts.cluster_sizes import size_contrast
from dyadspark.inference.readouts.roles import role_contrast
from dyadspark.inference.relative import fieller
from dyadspark.moments.counts import NodeCounts
from dyadspark.moments.rollout import RolloutSums
from dyadspark.moments.sums import Moments
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.comparison import Comparison, against_control, between_treatments
from dyadspark.spec.diagnostics import GuardrailTest, Maturity
from dyadspark.spec.explain import ROLES
from dyadspark.spec.readouts import Readout, lead_readout
from dyadspark.spec.request import Request
from dyadspark.spec.results import COLUMNS, Row

# Beside its mean, a standard error this small is what rounding leaves of a constant.
CONSTANT_BELOW = 1e-15
CLUSTER_SIZE = "users in a cluster"
UNBOUNDED = "the control mean is too uncertain to bound the relative effect, so see the absolute interval"


def critical_value(alpha: float) -> float:
    return -NormalDist().inv_cdf(alpha / 2)


def why_immature(users: Maturity | None) -> str | None:
    if users is None or users["mature"]:
        return None
    waiting = users["not_yet_mature"]
    return f"all {waiting:,} users are not yet mature, and the first will be on {users['first_mature_at']}"


def corrected(rows: Sequence[Row], analysis: Analysis, variants: Sequence[str]) -> list[Row]:
    """The rows of all tables, in the order of the metrics, with one correction over the primary ones."""
    order = {name: index for index, name in enumerate(analysis.metrics)}
    rows = sorted(
        rows,
        key=lambda row: (
            order.get(row["metric"], len(order)),
            *map(variants.index, (row["control"], row["treatment"])),
        ),
    )
    if analysis.readout.correction != "none":
        family = [row for row in rows if row["primary"] and row["pvalue"] is not None]
        adjusted = adjust_pvalues([row["pvalue"] for row in family], analysis.readout.correction)
        for row, pvalue in zip(family, adjusted, strict=True):
            row["pvalue_adjusted"] = pvalue
    return rows


@dataclass(frozen=True)
class Inference:
    analysis: Analysis
    readouts: Sequence[Readout]
    variants: Sequence[str]
    alpha: float | None = None  # of the intervals, where that is not the analysis' own level
    member_share: float | None = None  # of all users, where one user's events are read in a segment by user
    maturity: Mapping[str, Maturity] = field(default_factory=dict)

    @classmethod
    def of(cls, analysis: Analysis, variants: Sequence[str], chances_vary: bool = False) -> Inference:
        """`chances_vary` tells whether the data gives the nodes of one stratum different chances."""
        return cls(analysis, analysis.choose_readouts(chances_vary), variants)

    @property
    def request(self) -> Request:
        return self.analysis.request(self.readouts)

    def for_periods(self) -> Inference:
        """For the timeline: the primary read-outs alone, at the plain α."""
        analysis = self.analysis.for_planning()  # its layout has none of the columns that serve only a check
        primary = [readout for readout in self.readouts if readout in map(self.primary, analysis.metrics)]
        return replace(self, analysis=analysis, readouts=primary, alpha=analysis.readout.alpha)

    @cached_property
    def for_rollout(self) -> Inference:
        lead = lead_readout(self.readouts, self.analysis.design)
        return replace(self, analysis=self.analysis.for_rollout(), readouts=[lead])

    @property
    def for_checks(self) -> Readout:
        """The first read-out, or the nearest that has sums for any column: degree variances and comparators do not."""
        first = self.readouts[0]
        return first if first.is_ours else Readout("hajek" if first.is_comparator else first.estimator, "plugin")

    @property
    def rollout_request(self) -> Request:
        request = self.for_rollout.request
        return replace(request, planned=not request.lead_is_counted, triads=False, self_loops=True)

    def rollout_rows(self, sums: RolloutSums) -> list[Row]:
        if not sums.rows.any():  # as where all rows are inside clusters
            return []
        marks = {"part": "rollout", "level": "user", "primary": False}
        rows = self.for_rollout.rows(sums.with_twins())
        return [row | marks for row in rows if row["metric"] in self.analysis.rollout_metrics]

    def blank_rows(self, why: str) -> list[Row]:
        def undefined() -> Contrast:
            raise Undefined(why)

        both = product(self.analysis.metrics, self.comparisons)
        return [self._row(name, each, self.primary(name), undefined) | {"primary": True} for name, each in both]

    def cluster_size_rows(self, counts: NodeCounts) -> list[Row]:
        """For clusters that users join over time."""
        readout = Readout("hajek", "linearized")
        return [
            self._row(CLUSTER_SIZE, each, readout, partial(size_contrast, counts, each), "cluster_size")
            | {"level": "user"}
            for each in self.comparisons
        ]

    @property
    def comparisons(self) -> list[Comparison]:
        return against_control(len(self.variants))

    def primary(self, metric: str) -> Readout:
        return next(readout for readout in self.readouts if readout.applies_to(self.analysis.layout.metrics[metric]))

    def all_rows(
        self,
        segments: Mapping[str | None, Moments],
        periods: Sequence[Moments] = (),
        members: Mapping[str, int] | None = None,
    ) -> list[Row]:
        """`members` has the number of users in each segment by user."""
        rows: list[Row] = []
        # How many users are not yet mature is said once, with the whole.
        rest = replace(self, maturity={name: users for name, users in self.maturity.items() if not users["mature"]})
        for name, moments in segments.items():
            users = (members or {}).get(name or "") if self.analysis.layout.has_members else None
            inference = rest._per_member(users / moments.units) if users else rest if name else self
            rows += [row | {"segment": name} for row in inference.rows(moments)]
        rows += rest._period_rows(periods) if periods else []
        rows += rest._rows_between_treatments(segments[None]) if self.analysis.readout.compare == "all" else []
        return rows

    def _rows_between_treatments(self, moments: Moments) -> Iterator[Row]:
        fits: dict[tuple[str, int], Fit] = {}
        for name, comparison in product(self.analysis.metrics, between_treatments(len(self.variants))):
            contrast = partial(self._contrast, moments, name, self.primary(name), comparison, fits)
            yield self._row(name, comparison, self.primary(name), contrast)

    def _per_member(self, share: float) -> Inference:
        """That is a ratio, for which only our variances have a formula."""
        readouts = [
            each if each.is_ours else Readout("hajek" if each.is_comparator else each.estimator, "linearized")
            for each in self.readouts
        ]
        return replace(self, readouts=readouts, member_share=share)

    def _period_rows(self, periods: Sequence[Moments]) -> Iterator[Row]:
        inference, window = self.for_periods(), self.analysis.spans[0]
        for number, (moments, start) in enumerate(zip(periods, self.analysis.periods, strict=False), 1):
            marks = {"primary": False, "period": number, "period_start": window.text(start)}
            marks |= {"look_alpha": inference.alpha} if self.analysis.look else {}
            yield from (row | marks for row in inference.rows(moments) if row["primary"])

    def guardrail_tests(self, moments: Moments) -> Iterator[GuardrailTest]:
        """How far each guardrail's metric is beyond its margin. That can be told even with a control mean of zero."""
        for (name, metric), comparison in product(self.analysis.metrics.items(), self.comparisons):
            with suppress(Undefined), np.errstate(over="ignore", invalid="ignore"):
                if metric.margin:
                    contrast = self._contrast(moments, name, self.primary(name), comparison, {})
                    excess, variance = contrast.beyond(metric.margin)
                    if (CONSTANT_BELOW * contrast.control_mean) ** 2 < variance < math.inf:
                        pvalue = two_sided(excess, math.sqrt(variance))
                        yield {
                            "metric": name,
                            "treatment": self.variants[comparison.treatment],
                            "excess": excess,
                            "se": math.sqrt(variance),
                            "pvalue": pvalue,
                        }

    def rows(self, moments: Moments) -> list[Row]:
        rows = []
        fits: dict[tuple[str, int], Fit] = {}
        for name, metric in self.analysis.layout.metrics.items():
            readouts = [readout for readout in self.readouts if readout.applies_to(metric)]
            readouts = readouts[:1] if self.analysis.table.user or metric.share_below else readouts
            for comparison, readout in product(self.comparisons, readouts):
                whole = partial(self._contrast, moments, name, readout, comparison, fits)
                rows.append(self._row(name, comparison, readout, whole) | {"primary": readout is readouts[0]})
                if readout is readouts[0] and metric.is_total:
                    rows += self._parts(moments, name, comparison, readout, whole)
        return rows

    def _parts(
        self, moments: Moments, metric: str, comparison: Comparison, primary: Readout, whole: Callable[[], Contrast]
    ) -> Iterator[Row]:
        layout = self.analysis.layout
        if moments.roles and self.analysis.metrics[metric].has_direction:
            guarded = primary.variance != "linearized"
            readout = Readout(primary.estimator, "guarded" if guarded else "linearized")

            def role(part: str) -> Contrast:
                return role_contrast(moments, layout, metric, comparison, part, whole(), guarded)

            yield from (self._row(metric, comparison, readout, partial(role, part), part) for part in ROLES)
        is_asked = "beyond_pair" in self.analysis.readout.explain and metric in self.analysis.tested_beyond
        if (beyond := moments.beyond) and is_asked:

            def size() -> Contrast:
                return Contrast.of_part(
                    whole(), *difference(beyond.size, layout.outcomes(metric)[0], comparison, len(self.variants))
                )

            row = self._row(metric, comparison, Readout(primary.estimator, "randomization"), size, "beyond_pair")
            yield row | {"launch_effect": None, "launch_effect_se": None}  # it grows with traffic in another way

    def _row(
        self,
        metric: str,
        comparison: Comparison,
        readout: Readout,
        contrast: Callable[[], Contrast],
        part: str | None = None,
    ) -> Row:
        row = dict.fromkeys(COLUMNS) | {
            "metric": metric,
            "control": self.variants[comparison.control],
            "treatment": self.variants[comparison.treatment],
            "estimator": readout.estimator,
            "variance": readout.variance,
            "part": part,
            "level": "user" if self.analysis.table.user else "pair",
            "primary": False,
            "cuped": False,
            **(look.columns if (look := self.analysis.look) else {}),
        }
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                found = contrast()
            figures = self._figures(found, metric, readout)
            return row | figures | ({} if found.part_effect is None else {"treatment_mean": None})
        except Undefined as reason:
            return row | {"note": "; ".join([str(reason), *self._waiting(metric)])}

    def _contrast(
        self,
        moments: Moments,
        metric: str,
        readout: Readout,
        comparison: Comparison,
        fits: dict[tuple[str, int], Fit],
    ) -> Contrast:
        layout = self.analysis.layout
        if why := why_immature(self.maturity.get(metric)):
            raise Undefined(why)
        if readout.is_comparator:
            return unit_contrast(moments, layout.outcomes(metric)[0], readout.estimator, comparison)
        if sums := moments.percentiles.get(metric):
            arms = self.fitted(replace(sums.marks, control_widening=moments.control_widening), readout, comparison, {})
            return percentile_contrast(sums, comparison, arms, readout.variance, self.z)
        arms = self.fitted(moments, readout, comparison, fits)
        return dyadic_contrast(moments, layout, metric, readout, arms, self.member_share)

    def fitted(
        self, moments: Moments, readout: Readout, comparison: Comparison, fits: dict[tuple[str, int], Fit]
    ) -> list[Fit]:
        """`fits` remembers them for the next metric."""
        for arm in comparison:
            if (readout.estimator, arm) not in fits:
                try:
                    fits[readout.estimator, arm] = fit(moments, arm, readout.estimator, self.analysis.design)
                except Undefined as reason:
                    raise Undefined(f"the variant {self.variants[arm]!r} {reason}") from None
        return [fits[readout.estimator, arm] for arm in comparison]

    @property
    def z(self) -> float:
        return critical_value(self.alpha or self.analysis.level)

    def _figures(self, contrast: Contrast, metric: str, readout: Readout) -> Row:
        base, effect = abs(contrast.control_mean), contrast.effect
        if not math.isfinite(effect + contrast.variance):
            raise Undefined(TOO_LARGE)
        z, notes = self.z, list(contrast.notes)
        se = math.sqrt(contrast.variance)
        row: Row = {
            "control_mean": contrast.control_mean,
            "treatment_mean": contrast.treatment_mean,
            "effect": effect,
            "delta": contrast.delta,
            "cuped": contrast.cuped,
            "variance_reduction": contrast.variance_reduction,
        }
        has_spread = se > CONSTANT_BELOW * base
        if has_spread:
            row |= _interval("effect", effect, se, z)
            row["pvalue"] = two_sided(effect, se)
            row["sample_size_multiplier"] = (z * se / effect) ** 2 if abs(effect) > 1e-150 * se else None
        else:
            notes.append(contrast.why_no_interval)
        if base:
            row["rel_effect"] = effect / base
            if has_spread and contrast.relative_variance > 0:
                row |= _interval("rel_effect", effect / base, math.sqrt(contrast.relative_variance) / base, z)
                if contrast.terms:
                    row["rel_effect_ci_lower"], row["rel_effect_ci_upper"] = ends = _inverted(contrast, z)
                    notes += [UNBOUNDED] if None in ends else []
            elif has_spread:
                notes.append("the relative effect's variance is zero, so it has no interval")
        else:
            notes.append("the control mean is zero, so there is no relative effect")
        traffic = None if self.analysis.table.user else self.analysis.design.traffic
        summed = self.analysis.layout.metrics.get(metric)
        if traffic and not readout.is_comparator and summed and summed.is_total:
            scale = self.analysis.launch_scale
            row |= {"launch_effect": effect * scale, "launch_effect_se": se * scale if has_spread else None}
        return row | {"note": "; ".join([*notes, *self._waiting(metric)]) or None}

    def _waiting(self, metric: str) -> Iterator[str]:
        if (users := self.maturity.get(metric)) and users["mature"] and (waiting := users["not_yet_mature"]):
            yield f"{waiting:,} of {waiting + users['mature']:,} users are not yet mature, and do not count"


def _inverted(contrast: Contrast, z: float) -> tuple[float, float] | tuple[None, None]:
    """Fieller's interval, widened to hold the null variance's."""
    assert contrast.terms is not None
    control, effect = contrast.control_mean, contrast.effect
    if (ends := fieller(control, effect, *contrast.terms, z)) is None:
        return None, None
    margin = z * math.sqrt(contrast.null_variance)
    return min(ends[0], (effect - margin) / abs(control)), max(ends[1], (effect + margin) / abs(control))


def _interval(name: str, estimate: float, se: float, z: float) -> Row:
    return {f"{name}_se": se, f"{name}_ci_lower": estimate - z * se, f"{name}_ci_upper": estimate + z * se}
