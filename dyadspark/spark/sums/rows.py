"""The row accounting, carried by the same query as the Moments."""

from __future__ import annotations

import numpy as np

from dyadspark.moments.counts import Cap, Dropped, NodeCounts, ScanCounts
from dyadspark.spark.pairs.totals import PairField
from dyadspark.spark.sql import Collected
from dyadspark.spark.sums.query import Query
from dyadspark.spark.sums.term import Term
from dyadspark.spec.layout import Layout


class ScanCountsQuery:
    def __init__(self, query: Query, layout: Layout) -> None:
        self._layout, self._nodes, self._caps = layout, query.active_nodes, query.pairs.caps
        self._reasons = query.pairs.reasons
        # Flags are counted inside the arms, as only there every plan keeps the rows.
        self._counters = {
            field: query.over_pairs(Term.of(str(field)), *(query.same_arm if field.name.endswith("_flags") else ()))
            for field in query.pairs.counters
        }
        self._counters[PairField("arm_rows")] = query.over_pairs(Term.of("rows"), *query.same_arm)
        if layout.has_covariates:
            self._counters[PairField("arm_pre_rows")] = query.over_pairs(Term.of("pre_rows"), *query.same_arm)
        for k, tally in enumerate(layout.tallies.values()):
            is_count = (tally.counts_rows and tally.takes != "mature") or tally.takes == "values"
            if is_count and tally.adds_up and tally.cap is None and not query.pairs.traffic:
                self._counters[PairField("S", k)] = query.over_pairs(query.S(k), *query.same_arm)

    def window_rows(self, cells: Collected) -> int:
        """Rows in the main window whose ends are both enrolled."""
        enrolled = _enrolled(cells)
        return self._count(enrolled, "rows") - self._count(enrolled, "pre_rows")

    def read(self, cells: Collected, node_counts: NodeCounts) -> ScanCounts:
        cell, arms = cells.whole("cell"), len(node_counts.nodes)
        by_arm = [cells.where((cell >= 0) & (cell % arms == arm)) for arm in range(arms)]
        arm_rows = [self._count(own, "arm_rows") for own in by_arm]
        dropped = {
            reason.name: self._count(cells.where(cell == -reason), "rows")
            if isinstance(reason, Dropped)
            else self._count(cells, reason.name)
            for reason in self._reasons
        }
        in_windows, kept = cells.where(cell != -Dropped.other_unit), cells.where(cell >= 0)
        dropped["mixed"] = self._count(_enrolled(cells), "rows") - sum(arm_rows)
        column = {name: k for k, name in enumerate(self._layout.tallies)}
        in_window = [self._count(own, "arm_rows") - self._count(own, "arm_pre_rows") for own in by_arm]
        partners = []
        for own, nodes in zip(by_arm, node_counts.nodes.sum(axis=1), strict=True):
            counts = np.bincount(own.whole("partner_band"), own[self._nodes], 1).astype(int)
            partners.append([int(nodes - counts[1:].sum()), *counts[1:].tolist()])
        return ScanCounts(
            arm_rows=arm_rows,
            dropped_rows=dropped,
            enrolled_rows=self.window_rows(cells),
            pre_window_rows=self._count(_enrolled(cells), "pre_rows") if self._layout.has_covariates else None,
            null_values={name: self._count(in_windows, "nulls", k) for name, k in column.items()},
            counted_rows={
                name: [self._count(own, "S", k) for own in by_arm] if PairField("S", k) in self._counters else in_window
                for name, k in column.items()
            },
            caps={
                name: Cap(*cap, *(self._count(cells, n, column[name]) for n in ("active", "capped", "far_below")))
                for name, cap in self._caps.items()
            },
            partners=partners,
            differing_copies=self._count(cells, "differing"),
            tied_copies=self._count(cells, "tied"),
            distant_copies=self._count(cells, "distant"),
            flag_counts=[
                name
                for name, k in column.items()
                if self._count(kept, "unset_flags", k) and not self._count(kept, "no_flags", k)
            ],
        )

    def _count(self, cells: Collected, counter: str, column: int | None = None) -> int:
        name = self._counters.get(PairField(counter, column))
        return round(cells[name].sum()) if name else 0


def _enrolled(cells: Collected) -> Collected:
    return cells.where((cells["cell"] >= 0) | (cells["cell"] == -Dropped.mixed))
