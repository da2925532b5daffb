"""One treatment against control, for one metric and read-out: two means and the variance between them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product

import numpy as np

from dyadspark.errors import TOO_LARGE, Undefined
from dyadspark.inference import variances
from dyadspark.inference.estimators import Fit, rounding_error
from dyadspark.inference.gradients import Linearization, Reader, adjust, cuped_theta, linearize
from dyadspark.inference.variances import Term
from dyadspark.moments.sums import ROUNDING_SHARE, Floats, Moments
from dyadspark.spec.comparison import Comparison
from dyadspark.spec.layout import Layout
from dyadspark.spec.metrics.arithmetic import evaluate, quotient
from dyadspark.spec.metrics.spans import Resummed
from dyadspark.spec.readouts import Readout

# Below this share of the terms that it was summed from, a variance is rounding error.
VARIANCE_NOISE = 1e-13
SURE_ERRORS = 3  # from zero, that a divisor must be
NEGATIVE = "the usual variance came out negative, so a larger one is used"
NOT_ADJUSTED = "not adjusted by CUPED, as it has nothing in the pre-period"


@dataclass(frozen=True)
class Contrast:
    control_mean: float
    treatment_mean: float
    variance: float  # V₁ + V₀ − 2V₀₁
    relative_variance: float  # V₁ + k² V₀ − 2kV₀₁
    delta: float | None = None
    cuped: bool = False
    variance_reduction: float | None = None
    notes: Sequence[str] = field(default_factory=tuple)
    terms: tuple[float, float] | None = None  # V₀ and V₁, where the relative interval is Fieller's
    covariance: float = 0.0  # V₀₁
    null_variance: float = 0.0  # where it guards the other
    gradient: Floats | None = None  # of the treatment's value in the metric's columns, and its covariates'
    part_effect: float | None = None  # in place of the difference of the means
    why_no_interval: str = "the variance is zero, or lost in rounding, so there is no interval or p-value"

    @classmethod
    def of_part(cls, primary: Contrast, effect: float, variance: float) -> Contrast:
        return cls(primary.control_mean, primary.treatment_mean, variance, variance, part_effect=effect)

    @property
    def effect(self) -> float:
        return self.treatment_mean - self.control_mean if self.part_effect is None else self.part_effect

    def beyond(self, margin: float) -> tuple[float, float]:
        """c = μ₁ − μ₀ − g|μ₀| for a guardrail's margin g, and its variance."""
        variance, sign = self.variance, float(np.sign(self.control_mean))
        if self.terms:
            factor = 1 + margin * sign
            variance = max(self.terms[1] + factor**2 * self.terms[0] - 2 * factor * self.covariance, self.null_variance)
        return self.effect - margin * abs(self.control_mean), variance


def two_sided(effect: float, se: float) -> float:
    return math.erfc(abs(effect) / se / math.sqrt(2))


