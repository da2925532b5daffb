"""A read-out is an estimator with a variance. This module knows which exist, and where they apply."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from dyadspark.errors import InputError, Problems, about, suggest
from dyadspark.spec.design import Design
from dyadspark.spec.metrics.base import Metric

DYADIC = ("conditional", "hajek", "ht")
COMPARATORS = ("ordinary", "unit_total", "unit_up", "unit_down")
OUR_VARIANCES = ("guarded", "linearized", "bound")
PAPER_VARIANCES = ("plugin", "degree_mean", "degree_max")
DEFAULTS = ("conditional/guarded", "hajek/plugin", "hajek/degree_mean", "hajek/degree_max")


@dataclass(frozen=True)
class Readout:
    estimator: str
    variance: str
    delta: float | None = None

    def __str__(self) -> str:
        return f"{self.estimator}/{self.variance}"

    @property
    def is_ours(self) -> bool:
        """Only our variances extend to ratios and CUPED; the paper's rows stay the paper's own figures."""
        return self.variance in OUR_VARIANCES

    @property
    def is_comparator(self) -> bool:
        return self.estimator in COMPARATORS

    def applies_to(self, metric: Metric) -> bool:
        if not metric.is_total:
            return self.is_ours
        return metric.has_direction or not self.is_comparator or self.estimator == "unit_total"


AUDIENCE = Readout("audience", "guarded")


def on_pairs(readout: Readout) -> Readout:
    """`audience` is `conditional` where no partner is outside, and that stands in for it on what stays on pairs."""
    return Readout("conditional", "guarded") if readout == AUDIENCE else readout


def parse_readout(text: str) -> Readout:
    estimator, _, variance = str(text).replace(" ", "").partition("/")
    if estimator in COMPARATORS:
        if variance not in ("", "welch"):
            raise InputError(f"read-out {text!r}: one that compares users takes only the variance 'welch'.")
        return Readout(estimator, "welch")
    if estimator == AUDIENCE.estimator:
        if variance not in ("", AUDIENCE.variance):
            raise InputError(f"read-out {text!r}: audience takes only the variance 'guarded'.")
        return AUDIENCE
    if estimator not in DYADIC:
        hint = suggest(estimator, (*DYADIC, AUDIENCE.estimator, *COMPARATORS))
        raise InputError(f"read-out {text!r}: there is no estimator {estimator!r}. {hint}")
    if variance.startswith("degree="):
        try:
            delta = float(variance.removeprefix("degree="))
        except ValueError:
            delta = math.nan
        if not 0 <= delta < math.inf:
            raise InputError(f"read-out {text!r}: the degree must be a number, 0 or more, as in degree=50.")
        return Readout(estimator, variance, delta)
    if variance not in OUR_VARIANCES + PAPER_VARIANCES:
        hint = suggest(variance, (*OUR_VARIANCES, *PAPER_VARIANCES, "degree=50"))
        raise InputError(f"read-out {text!r}: {variance!r} is not a variance of {estimator}. {hint}")
    return Readout(estimator, variance)


def choose_readouts(names: Sequence[str] | None, design: Design, chances_vary: bool = False) -> list[Readout]:
    """The defaults that apply, or those asked for, of which any that does not apply is refused.

    `chances_vary` tells whether the data gives the nodes of one stratum different chances.
    """
    if names is None:
        defaults = [parse_readout(name) for name in DEFAULTS]
        if _obstacle(defaults[0], design, chances_vary):
            defaults[0] = Readout("hajek", "guarded")
        return [readout for readout in defaults if not _obstacle(readout, design, chances_vary)]
    if isinstance(names, str) or not names:
        raise InputError(f"readouts is {names!r}; give a list, such as ['conditional/guarded'].")
    problems, chosen = Problems(), []
    for name in names:
        with problems.gather():
            readout = parse_readout(name)
            obstacle = _obstacle(readout, design, chances_vary)
            problems.require(not obstacle, f"read-out {name!r} does not apply: {obstacle}")
            chosen.append(readout)
    if problems.found:
        raise InputError(*(about("analysis.readouts", problem) for problem in problems.found))
    return list(dict.fromkeys(chosen))


def lead_readout(readouts: Sequence[Readout], design: Design) -> Readout:
    """The first that has one of our variances, or else the default."""
    default = Readout("hajek" if design.probability else "conditional", "guarded")
    return next((each for each in readouts if each.is_ours), default)


def uses_counted_weights(estimator: str, design: Design) -> bool:
    return estimator == "conditional" or (design.kind == "complete" and estimator in DYADIC)


def _obstacle(readout: Readout, design: Design, chances_vary: bool) -> str | None:
    if on_pairs(readout).estimator == "conditional" and design.probability and (chances_vary or not design.stratum):
        return (
            f"{readout.estimator} needs everyone in a stratum to share one probability. "
            "Use hajek, or name a design.stratum within which the probability is constant."
        )
    if design.cluster and readout.variance.startswith("degree"):
        return "the degree variances are not defined for clusters. Use bound or guarded."
    if design.cluster and readout.is_comparator:
        return (
            "Welch's variance takes users as independent, which those in one cluster are not. Use conditional/guarded."
        )
    return None
