"""The Spark producer of Moments: pairs, then nodes, then one small collect."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dyadspark.errors import InputError
from dyadspark.inputs.resolve import Inputs
from dyadspark.moments.counts import Census, Tally
from dyadspark.moments.sums import Moments
from dyadspark.spark.pairs.caps import apply_caps, cap_values
from dyadspark.spark.pairs.totals import Pairs, collapse_clusters, sum_to_pairs
from dyadspark.spark.plan import Plan
from dyadspark.spark.segments import WHOLE, check_segments, segment_name
from dyadspark.spark.sql import Collected
from dyadspark.spark.sums.rows import TallyQuery
from dyadspark.spark.sums.stages import NodeQuery
from dyadspark.spark.sums.symbols import MomentsQuery
from dyadspark.spark.units.count import Chances
from dyadspark.spark.units.enrol import Enrolment
from dyadspark.spec.analysis import Analysis, Request
from dyadspark.spec.metrics import Layout

MAX_COLLECTED_NUMBERS = 20_000_000


@dataclass(frozen=True)
class NodePairs:
    """Capped totals between nodes: what every later sum starts from."""

    pairs: Pairs
    caps: dict[str, float]


def node_pairs(inputs: Inputs, enrolment: Enrolment, analysis: Analysis, request: Request, plan: Plan) -> NodePairs:
    pairs = sum_to_pairs(inputs, enrolment, analysis, request, plan)
    caps = cap_values(pairs, request.layout)
    if caps:
        pairs = apply_caps(pairs, request.layout, caps)
    return NodePairs(collapse_clusters(pairs, enrolment.cells) if analysis.design.cluster else pairs, caps)


def produce(
    summed: NodePairs, enrolment: Enrolment, request: Request, segments: Sequence[str] = ()
) -> tuple[dict[str | None, Moments], Tally]:
    """Moments for the whole (under None) and for each segment, and where the rows went."""
    census = enrolment.census
    query = _node_query(summed.pairs, census)
    moments, tally = (
        MomentsQuery(query, request, enrolment.chances, [census]),
        TallyQuery(query, request.layout),
    )
    cells, keys = _collect(query, segments)
    with np.errstate(over="ignore", invalid="ignore"):
        by_segment = {
            segment_name(key, segments): moments.read(cells.where(keys == key), census)
            for key in sorted({WHOLE, *keys})
            if key == WHOLE or tally.window_rows(cells.where((keys == key) & (cells["cell"] >= 0)))
        }
    return by_segment, tally.read(cells.where(keys == WHOLE), census, summed.caps)


def count_pairs(summed: NodePairs, enrolment: Enrolment, layout: Layout) -> tuple[int, Tally]:
    """How many pairs and self-loops were kept, and where the rows went."""
    query = _node_query(summed.pairs, enrolment.census)
    tally, ends = TallyQuery(query, layout), query.total(query.over_ends("if(kind >= 0, 1D, 0D)"))
    cells, _ = _collect(query, ())
    return round(cells[ends].sum() / 2), tally.read(cells, enrolment.census, summed.caps)


def produce_draws(pairs: Pairs, request: Request, chances: Chances, censuses: Sequence[Census]) -> list[Moments]:
    """Moments for each `draw` of the assignment, all in one pass."""
    query = _node_query(pairs, censuses[0])
    moments = MomentsQuery(query, request, chances, censuses)
    cells, _ = _collect(query, ())
    return [moments.read(cells.where(cells["draw"] == draw), census) for draw, census in enumerate(censuses)]


def _node_query(pairs: Pairs, census: Census) -> NodeQuery:
    return NodeQuery(pairs, len(census.nodes), census.nodes.size, int(census.nodes.sum()))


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
