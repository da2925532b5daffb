"""Choosing small clusters from history, and judging what they gain over randomizing by user."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from dyadspark.engines.failures import data_faults
from dyadspark.engines.keep import checkpointed
from dyadspark.errors import InputError, Undefined
from dyadspark.inputs.assignments import AssignmentRows
from dyadspark.inputs.events import WHOLE
from dyadspark.inputs.input import Given
from dyadspark.inputs.standard import Inputs
from dyadspark.log import step
from dyadspark.moments.sums import Moments
from dyadspark.pipeline import Enrolment
from dyadspark.planning.history import as_history, describe_history, describe_plan, history_scans, planners
from dyadspark.planning.targets import check_targets
from dyadspark.result import ClusterResult
from dyadspark.spark.lookup.attach import ENDS, join_units
from dyadspark.spark.matching import match
from dyadspark.spark.pairs.clusters import collapse_clusters
from dyadspark.spark.pairs.totals import PairTotals
from dyadspark.spark.passes.together import alone
from dyadspark.spark.plan import fits_broadcast
from dyadspark.spark.sql import aggregate
from dyadspark.spark.sums.collect import collect_moments
from dyadspark.spark.table_scan import Scan
from dyadspark.spark.table_sums import batches_of, completed
from dyadspark.spark.units.enrol import EnrolledUnits, enrol
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.design import planned_shares
from dyadspark.spec.diagnostics import ClusterDiagnostics
from dyadspark.spec.results import Row


@data_faults()
def run_cluster(
    given: Given, analysis: Analysis, traffic: float | None, power: float = 0.8
) -> tuple[ClusterResult, DataFrame]:
    """Also gives each `unit` with its `cluster`. Those are matched on the window, but judged by matching before it."""
    if (traffic := analysis.traffic if traffic is None else traffic) is None:
        raise InputError(
            "give the traffic, which is the share of all users that the experiment will enrol, such as 0.1."
        )
    check_targets([traffic], None, power)
    analysis = as_history(replace(analysis, design=replace(analysis.design, cluster=None)))
    metric, share = _guiding_metric(analysis), traffic * min(planned_shares(analysis.design).values())
    with ExitStack() as stack:
        enrolment, table = Enrolment.of(given, analysis, stack, in_one_arm=True), analysis.table_of[metric]
        scans, enrolled = history_scans(enrolment), enrolment.enrolled
        batches = {name: batches_of(scan, stack) for name, scan in scans.items()}
        pairs = {name: each.kept_pairs(stack) for name, each in batches.items()}
        by_users, scanned = {}, []
        for name, each in batches.items():
            parts = [collect_moments(own, enrolled, scan.request, scan.plan) for scan, own in pairs[name]]
            by_users[name] = each.joining.moments([moments[WHOLE] for moments, _ in parts])
            counts = alone(completed(each.whole, each.joining.counts([counts for _, counts in parts])))
            scanned.append((scans[name], counts, describe_history(analysis.parts[name], by_users[name], counts)))
        of_plan = describe_plan(enrolment, scanned, power)
        inputs = scans[table].inputs
        layout, guiding = next(
            (scan.request.layout, own) for scan, own in pairs[table] if metric in scan.request.layout.metrics
        )
        for_use, *earlier = (
            _clusters(guiding, column, share, enrolled, inputs)
            for column in (*layout.outcomes(metric), *layout.covariates(metric))
        )
        step("Judging the clusters")
        clustered = _enrolled_by_cluster(earlier[0] if earlier else for_use, enrolled, inputs, stack)
        by_clusters = {
            name: each.joining.moments([_moments_by_cluster(own, clustered, scan) for scan, own in pairs[name]])
            for name, each in batches.items()
        }
    sizes = aggregate(aggregate(for_use, ["cluster"], ["count(1) AS size"]), ["size"], ["count(1) AS clusters"])
    diagnostics: ClusterDiagnostics = {
        **of_plan,
        "matched_on": metric,
        "out_of_sample": bool(earlier),
        "sizes": {str(size): count for size, count in sorted(sizes.collect())},
    }
    rows = list(_rows(analysis, by_users, by_clusters, float(traffic), power))
    if earlier and not by_users[table].counted[0].pair_p[analysis.parts[table].layout.covariates(metric)].any():
        unknown = dict.fromkeys(("rel_mde_by_clusters", "gain", "share_inside"))
        rows = [row | unknown | {"note": "the pre-period has no tie to choose clusters by"} for row in rows]
    kind = "long" if inputs.assignments.fields["unit"].fits_long else "string"
    listed = for_use.select(*(F.col(name).cast(kind).alias(name) for name in for_use.columns))
    return ClusterResult(rows, dict(diagnostics), analysis.describe()), listed


def _guiding_metric(analysis: Analysis) -> str:
    """The first sum or count between two users; failing that, the first count of pairs."""
    between = {
        name: metric
        for name, metric in analysis.metrics.items()
        if metric.is_total and not analysis.tables[analysis.table_of[name]].user
    }
    if not between:
        raise InputError(
            "clusters follow the ties between users, so they need a metric on a table with source and target."
        )
    return min(between, key=lambda name: not between[name].has_direction)


def _clusters(pairs: PairTotals, column: int, share: float, enrolled: EnrolledUnits, inputs: Inputs) -> DataFrame:
    """Ids that are all integers are ordered as numbers, however the files hold them."""
    kind = "BIGINT" if inputs.ids.are_integers else "STRING"
    joined = match(
        pairs.whole.selectExpr(*(f"CAST({end} AS {kind}) AS {end}" for end in ENDS), f"S{column} AS s"), share
    )
    units = enrolled.units.selectExpr(f"CAST(id AS {kind}) AS id")
    listed = joined.join(units, F.expr("unit = id"), how="right")
    return checkpointed(listed.selectExpr("id AS unit", "coalesce(cluster, id) AS cluster"))


def _enrolled_by_cluster(
    clusters: DataFrame, enrolled: EnrolledUnits, inputs: Inputs, stack: ExitStack
) -> EnrolledUnits:
    unit = f"CAST(unit AS {'BIGINT' if inputs.ids.as_long else 'STRING'}) AS id"
    rows = clusters.selectExpr(unit, "cluster AS node", "0 AS arm", "0 AS stratum", "0 AS standing")
    listed = AssignmentRows(rows, enrolled.variants, enrolled.strata, inputs.ids.as_long, ["node"])
    return enrol(listed, replace(inputs.analysis.design, cluster="cluster"), enrolled.chances, stack)


def _moments_by_cluster(pairs: PairTotals, clustered: EnrolledUnits, scan: Scan) -> Moments:
    frame = pairs.whole.drop(*(f"{end}_cell" for end in ENDS))
    for end in ENDS:
        frame = join_units(frame, end, clustered.units, fits_broadcast(clustered, scan.inputs.engine))
    pairs = collapse_clusters(replace(pairs, frame=frame, attributes=clustered.attributes, is_kept=False))
    return collect_moments(pairs, clustered, scan.request, scan.plan)[0][WHOLE]


def _rows(
    analysis: Analysis,
    by_users: Mapping[str, Moments],
    by_clusters: Mapping[str, Moments],
    traffic: float,
    power: float,
) -> Iterator[Row]:
    both = zip(planners(analysis, by_users, power), planners(analysis, by_clusters, power), strict=True)
    for (names, users), (_, clusters) in both:
        row = names | {"traffic": traffic, "cuped": users.is_adjusted, "share_inside": clusters.share_inside}
        row |= dict.fromkeys(("rel_mde_by_users", "rel_mde_by_clusters", "gain"))
        row["note"] = "the metric is zero, or does not vary, in this history"
        try:
            if users.baseline and (error := clusters.standard_error(traffic)):
                row["gain"], row["note"] = (users.standard_error(traffic) / error) ** 2, None
                row["rel_mde_by_users"] = users.relative_mde(traffic)
                row["rel_mde_by_clusters"] = clusters.relative_mde(traffic)
        except Undefined as reason:
            row["note"] = str(reason)
        yield row
