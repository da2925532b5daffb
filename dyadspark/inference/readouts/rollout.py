"""Harm while the test runs: each user's rows with partners who have no treatment, as that user's events. Ours."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from dyadspark.inference.rows import Inference
from dyadspark.moments.readouts import ReadoutSums
from dyadspark.spec.diagnostics import GuardrailTest
from dyadspark.spec.readouts import lead_readout
from dyadspark.spec.request import Needs
from dyadspark.spec.results import Row


def ask(inference: Inference, needs: Needs) -> Needs:
    if not inference.analysis.rollout_metrics:
        return needs
    request = _for_rollout(inference).request
    return replace(
        needs, in_rollout=replace(request, planned=not request.lead_is_counted, triads=False, self_loops=True)
    )


def rows(inference: Inference, sums: ReadoutSums) -> Iterator[Row]:
    if sums.rollout and sums.rollout.rows.any():  # it has none where all rows are inside clusters
        for row in _for_rollout(inference).rows(sums.rollout.with_twins()):
            if row["metric"] in inference.analysis.rollout_metrics:
                yield row | {"part": "rollout", "level": "user", "primary": False}


def guardrail_tests(inference: Inference, sums: ReadoutSums) -> list[GuardrailTest]:
    return list(_for_rollout(inference).guardrail_tests(sums.rollout.with_twins())) if sums.rollout else []


def _for_rollout(inference: Inference) -> Inference:
    lead = lead_readout(inference.readouts, inference.analysis.design)
    return replace(inference, analysis=inference.analysis.for_rollout, readouts=[lead])
