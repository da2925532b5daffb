"""The Moments and counts of a few metrics at a time, joined into those of all."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from dyadspark.moments.counts import ScanCounts
from dyadspark.moments.rollout import RolloutSums
from dyadspark.moments.sums import AudienceSums, BeyondSums, Floats, Moments, Scatter
from dyadspark.spec.layout import Layout

Join = Callable[[Iterable[Floats]], Floats]


class Joining:
    """Each method takes one value for each batch. What no metric changes, such as a count of nodes, is the first's."""

    def __init__(self, batches: Sequence[Layout], layout: Layout) -> None:
        self._batches, self._layout = batches, layout
        self._along = {
            "tally": self._join(lambda each: list(each.tallies)),
            "column": self._join(lambda each: list(each.columns)),
            "product": self._join(_named_products),
        }
        self._forms: dict[str, Joining] = {}

    def in_form(self, name: str) -> Joining:
        """For sums in another form of the layouts, such as their `core`."""
        if name not in self._forms:
            self._forms[name] = Joining([getattr(each, name) for each in self._batches], getattr(self._layout, name))
        return self._forms[name]

    def _join(self, names: Callable[[Layout], Sequence[Hashable]]) -> Join:
        """Lays the batches' arrays end to end along their last axis, and picks each of the layout's entries once."""
        place = {name: k for k, name in enumerate(name for batch in self._batches for name in names(batch))}
        picked = [place[name] for name in names(self._layout)]
        return lambda arrays: np.concatenate(list(arrays), axis=-1)[..., picked]

    def moments(self, parts: Sequence[Moments]) -> Moments:
        """After those of the batches come any that have only percentiles."""
        percentiles = {name: sums for part in parts for name, sums in part.percentiles.items()}
        totals = parts[: len(self._batches)]
        if len(totals) == 1:
            return replace(totals[0], percentiles=percentiles)
        beyond = self._beyond([part.beyond for part in totals]) if any(part.beyond for part in totals) else None
        joined = self._joined([replace(part, beyond=None, percentiles={}) for part in totals])
        return replace(joined, beyond=beyond, percentiles=percentiles)

    def _joined(self, parts: Sequence[Any], along: str | None = None, layout: str | None = None) -> Any:
        """Of any sums, by what their fields say of themselves."""
        first = parts[0]
        if first is None:
            return None
        if layout:
            return self.in_form(layout)._joined(parts)
        if along:
            return self._along[along](parts)
        if isinstance(first, Scatter):
            mean, squares = self._joined([each.mean for each in parts], "column"), [each.squares for each in parts]
            return Scatter(first.weight, mean, self._joined(squares, "product"), self._layout.products)
        if is_dataclass(first) and not isinstance(first, type):
            own = {f.name: self._joined([getattr(each, f.name) for each in parts], **f.metadata) for f in fields(first)}
            return replace(first, **own)
        if isinstance(first, Mapping):
            return {key: self._joined([each[key] for each in parts]) for key in first}
        return list(map(self._joined, zip(*parts, strict=True))) if isinstance(first, Sequence) else first

    def audience(self, parts: Sequence[AudienceSums]) -> AudienceSums:
        return self._joined(parts)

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

    def _beyond(self, parts: Sequence[BeyondSums | None]) -> BeyondSums:
        """A batch with nothing to test has zeros."""
        weight = next(part.size.weight for part in parts if part)
        blanks = [np.zeros((len(weight), len(batch.tallies))) for batch in self._batches]

        def by_tally(own: Sequence[Scatter | None]) -> Scatter:
            both = [
                (each.mean, each.squares) if each else (blank, blank) for each, blank in zip(own, blanks, strict=True)
            ]
            mean, squares = map(self._along["tally"], zip(*both, strict=True))
            return Scatter(weight, mean, squares, self._layout.products[: len(self._layout.tallies)])

        return BeyondSums(
            by_tally([part.size if part else None for part in parts]),
            by_tally([part.test if part else None for part in parts]),
        )


def _named_products(layout: Layout) -> list[Hashable]:
    columns = list(layout.columns)
    return [frozenset((columns[a], columns[b])) for a, b in layout.products]