def dyadic_contrast(
    layout: Layout, metric: str, readout: Readout, arms: Sequence[Fit], share: float | None = None, scale: float = 1
) -> Contrast:
    """`arms` is the control and the treatment.

    With a segment's `share` of all users, each arm's total is divided by its own number of them, and scaled back.
    A formula that neither adds its means nor is a ratio of them takes them times `scale`, as a launch has them.
    """
    outcomes, covariates, summed = layout.outcomes(metric), layout.covariates(metric), layout.metrics[metric]
    read: Reader = summed.value
    scale = scale if summed.grows_with_users and not summed.adds_up else 1
    _refuse_unsure_divisors(layout, metric, arms, scale)
    if scale != 1:
        read = partial(_on_scaled_means, read, scale)
    if share and (members := layout.members(metric)):
        outcomes, covariates, read = outcomes + members, covariates and covariates + members, partial(per_member, read)
    if share and (summed.is_per_user or (summed.adds_up and layout.members(metric))):
        read = partial(_times, read, share)
    values = [linearize(read, arm.mean[outcomes]) for arm in arms]
    plain = _contrast(readout, arms, values, layout.block(outcomes))
    if not (covariates and readout.is_ours):
        return plain
    assert arms[0].grand_total is not None
    block = layout.block(outcomes + covariates)
    target = arms[0].grand_total[covariates] / arms[0].units
    covariances = [variances.null(arm).net[block] for arm in arms]
    own = [len(target) + index for index in range(len(layout.covariates(metric)))]
    if not (target[: len(own)].any() or any(matrix[own].any() for matrix in covariances)):
        return replace(plain, notes=[*plain.notes, NOT_ADJUSTED])
    gradients, width = [value.gradient for value in values], len(target)
    theta = cuped_theta(covariances, gradients, target)
    values = [adjust(v, theta, arm.mean[covariates] - target) for v, arm in zip(values, arms, strict=True)]
    # Where the adjustment cancels the mean, rounding leaves a little of either's size.
    size = abs(plain.control_mean) + math.sqrt(abs(gradients[0] @ covariances[0][:width, :width] @ gradients[0]))
    values = [replace(v, value=0.0) if abs(v.value) < ROUNDING_SHARE * size else v for v in values]
    adjusted = _contrast(readout, arms, values, block)
    saved = 1 - adjusted.variance / plain.variance if plain.variance > 0 else None
    return replace(adjusted, cuped=True, variance_reduction=saved)


def per_member(read: Reader, means: Sequence[float]) -> tuple[float, Sequence[float]]:
    """Reads the other means, each divided by the last."""
    *totals, members = means
    if not members:
        raise Undefined("a variant has no user in this segment")
    value, gradient = _on_scaled_means(read, 1 / members, totals)
    return value, [*gradient, -float(np.dot(gradient, totals)) / members]


def _on_scaled_means(read: Reader, scale: float, means: Sequence[float]) -> tuple[float, Sequence[float]]:
    value, gradient = read([scale * mean for mean in means])
    return value, [scale * slope for slope in gradient]


def _times(read: Reader, factor: float, means: Sequence[float]) -> tuple[float, Sequence[float]]:
    value, gradient = read(means)
    return factor * value, [factor * slope for slope in gradient]


def _refuse_unsure_divisors(layout: Layout, metric: str, arms: Sequence[Fit], scale: float) -> None:
    """Where a divisor could as well have the other sign, the quotient could be anything."""
    summed, columns = layout.metrics[metric], layout.outcomes(metric)
    for divisor, arm in product(summed.doubtful_divisors if isinstance(summed, Resummed) else (), arms):
        read = partial(_on_scaled_means, partial(evaluate, divisor, summed.reads(metric)), scale)
        found = linearize(read, arm.mean[columns])
        error = math.sqrt(arm_variance(arm, "linearized", found.gradient, layout.block(columns)))
        if abs(found.value) <= SURE_ERRORS * error:
            raise Undefined(
                f"it divides by a mean near zero ({found.value:.3g}, with a standard error of {error:.3g}), "
                "so it could be anything. Read what is above the line and what is below it apart"
            )


def column_contrast(
    layout: Layout, columns: list[int], readout: Readout, arms: Sequence[Fit], read: Reader | None = None
) -> Contrast:
    """With no adjustment. Unless told how to `read` them, it is of one column or the ratio of two."""
    read = read or (quotient if columns[1:] else lambda means: (means[0], [1.0]))
    return _contrast(readout, arms, [linearize(read, arm.mean[columns]) for arm in arms], layout.block(columns))


