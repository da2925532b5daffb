"""The columns of a pair's totals, and the cross-products that the metrics take of them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Literal, NamedTuple

from dyadspark.spec.metrics.base import Metric
from dyadspark.spec.metrics.spans import Resummed, tallies_in_span
from dyadspark.spec.metrics.tally import Quantile, Tally

Product = tuple[int, int]
Rows = Literal["window", "pre", "later", "uncapped", "members"]


class Column(NamedTuple):
    rows: Rows
    tally: str | None  # None for the members


MEMBERS = Column("members", None)  # 1 for each user of a segment by user, idle ones too


@dataclass(frozen=True)
class Layout:
    """Numbers the columns of a pair's totals: each tally, the same over the pre-period, then the probes.

    A probe serves a check alone. Its rows are those of the window's later half, or are not capped.
    """

    metrics: Mapping[str, Metric]
    has_covariates: bool = False
    has_halves: bool = False  # to test whether an effect changes
    has_members: bool = False  # to read one user's events per user of a segment
    has_segments: bool = False  # to test whether each one's effect differs from the whole's

    @cached_property
    def tallies(self) -> dict[str, Tally]:
        return {
            key: tally for name, metric in self.metrics.items() for key, tally in tallies_in_span(metric, name).items()
        }

    @cached_property
    def owners(self) -> dict[str, str]:
        """By tally, the metric that asks for it."""
        by_rank = sorted(self.metrics, key=lambda name: not isinstance(self.metrics[name], Resummed))
        owners = {tally: name for name in by_rank for tally in self.metrics[name].tallies(name)}
        return {tally: tally if tally in self.metrics else owners[tally] for tally in self.tallies}

    @cached_property
    def checked(self) -> dict[str, int]:
        """The tallies that the checks are run on, each with its column."""
        return {name: column for column, (name, tally) in enumerate(self.tallies.items()) if tally.is_outcome}

    @cached_property
    def measured(self) -> dict[str, int]:
        """The same for all that come from the table's rows."""
        return {name: column for column, (name, tally) in enumerate(self.tallies.items()) if tally.takes != "mature"}

    @cached_property
    def horizons(self) -> dict[str, int]:
        """For each metric that has one, how long a clock must have run."""
        own = {name: self.tallies[metric.reads(name)[0]].horizon for name, metric in self.metrics.items()}
        return {name: horizon for name, horizon in own.items() if horizon}

    @property
    def counts_mature(self) -> bool:
        return len(self.measured) < len(self.tallies)

    @cached_property
    def percentiles(self) -> list[dict[str, float]]:
        """For each expression that has any, the share below each of them, by the metric's name."""
        by_tally: dict[Tally, dict[str, float]] = {}
        for name, metric in self.metrics.items():
            if metric.share_below:
                by_tally.setdefault(self.tallies[name], {})[name] = metric.share_below
        return list(by_tally.values())

    @cached_property
    def core(self) -> Layout:
        """Without the probes. Its columns have the same numbers, but its products need not."""
        return Layout(self.metrics, self.has_covariates)

    @cached_property
    def beside_whole(self) -> Layout:
        """For a segment's totals, with the whole's in the place of covariates."""
        return Layout(self.metrics, has_covariates=True, has_members=self.has_members)

    @cached_property
    def columns(self) -> dict[Column, int]:
        """Each with its number."""
        columns = [Column("window", name) for name in self.tallies]
        columns += [Column("pre", name) for name in self.tallies if self.has_covariates]
        columns += [MEMBERS] if self.has_members else []
        for name, tally in self.tallies.items():
            if self.has_halves and tally.adds_up and tally.is_outcome:
                columns.append(Column("later", name))
            if (self.has_halves or self.has_segments) and self.caps_on(name):
                columns.append(Column("uncapped", name))
        return {column: number for number, column in enumerate(columns)}

    @property
    def width(self) -> int:
        return len(self.columns)

    def numbers(self, rows: Rows, *tallies: str | None) -> list[int]:
        """Of those among these columns that there are."""
        return [self.columns[column] for tally in tallies if (column := Column(rows, tally)) in self.columns]

    def outcomes(self, metric: str) -> list[int]:
        return self.numbers("window", *self.metrics[metric].reads(metric))

    def covariates(self, metric: str) -> list[int]:
        return self.numbers("pre", *self.metrics[metric].reads(metric))

    def members(self, metric: str) -> list[int]:
        """What the metric is divided by in a segment by user. Empty where it needs no dividing."""
        return self.numbers("members", None) if self.metrics[metric].grows_with_users else []

    def halves(self, tally: str) -> list[int]:
        """The tally in the window's later half and in all of it, with no cap. Empty where it has no such test."""
        later = self.numbers("later", tally)
        return later and [*later, self.uncapped(tally)]

    def caps_on(self, tally: str) -> list[str]:
        """The tallies whose caps may cut this one."""
        return [name for name in (tally, *self.tallies[tally].cut_with) if self.tallies[name].cap is not None]

    def uncapped(self, tally: str) -> int:
        return (self.numbers("uncapped", tally) or self.numbers("window", tally))[0]

    @property
    def has_caps(self) -> bool:
        return any(tally.cap is not None for tally in self.tallies.values())

    @property
    def has_days(self) -> bool:
        return any(tally.takes == "days" for tally in self.tallies.values())

    @property
    def needs_time(self) -> bool:
        return any(tally.needs_time for tally in self.tallies.values())

    @property
    def has_quantiles(self) -> bool:
        return any(isinstance(tally.cap, Quantile) for tally in self.tallies.values())

    @cached_property
    def products(self) -> list[Product]:
        """Each column's square at its own index, then only the cross-products that a metric or a test needs."""
        needed = [(column, column) for column in range(self.width)]
        together = [self.outcomes(name) + self.covariates(name) + self.members(name) for name in self.metrics]
        for columns in (*together, *map(self.halves, self.tallies)):
            needed += combinations_with_replacement(sorted(columns), 2)
        return list(dict.fromkeys(needed))

    @property
    def _most_products(self) -> int:
        """Of any one query."""
        return max(len(self.products), len(self.beside_whole.products) if self.has_segments else 0)

    def batches(self, most_products: int) -> list[Layout]:
        """Layouts of a few metrics each, which together have every column and product. A tally may be in several."""
        if self._most_products <= most_products:
            return [self]
        place, batches, covered = {name: k for k, name in enumerate(self.metrics)}, list[Layout](), set[str]()

        def layout(names: Iterable[str]) -> Layout:
            metrics = {name: self.metrics[name] for name in sorted(set(names), key=place.__getitem__)}
            return replace(self, metrics=metrics)

        # Formulas come first, and bring their parts along.
        for name in sorted(self.metrics, key=lambda name: self.metrics[name].is_total):
            if name in covered:
                continue
            names = [
                name,
                *(
                    self.owners[tally]
                    for tally in self.metrics[name].tallies(name)
                    if self.metrics[self.owners[tally]].is_total
                ),
            ]
            wider = layout([*batches[-1].metrics, *names]) if batches else None
            if wider and wider._most_products <= most_products:
                batches[-1] = wider
            else:
                batches.append(layout(names))
            covered.update(names)
        return batches

    def block(self, columns: list[int]) -> list[list[int]]:
        """Where in `products` each entry of these columns' outer product is."""
        return [[self._places[min(a, b), max(a, b)] for b in columns] for a in columns]

    @cached_property
    def _places(self) -> dict[Product, int]:
        return {product: place for place, product in enumerate(self.products)}
