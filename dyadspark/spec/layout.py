"""The columns of a pair's totals, and the cross-products that the metrics take of them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Literal, NamedTuple

from dyadspark.spec.metrics import Count, Metric, Pairs, Quantile, Ratio, Sum

Product = tuple[int, int]


class Probe(NamedTuple):
    """A column that serves a check. Its rows are before the pair's exposure, in the window's later half, or all."""

    rows: Literal["early", "later", "uncapped"]
    metric: str | None = None  # None counts the rows


@dataclass(frozen=True)
class Layout:
    """Numbers the columns of a pair's total: each sum and count, the same over the pre-period, then the probes."""

    metrics: Mapping[str, Metric]
    has_covariates: bool = False
    has_halves: bool = False  # to test whether an effect changes
    has_early_rows: bool = False  # to test the rows before the exposures

    @cached_property
    def additive(self) -> dict[str, Sum | Count | Pairs]:
        return {name: metric for name, metric in self.metrics.items() if not isinstance(metric, Ratio)}

    @cached_property
    def core(self) -> Layout:
        """Without the probes. Its columns have the same numbers, but its products need not."""
        return Layout(self.metrics, self.has_covariates)

    @cached_property
    def probes(self) -> list[Probe]:
        """The columns that serve a check alone."""
        probes = [Probe("early")] * self.has_early_rows
        for name, metric in self.additive.items():
            if self.has_halves and not isinstance(metric, Pairs):
                probes += [Probe("later", name), *[Probe("uncapped", name)] * (metric.cap is not None)]
        return probes

    @property
    def width(self) -> int:
        return len(self.additive) * (2 if self.has_covariates else 1) + len(self.probes)

    def column_of(self, probe: Probe) -> int:
        return self.core.width + self.probes.index(probe)

    def halves(self, name: str) -> list[int]:
        """The metric in the window's later half and in all of it, with no cap. Empty where it has no such test."""
        if Probe("later", name) not in self.probes:
            return []
        whole = Probe("uncapped", name)
        return [
            self.column_of(Probe("later", name)),
            self.column_of(whole) if whole in self.probes else self.outcomes(name)[0],
        ]

    @property
    def capped(self) -> list[int]:
        """The columns that have a cap, in either period."""
        names = [name for name, metric in self.additive.items() if metric.cap is not None]
        return [column for name in names for column in self.outcomes(name) + self.covariates(name)]

    @property
    def has_quantiles(self) -> bool:
        return any(isinstance(metric.cap, Quantile) for metric in self.additive.values())

    def outcomes(self, name: str) -> list[int]:
        metric = self.metrics[name]
        parts = [metric.numerator, metric.denominator] if isinstance(metric, Ratio) else [name]
        return [list(self.additive).index(part) for part in parts]

    def covariates(self, name: str) -> list[int]:
        return [column + len(self.additive) for column in self.outcomes(name)] if self.has_covariates else []

    @cached_property
    def products(self) -> list[Product]:
        """Each column's square at its own index, then only the cross-products that a ratio or CUPED needs."""
        needed = [(column, column) for column in range(self.width)]
        for name in self.metrics:
            needed += combinations_with_replacement(sorted(self.outcomes(name) + self.covariates(name)), 2)
            needed += combinations_with_replacement(sorted(self.halves(name)), 2)
        return list(dict.fromkeys(needed))

    def block(self, columns: list[int]) -> list[list[int]]:
        """Where in `products` each entry of these columns' outer product is."""
        return [[self.products.index((min(a, b), max(a, b))) for b in columns] for a in columns]
