"""The enrolled nodes in each value of the segments by user, for their sample ratios."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dyadspark.moments.counts import NodeCounts
from dyadspark.spark.segments import MAX_VALUES, check_segments, segment_name
from dyadspark.spark.sql import Collected, aggregate, aliased
from dyadspark.spark.units.count import NodeCountsQuery
from dyadspark.spark.units.enrol import EnrolledUnits


def count_by_segment(enrolled: EnrolledUnits, names: Sequence[str]) -> dict[str, NodeCounts]:
    """A cluster counts once in each value that any of its units has."""
    columns, attributes = enrolled.segments, enrolled.attributes
    if not columns:
        return {}
    nodes = enrolled.units.selectExpr(f"explode(array({', '.join(columns)})) AS segment", "cell", *attributes)
    query = NodeCountsQuery(enrolled.chances, len(enrolled.strata), "1D")
    counted = aggregate(
        nodes.distinct() if "node" in attributes else nodes, ["segment", "cell"], aliased(query.sums.table)
    )
    rows = counted.limit(MAX_VALUES * len(columns) * enrolled.cells + 1).collect()
    keys = np.array([row["segment"] for row in rows], dtype=object)
    check_segments(keys, names)
    cells = Collected.of(rows, counted.columns[1:])
    return {str(segment_name(key, names)): query.read(cells.where(keys == key)) for key in sorted(set(keys))}
