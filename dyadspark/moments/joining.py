"""The Moments and counts of a few metrics at a time, joined into those of all."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from dyadspark.moments.counts import ScanCounts
from dyadspark.moments.rollout import RolloutSums
from dyadspark.moments.sums import ArmSums, BeyondSums, Floats, Moments, NullSums, RoleSums, Scatter, UnitSums
from dyadspark.spec.layout import Layout

Join = Callable[[Iterable[Floats]], Floats]


class Joining:
    """Each method takes one value for each batch. What no metric changes, such as a count of nodes, is the first's."""

    def __init__(self, batches: Sequence[Layout], layout: Layout) -> None:
        self._batches, self._layout = batches, layout
        self._by_tally = self._join(lambda each: list(each.tallies))
        self._by_column = self._join(lambda each: list(each.columns))
        self._by_product = self._join(_named_products)

    @cached_property
    def core(self) -> Joining:
        return Joining([batch.core for batch in self._batches], self._layout.core)

    @cached_property
    def _beside_whole(self) -> Joining:
        return Joining([batch.beside_whole for batch in self._batches], self._layout.beside_whole)

    def _join(self, names: Callable[[Layout], Sequence[Hashable]]) -> Join:
        """Lays the batches' arrays end to end along their last axis, and picks each of the layout's entries once."""
        place = {name: k for k, name in enumerate(name for batch in self._batches for name in names(batch))}
        picked = [place[name] for name in names(self._layout)]
        return lambda arrays: np.concatenate(list(arrays), axis=-1)[..., picked]

    def moments(self, parts: Sequence[Moments]) -> Moments:
        """After those of the batches come any that have only percentiles."""
        percentiles = {name: sums for part in parts for name, sums in part.percentiles.items()}
        return replace(self._totals(parts[: len(self._batches)]), percentiles=percentiles)

    def _totals(self, parts: Sequence[Moments]) -> Moments:
        if len(parts) == 1:
            return parts[0]
        first, comparators = parts[0], [part.comparators for part in parts if part.comparators]
        totals = [part.grand_total for part in parts if part.grand_total is not None]
        roles, beyond = [part.roles for part in parts if part.roles], [part.beyond for part in parts]
        beside_whole = [part.beside_whole for part in parts if part.beside_whole]
        return replace(
            first,
            beside_whole=self._beside_whole.moments(beside_whole) if beside_whole else None,
            planned=list(map(self._arm, zip(*(part.planned for part in parts), strict=True))),
            counted=list(map(self._arm, zip(*(part.counted for part in parts), strict=True))),
            grand_total=self._by_column(totals) if totals else None,
            comparators={
                name: list(map(self._units, zip(*(each[name] for each in comparators), strict=True)))
                for name in first.comparators or ()
            },
            roles={key: self.core._role([each[key] for each in roles]) for key in roles[0]} if roles else None,
            beyond=self._beyond(beyond) if any(beyond) else None,
        )

    def rollout(self, parts: Sequence[RolloutSums]) -> RolloutSums:
        return replace(parts[0], moments=self.moments([part.moments for part in parts]))

    def counts(self, parts: Sequence[ScanCounts]) -> ScanCounts:
        nulls = {name: count for part in parts for name, count in part.null_values.items()}
        caps = {name: cap for part in parts for name, cap in part.caps.items()}
        flags, names = {name for part in parts for name in part.flag_counts}, self._layout.tallies
        return replace(
            parts[0],
            null_values={name: nulls[name] for name in names},
            counted_rows={name: rows for part in parts for name, rows in part.counted_rows.items()},
            caps={name: caps[name] for name in names if name in caps},
            flag_counts=[name for name in names if name in flags],
        )

    def _arm(self, parts: Sequence[ArmSums]) -> ArmSums:
        nulls = [part.null for part in parts if part.null]
        return replace(
            parts[0],
            total=self._by_column(part.total for part in parts),
            nodes=self._scatter([part.nodes for part in parts]),
            pair_p=self._by_product(part.pair_p for part in parts),
            pair_q=self._by_product(part.pair_q for part in parts),
            triad_nodes=self._by_tally(part.triad_nodes for part in parts),
            triad_pairs=self._by_tally(part.triad_pairs for part in parts),
            fourth_powers=self._by_tally(part.fourth_powers for part in parts),
            null=self._null(nulls) if nulls else None,
        )

    def _null(self, parts: Sequence[NullSums]) -> NullSums:
        return NullSums(self._scatter([part.nodes for part in parts]), self._by_product(part.pairs for part in parts))

    def _units(self, parts: Sequence[UnitSums]) -> UnitSums:
        return UnitSums(*(self._by_tally(vars(part)[name] for part in parts) for name in vars(parts[0])))

    def _role(self, parts: Sequence[RoleSums]) -> RoleSums:
        return RoleSums(
            total=self._by_column(part.total for part in parts),
            nodes=list(map(self._scatter, zip(*(part.nodes for part in parts), strict=True))),
            pair_squares=self._by_product(part.pair_squares for part in parts),
            null=self._by_product(part.null for part in parts),
        )

    def _beyond(self, parts: Sequence[BeyondSums | None]) -> BeyondSums:
        """A batch with nothing to test has zeros."""
        weight = next(part.size.weight for part in parts if part)
        blanks = [np.zeros((len(weight), len(batch.tallies))) for batch in self._batches]

        def by_tally(own: Sequence[Scatter | None]) -> Scatter:
            both = [
                (each.mean, each.squares) if each else (blank, blank) for each, blank in zip(own, blanks, strict=True)
            ]
            mean, squares = map(self._by_tally, zip(*both, strict=True))
            return Scatter(weight, mean, squares, self._layout.products[: len(self._layout.tallies)])

        return BeyondSums(
            by_tally([part.size if part else None for part in parts]),
            by_tally([part.test if part else None for part in parts]),
        )

    def _scatter(self, parts: Sequence[Scatter]) -> Scatter:
        mean, squares = self._by_column(part.mean for part in parts), self._by_product(part.squares for part in parts)
        return Scatter(parts[0].weight, mean, squares, self._layout.products)


def _named_products(layout: Layout) -> list[Hashable]:
    columns = list(layout.columns)
    return [frozenset((columns[a], columns[b])) for a, b in layout.products]
