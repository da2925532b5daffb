"""The primary read-out on each period's rows, at the plain α. Ours."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from dyadspark.inference.rows import Inference
from dyadspark.moments.readouts import ReadoutSums
from dyadspark.spec.request import Needs
from dyadspark.spec.results import Row


def ask(inference: Inference, needs: Needs) -> Needs:
    return replace(needs, by_period=_for_periods(inference).request) if inference.analysis.periods else needs


def rows(inference: Inference, sums: ReadoutSums) -> Iterator[Row]:
    if not sums.periods:
        return
    analysis, own = inference.analysis, _for_periods(inference.for_slices)
    for number, (moments, start) in enumerate(zip(sums.periods, analysis.periods, strict=False), 1):
        marks = {"primary": False, "period": number, "period_start": analysis.spans[0].text(start)}
        marks |= {"look_alpha": own.alpha} if analysis.look else {}
        yield from (row | marks for row in own.rows(moments) if row["primary"])


def _for_periods(inference: Inference) -> Inference:
    analysis = inference.analysis.for_planning()  # its layout has none of the columns that serve only a check
    primary = [readout for readout in inference.readouts if readout in map(inference.primary, analysis.metrics)]
    return replace(inference, analysis=analysis, readouts=primary, alpha=analysis.readout.alpha)
