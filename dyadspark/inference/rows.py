"""Result rows: effects, intervals and p-values for every metric, treatment and read-out."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from statistics import NormalDist

import numpy as np

from dyadspark.errors import TOO_LARGE, Undefined
from dyadspark.inference.contrast import Contrast, dyadic_contrast, two_sided, unit_contrast
from dyadspark.inference.estimators import Fit, fit
from dyadspark.inference.multiplicity import adjust_pvalues
from dyadspark.inference.percentiles import percentile_contrast
from dyadspark.inference.relative import fieller
from dyadspark.moments.sums import Moments
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.comparison import Comparison, against_control
from dyadspark.spec.diagnostics import GuardrailTest, Maturity
from dyadspark.spec.explain import ROLES
from dyadspark.spec.readouts import AUDIENCE, Readout
from dyadspark.spec.request import Request
from dyadspark.spec.results import COLUMNS, Row

# Beside its mean, a standard error this small is what rounding leaves of a constant.
CONSTANT_BELOW = 1e-15
EXPLANATIONS = (*ROLES, "beyond_pair")
UNBOUNDED = "the control mean is too uncertain to bound the relative effect, so see the absolute interval"
Fits = dict[tuple[str, int], Fit]  # by estimator and arm


def critical_value(alpha: float) -> float:
    return -NormalDist().inv_cdf(alpha / 2)


def why_immature(users: Maturity | None) -> str | None:
    if users is None or users["mature"]:
        return None
    waiting = users["not_yet_mature"]
    return f"all {waiting:,} users are not yet mature, and the first will be on {users['first_mature_at']}"


def corrected(rows: Sequence[Row], analysis: Analysis, variants: Sequence[str]) -> list[Row]:
    """The rows of all tables, with one correction over the primary ones.

    They go by metric and comparison, and an effect's parts follow its primary row.
    """
    order = {name: index for index, name in enumerate(analysis.metrics)}
    rows = sorted(
        rows,
        key=lambda row: (
            order.get(row["metric"], len(order)),
            *map(variants.index, (row["control"], row["treatment"])),
            not (row["part"] in EXPLANATIONS or (row["primary"] and not row["segment"])),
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
    segment_units: Mapping[str, int] = field(default_factory=dict)  # the users in each segment by user

    @classmethod
    def of(cls, analysis: Analysis, variants: Sequence[str], chances_vary: bool = False) -> Inference:
        """`chances_vary` tells whether the data gives the nodes of one stratum different chances."""
        return cls(analysis, analysis.choose_readouts(chances_vary), variants)

    @property
    def request(self) -> Request:
        return self.analysis.request(self.readouts)

    @property
    def for_slices(self) -> Inference:
        """How many users are not yet mature is said once, with the whole."""
        return replace(self, maturity={name: users for name, users in self.maturity.items() if not users["mature"]})

    @property
    def for_checks(self) -> Readout:
        """The first read-out, or the nearest that has sums for any column: degree variances and comparators do not."""
        first = self.readouts[0]
        return first if first.is_ours else Readout("hajek" if first.is_comparator else first.estimator, "plugin")

    def blank_rows(self, why: str) -> list[Row]:
        def undefined() -> Contrast:
            raise Undefined(why)

        both = product(self.analysis.metrics, self.comparisons)
        return [self.row(name, each, self.primary(name), undefined) | {"primary": True} for name, each in both]

    @property
    def comparisons(self) -> list[Comparison]:
        return against_control(len(self.variants))

    def primary(self, metric: str) -> Readout:
        """Among those on enrolled pairs."""
        return next(readout for readout in self.readouts if readout.applies_to(self.analysis.layout.metrics[metric]))

    def readouts_for(self, name: str, moments: Moments) -> list[Readout]:
        """The leading one first."""
        metric, named = self.analysis.layout.metrics[name], self.analysis.named_readouts
        on_pairs = [each for each in self.readouts if each.applies_to(metric) and (moments.planned or moments.counted)]
        if self.analysis.table.user or metric.share_below:
            return on_pairs[:1]
        if not moments.audience:
            return on_pairs
        return [each for each in named if each in (AUDIENCE, *on_pairs)] if named else [AUDIENCE, *on_pairs]

    def leads_with_audience(self, moments: Moments) -> bool:
        return bool(moments.audience) and (self.analysis.named_readouts or [AUDIENCE])[0] == AUDIENCE

    def guardrail_tests(self, moments: Moments) -> Iterator[GuardrailTest]:
        """How far each guardrail's metric is beyond its margin. That can be told even with a control mean of zero."""
        for (name, metric), comparison in product(self.analysis.metrics.items(), self.comparisons):
            with suppress(Undefined), np.errstate(over="ignore", invalid="ignore"):
                if metric.margin:
                    contrast = self.contrast(moments, name, self.readouts_for(name, moments)[0], comparison, {})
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
        fits: Fits = {}
        for name in self.analysis.metrics:
            readouts = self.readouts_for(name, moments)
            for comparison, readout in product(self.comparisons, readouts):
                whole = partial(self.contrast, moments, name, readout, comparison, fits)
                rows.append(self.row(name, comparison, readout, whole) | {"primary": readout is readouts[0]})
        return rows

    def row(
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

    def contrast(
        self,
        moments: Moments,
        metric: str,
        readout: Readout,
        comparison: Comparison,
        fits: Fits,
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
        return dyadic_contrast(layout, metric, readout, arms, self.member_share, self._to_launch(readout))

    def _to_launch(self, readout: Readout) -> float:
        return 1 if readout == AUDIENCE else self.analysis.launch_scale

    def fitted(self, moments: Moments, readout: Readout, comparison: Comparison, fits: Fits) -> list[Fit]:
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
        if traffic and not readout.is_comparator and summed and summed.adds_up:
            scale = self._to_launch(readout)
            row |= {"launch_effect": effect * scale, "launch_effect_se": se * scale if has_spread else None}
        return row | {"note": "; ".join([*notes, *self._waiting(metric)]) or None}

    def _waiting(self, metric: str) -> Iterator[str]:
        if (users := self.maturity.get(metric)) and users["mature"] and (waiting := users["not_yet_mature"]):
            yield f"{waiting:,} of {waiting + users['mature']:,} users are not yet mature, and do not count"


def _inverted(contrast: Contrast, z: float) -> tuple[float, float] | tuple[None, None]:
    """Fieller's interval, widened to hold the null variance's."""
    assert contrast.terms is not None
    control, effect = contrast.control_mean, contrast.effect
    if (ends := fieller(control, effect, *contrast.terms, z, contrast.covariance)) is None:
        return None, None
    margin = z * math.sqrt(contrast.null_variance)
    return min(ends[0], (effect - margin) / abs(control)), max(ends[1], (effect + margin) / abs(control))


def _interval(name: str, estimate: float, se: float, z: float) -> Row:
    return {f"{name}_se": se, f"{name}_ci_lower": estimate - z * se, f"{name}_ci_upper": estimate + z * se}
