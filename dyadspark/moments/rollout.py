"""The sums of the rollout read-out, and their NumPy producer. spark/rollout.py has the same as SQL. Ours.

A row goes to each of its enrolled ends whose partner has no treatment, as an event of that one user.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dyadspark.moments.in_memory import moments_in_memory
from dyadspark.moments.network import Network, Nodes
from dyadspark.moments.percentiles import ValueCounts
from dyadspark.moments.sums import Floats, Ints, Moments, sum_by
from dyadspark.spec.request import Request


@dataclass(frozen=True)
class RolloutSums:
    moments: Moments  # in which every total is a self-loop
    rows: Floats  # by arm, those that count in the window
    rows_with_control: Floats  # of those, the ones whose partner is in the control

    def with_twins(self) -> Moments:
        """A row between two control users counts for both, which makes the control's spread 1 + c times as large."""
        return replace(self.moments, control_widening=1 + self.rows_with_control[0] / max(self.rows[0], 1))


@dataclass(frozen=True)
class EndTotals:
    """Each enrolled node's totals with each of its enrolled partners, and with all others together."""

    node: Ints
    partner: Ints  # −1 for the others
    totals: Floats  # by the layout's columns
    rows: Floats
    codes: Ints | None = None  # where the totals are by value

    def sums(self, nodes: Nodes, arm_of: Ints, request: Request) -> RolloutSums:
        with_control = (self.partner >= 0) & (arm_of[self.partner] == 0)
        counts, no_ids = with_control | (self.partner < 0), np.zeros(0, np.int64)
        if self.codes is not None:
            moments = ValueCounts(self.node, self.node, self.codes, self.totals[:, 0] * counts).moments(
                nodes, arm_of, request
            )
        else:
            loops = sum_by(self.node, self.totals * counts[:, None], nodes.count)
            moments = moments_in_memory(Network(no_ids, no_ids, loops[:0], np.zeros(0), loops), nodes, arm_of, request)
        rows = (np.bincount(arm_of[self.node], self.rows * own, len(nodes.chances)) for own in (counts, with_control))
        return RolloutSums(moments, *(each.astype(float) for each in rows))
