"""The Spark producer of Moments: pairs, then nodes, then one small collect."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dyadspark.errors import InputError
from dyadspark.inputs.resolve import Inputs
from dyadspark.moments.counts import NodeCounts, ScanCounts
from dyadspark.moments.sums import Moments
from dyadspark.spark.pairs.caps import apply_caps, cap_values
from dyadspark.spark.pairs.totals import Pairs, collapse_clusters, sum_to_pairs
from dyadspark.spark.plan import Plan
from dyadspark.spark.segments import WHOLE, check_segments, segment_name
from dyadspark.spark.sql import Collected
from dyadspark.spark.sums.rows import ScanCountsQuery
from dyadspark.spark.sums.stages import NodeQuery
from dyadspark.spark.sums.symbols import MomentsQuery
from dyadspark.spark.units.count import Chances
from dyadspark.spark.units.enrol import EnrolledUnits
from dyadspark.spec.analysis import Analysis, Request
from dyadspark.spec.metrics import Layout

MAX_COLLECTED_NUMBERS = 20_000_000


@dataclass(frozen=True)
class NodePairs:
    """Capped totals between nodes: what every later sum starts from."""

    pairs: Pairs
    caps: dict[str, float]


def node_pairs(inputs: Inputs, enrolled: EnrolledUnits, analysis: Analysis, request: Request, plan: Plan) -> NodePairs:
    pairs = sum_to_pairs(inputs, enrolled, analysis, request, plan)
    caps = cap_values(pairs, request.layout)
    if caps:
        pairs = apply_caps(pairs, request.layout, caps)
    return NodePairs(collapse_clusters(pairs, enrolled.cells) if analysis.design.cluster else pairs, caps)


def produce(
    summed: NodePairs, enrolled: EnrolledUnits, request: Request, segments: Sequence[str] = ()
) -> tuple[dict[str | None, Moments], ScanCounts]:
    """Moments for the whole (under None) and for each segment, and where the rows went."""
    node_counts = enrolled.node_counts
    query = _node_query(summed.pairs, node_counts)
    moments, scan_counts = (
        MomentsQuery(query, request, enrolled.chances, [node_counts]),
        ScanCountsQuery(query, request.layout),
    )
    cells, keys = _collect(query, segments)
    with np.errstate(over="ignore", invalid="ignore"):
        by_segment = {
            segment_name(key, segments): moments.read(cells.where(keys == key), node_counts)
            for key in sorted({WHOLE, *keys})
            if key == WHOLE or scan_counts.window_rows(cells.where((keys == key) & (cells["cell"] >= 0)))
        }
    return by_segment, scan_counts.read(cells.where(keys == WHOLE), node_counts, summed.caps)


def count_pairs(summed: NodePairs, enrolled: EnrolledUnits, layout: Layout) -> tuple[int, ScanCounts]:
    """How many pairs and self-loops were kept, and where the rows went."""
    query = _node_query(summed.pairs, enrolled.node_counts)
    scan_counts, ends = ScanCountsQuery(query, layout), query.total(query.over_ends("if(kind >= 0, 1D, 0D)"))
    cells, _ = _collect(query, ())
    return round(cells[ends].sum() / 2), scan_counts.read(cells, enrolled.node_counts, summed.caps)


def produce_draws(
    pairs: Pairs, request: Request, chances: Chances, counts_by_draw: Sequence[NodeCounts]
) -> list[Moments]:
    """Moments for each `draw` of the assignment, all in one pass."""
    query = _node_query(pairs, counts_by_draw[0])
    moments = MomentsQuery(query, request, chances, counts_by_draw)
    cells, _ = _collect(query, ())
    return [
        moments.read(cells.where(cells["draw"] == draw), node_counts) for draw, node_counts in enumerate(counts_by_draw)
    ]


def _node_query(pairs: Pairs, node_counts: NodeCounts) -> NodeQuery:
    return NodeQuery(pairs, len(node_counts.nodes), node_counts.nodes.size, int(node_counts.nodes.sum()))


def _collect(query: NodeQuery, segments: Sequence[str]) -> tuple[Collected, np.ndarray]:
    cells = query.cells()
    names = [name for name in cells.columns if name != "segment"]
    most = MAX_COLLECTED_NUMBERS // len(names)
    rows = cells.limit(most + 1).collect()
    keys = np.array([row["segment"] if segments else WHOLE for row in rows], dtype=object)
    check_segments(keys, segments)
    if len(rows) > most:
        raise InputError(
            f"these metrics, segments and strata would bring over {MAX_COLLECTED_NUMBERS:,} sums to the "
            "driver. Use fewer of one of them, or split the job in two."
        )
    return Collected.of(rows, names), keys
