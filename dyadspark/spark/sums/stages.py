"""Pairs to ends to nodes to cells. The cells' few rows are all that reaches the driver.

A cell is one arm of one stratum, numbered stratum × arms + arm. Dropped rows pass through in cells of their own,
numbered −`dropped`. What is summed at each stage is asked for through query.py.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.spark.sql import aggregate, aliased, project


def to_ends(
    pairs: DataFrame, attributes: Sequence[str] = (), directed: Iterable[int] = (), both: bool = True
) -> DataFrame:
    """Each pair twice, once as each end sees it, so a sum over ends counts every pair and self-loop double.

    Adds `node`, `cell`, the partner's `far_cell`, `is_loop`, each attribute and its `far_` twin, and for each
    `directed` column what the node `sent`. Without `both`, each pair comes once, as `lo` sees it.
    """
    columns = {"node": "if(is_lo, lo, hi)", "is_loop": "dropped = 0 AND lo = hi"}
    for name in ("cell", *attributes):
        columns[name] = f"if(is_lo, lo_{name}, hi_{name})"
        columns[f"far_{name}"] = f"if(is_lo, hi_{name}, lo_{name})"
    columns |= {name: f"if(dropped > 0, -dropped, {columns[name]})" for name in ("cell", "far_cell")}
    for k in directed:
        columns[f"sent{k}"] = f"if(is_lo, forward{k}, S{k} - forward{k})"
    is_lo = "explode(array(true, false))" if both else "true"
    return project(project(pairs, ["*"], {"is_lo": is_lo}), ["*"], columns)


def sum_to_nodes(
    ends: DataFrame,
    keys: Sequence[str],
    sums: Mapping[str, str],
    partial_sums: bool = True,
    terms: Mapping[str, str] | None = None,
) -> DataFrame:
    """One row for each node that has a pair: `node`, `cell`, the other `keys`, and the sums over its partners.

    The sums may use the `terms`, which are worked out for each end after the shuffle.
    """
    if not partial_sums:
        ends = ends.repartition("node", *(key for key in keys if key in ("segment", "draw")))
    ends = ends.selectExpr("*", *aliased(terms)) if terms else ends
    return aggregate(ends, ["node", "cell", *keys], aliased(sums))


def from_whole(frame: DataFrame, columns: Sequence[str], keys: Sequence[str]) -> DataFrame:
    """Gives these columns, in each slice, the value that the same key has in the whole: 0 for an idle user."""
    if not columns:
        return frame
    whole = frame.where("segment = ''").selectExpr(*(f"{name} AS whole_{name}" for name in (*keys, *columns)))
    joined = whole.join(frame, F.expr(" AND ".join(f"whole_{key} = {key}" for key in keys)), how="right")
    return joined.withColumns({name: F.expr(f"coalesce(whole_{name}, 0D)") for name in columns}).drop(
        *(f"whole_{name}" for name in (*keys, *columns))
    )


def sum_to_cells(nodes: DataFrame, keys: Sequence[str], sums: Mapping[str, str]) -> DataFrame:
    """One row for each `cell` and value of the other `keys`, with the sums over its nodes."""
    return aggregate(nodes, ["cell", *keys], aliased(sums))
