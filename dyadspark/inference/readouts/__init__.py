"""The read-outs, one to a file. Each says which sums it needs, and turns them into rows. To add one, list it here."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Protocol

from dyadspark.inference.outside import noted_if_on_pairs
from dyadspark.inference.readouts import beyond_pair, launch, roles, rollout, steps, timeline
from dyadspark.inference.rows import Inference
from dyadspark.inference.worth import with_total
from dyadspark.moments.readouts import ReadoutSums
from dyadspark.spec.request import Needs
from dyadspark.spec.results import Row


class ReadoutModule(Protocol):
    def ask(self, inference: Inference, needs: Needs) -> Needs:
        """With its own added, where the analysis calls for it."""

    def rows(self, inference: Inference, sums: ReadoutSums) -> Iterable[Row]:
        """None where its sums are missing."""


READOUTS: tuple[ReadoutModule, ...] = (launch, steps, roles, beyond_pair, timeline, rollout)


def needs_of(inference: Inference) -> Needs:
    needs = Needs(inference.request)
    for readout in READOUTS:
        needs = readout.ask(inference, needs)
    return needs


def all_rows(inference: Inference, sums: ReadoutSums) -> list[Row]:
    rows = [row for readout in READOUTS for row in readout.rows(inference, sums)]
    rows = [with_total(row, sums.whole.units, inference.analysis.traffic) for row in rows]
    return list(map(noted_if_on_pairs, rows)) if inference.leads_with_audience(sums.whole) else rows
