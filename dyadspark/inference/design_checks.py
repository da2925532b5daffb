"""Whether the enrolled nodes can have come from the design, and can carry its estimators."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dyadspark.errors import Problems, fault
from dyadspark.inference.rows import Inference
from dyadspark.moments.counts import NodeCounts
from dyadspark.python_names import set_to


def check_counts(inference: Inference, node_counts: NodeCounts, strata: Sequence[str | None], left_out: int) -> None:
    """`left_out` units were in two variants, and may be missing from any count."""
    design, variants = inference.analysis.design, inference.variants
    problems, noun = Problems(), "clusters" if design.cluster else "users"
    # An arm that is empty altogether is no fault of a stratum: its rows get nulls and a note.
    thin = np.argwhere((node_counts.nodes < 2) & node_counts.nodes.any(axis=1, keepdims=True))
    # Nor is a stratum that is still filling up, under daily looks.
    if design.stratum and inference.request.counted and len(thin) and not inference.analysis.monitor:
        arm, stratum = thin[0]
        problems.add(
            fault(
                "design.stratum",
                f": the stratum {strata[stratum]!r} has only {node_counts.nodes[arm, stratum]} in the "
                f"variant {variants[arm]!r}, and needs at least two {noun} ({len(thin):,} such). Merge it with "
                "another.",
            )
        )
    # Rounding each arm's count can leave one arm off by one for each of the others.
    off = np.argwhere(np.abs(node_counts.nodes - node_counts.expected) > len(variants) - 1 + left_out + 1e-6)
    if design.kind == "complete" and len(off):
        arm, stratum = off[0]
        where = f" in the stratum {strata[stratum]!r}" if design.stratum else ""
        problems.add(
            fault(
                "design.kind",
                f" is complete, but the variant {variants[arm]!r} has {node_counts.nodes[arm, stratum]:,} "
                f"{noun}{where} where the split gives {node_counts.expected[arm, stratum]:,.1f}. "
                f"Correct the split, or use {set_to('kind', 'bernoulli')} if each was assigned by chance.",
            )
        )
    problems.raise_any()
