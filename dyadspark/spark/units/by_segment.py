"""The segments by user: which there are, and the enrolled nodes in each, for their sample ratios."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from pyspark.sql import Column
from pyspark.sql import functions as F

from dyadspark.moments.counts import NodeCounts
from dyadspark.spark.segments import FEWEST_USERS, MAX_VALUES_OF_PAIRS, at_most, commonest, pooled, segment_name
from dyadspark.spark.sql import Collected, aggregate, aliased
from dyadspark.spark.units.count import NodeCountsQuery
from dyadspark.spark.units.enrol import EnrolledUnits
from dyadspark.spec.analysis import FIRST_USER_SEGMENT


def limit_segments(enrolled: EnrolledUnits, by_pair: bool) -> EnrolledUnits:
    """Pools the values that very few users have, and more where a column has too many.

    `by_pair` adds each with fewer.
    """
    if not enrolled.segments:
        return enrolled
    keys = f"explode(array({', '.join(enrolled.segments)})) AS segment"
    kept = commonest(enrolled.units.selectExpr(keys, "1 AS weight"), FEWEST_USERS)
    limits, columns = (
        {"": kept} | ({"few_": at_most(MAX_VALUES_OF_PAIRS, kept)} if by_pair else {}),
        dict[str, Column](),
    )
    for index, name in enumerate(enrolled.segments, FIRST_USER_SEGMENT):
        columns |= {prefix + name: pooled(F.col(name), index, own) for prefix, own in limits.items()}
    return replace(enrolled, units=enrolled.units.withColumns(columns))


def count_by_segment(enrolled: EnrolledUnits, names: Mapping[int, str]) -> dict[str, NodeCounts]:
    """A cluster counts once in each value that any of its units has."""
    columns, attributes = enrolled.segments, enrolled.attributes
    if not columns:
        return {}
    nodes = enrolled.units.selectExpr(f"explode(array({', '.join(columns)})) AS segment", "cell", *attributes)
    if is_clustered := "node" in attributes:
        nodes = aggregate(nodes, nodes.columns, ["count(1) AS members"])
    query = NodeCountsQuery(enrolled.chances, len(enrolled.strata), "members" if is_clustered else "1D")
    counted = aggregate(nodes, ["segment", "cell"], aliased(query.sums.table))
    cells = Collected.fetch(counted, ["segment", "cell", *query.sums.table])
    return {str(segment_name(key, names)): query.read(cells.in_slice(key)) for key in sorted(set(cells.segments))}