def unit_contrast(moments: Moments, column: int, estimator: str, comparison: Comparison) -> Contrast:
    """The paper's eq:unit_weight or, for `ordinary`, plain means of what each unit sent. The variance is Welch's."""
    assert moments.comparators is not None
    means, variance = [], 0.0
    for arm in comparison:
        sums, count = (
            moments.comparators["unit_down" if estimator == "ordinary" else estimator][arm],
            int(moments.nodes[arm].sum()),
        )
        if count < 2:
            raise Undefined("a variant has fewer than two users")
        mean = float(sums.mean[column] if estimator == "ordinary" else sums.total[column] / moments.units)
        noise = rounding_error(moments, arm, (moments.planned or moments.counted)[arm])[column] / moments.units
        means.append(mean if abs(mean) >= noise + ROUNDING_SHARE * math.sqrt(sums.squares[column] / count) else 0.0)
        variance += float(sums.squares[column]) / (count - 1) / count
    return Contrast(means[0], means[1], variance, variance)


def _contrast(
    readout: Readout, arms: Sequence[Fit], values: Sequence[Linearization], block: list[list[int]]
) -> Contrast:
    control, treatment = values[0].value, values[1].value
    gradients = [value.gradient for value in values]
    delta = variances.delta_for(readout, arms)
    if delta is not None:
        terms = [variances.degree(arm, delta) for arm in arms]
    else:
        formula = {"plugin": variances.plugin, "bound": variances.bound}.get(readout.variance)
        terms = [(formula or variances.linearized)(arm).widened(arm) for arm in arms]
    growth = treatment / control if readout.is_ours and control else 1.0
    shared = variances.covariance(arms, gradients, block)
    absolute, was_negative = combine(terms, gradients, block, shared=shared)
    relative, relative_was_negative = combine(terms, gradients, block, growth * growth, growth * shared)
    floor = 0.0
    if readout.variance == "guarded":
        floor, _ = combine([variances.null(arm).widened(arm) for arm in arms], gradients, block)
    own_control = terms[0].gross if was_negative else terms[0].net
    v0 = float(gradients[0] @ own_control[block] @ gradients[0]) if absolute else 0.0
    shared = shared if absolute else 0.0
    by_arm = (v0, absolute - v0 + 2 * shared) if readout.is_ours else None
    notes = [NEGATIVE] if was_negative else []
    if relative_was_negative and not was_negative:
        notes.append(f"for the relative effect, {NEGATIVE}")
    return Contrast(
        control,
        treatment,
        max(absolute, floor),
        max(relative, floor),
        delta,
        notes=notes,
        terms=by_arm,
        covariance=shared,
        null_variance=floor,
        gradient=gradients[1],
    )


def arm_variance(arm: Fit, variance: str, gradient: Floats, block: list[list[int]]) -> float:
    """One arm's term by itself, for one of our variances."""
    formula = variances.bound if variance == "bound" else variances.linearized
    own, was_negative = combine([formula(arm).widened(arm)], [gradient], block)
    if variance != "guarded":
        return own
    return max(0.0 if was_negative else own, combine([variances.null(arm).widened(arm)], [gradient], block)[0])


def combine(
    terms: Sequence[Term],
    gradients: Sequence[Floats],
    block: list[list[int]],
    control_factor: float = 1.0,
    shared: float = 0.0,
) -> tuple[float, bool]:
    """g₁′V₁g₁ + k g₀′V₀g₀ − 2 `shared`, and whether it was negative before the deduction was left out."""
    gross, deduction, magnitude = -2 * shared, 0.0, 0.0
    for term, g, factor in zip(terms, gradients, (control_factor, 1.0), strict=False):
        gross += factor * float(g @ term.gross[block] @ g)
        deduction += factor * float(g @ term.deduction[block] @ g)
        magnitude += factor * float(np.abs(g) @ (np.abs(term.gross) + np.abs(term.deduction))[block] @ np.abs(g))
    if not np.isfinite(magnitude):
        raise Undefined(TOO_LARGE)
    noise = VARIANCE_NOISE * magnitude
    negative = gross - deduction < -noise
    variance = gross if negative else gross - deduction
    return (variance if variance > noise else 0.0), negative
