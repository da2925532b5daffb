"""A job's analysis, turned to history in which no experiment ran."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product

from dyadspark.errors import InputError
from dyadspark.inference.diagnostics import concentration_warnings, describe_scan, effective_nodes
from dyadspark.inference.planning import Planner, history_request
from dyadspark.moments.counts import ScanCounts
from dyadspark.moments.sums import Moments
from dyadspark.pipeline import Enrolment
from dyadspark.spark.table_scan import Scan
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.comparison import against_control, between_treatments
from dyadspark.spec.design import planned_shares
from dyadspark.spec.diagnostics import PowerDiagnostics, ScanFindings
from dyadspark.spec.results import Row


def as_history(analysis: Analysis, until_last_look: bool = True) -> Analysis:
    """Everyone counts from the start, and α is that of a monitor's last look."""
    if analysis.design.probability or analysis.design.splits_by_stratum:
        raise InputError("planning takes one split for all users. Give that as design.split.")
    alpha = analysis.looks[-1].alpha if analysis.looks else analysis.readout.alpha
    analysis = analysis.for_planning().until_last_look() if until_last_look else analysis.for_planning()
    return replace(
        analysis,
        # Strata only lower the variance, so a plan without them errs on the safe side.
        design=replace(analysis.design, stratum=None, traffic=None, kind="bernoulli"),
        monitor=None,
        readout=analysis.readout.but(alpha=alpha, readouts=None),
        assignments=analysis.assignments.but(time=None, unexposed="drop", conflicts="drop", since=None, within=None),
    )


def history_scans(enrolment: Enrolment) -> dict[str, Scan]:
    return {
        name: enrolment.scan(name, history_request(part.layout, part.keeps_loops))
        for name, part in enrolment.analysis.parts.items()
    }


def describe_history(analysis: Analysis, history: Moments, counts: ScanCounts) -> ScanFindings:
    found = describe_scan(analysis, counts)
    effective = {
        metric: effective_nodes(history, k, of_audience=True) for metric, k in analysis.layout.measured.items()
    }
    found["warnings"] += concentration_warnings(effective, analysis, counts.caps)
    return found


def describe_plan(
    enrolment: Enrolment, scanned: Sequence[tuple[Scan, ScanCounts, ScanFindings]], power: float
) -> PowerDiagnostics:
    return {
        "units": enrolment.enrolled.count,
        "alpha": enrolment.analysis.readout.alpha,
        "power": power,
        **enrolment.joined_and_checked(scanned),
        **enrolment.describe_inputs(),
        "engine": enrolment.describe_engine(),
    }


def planners(analysis: Analysis, by_table: Mapping[str, Moments], power: float) -> Iterator[tuple[Row, Planner]]:
    """One for each metric and comparison, after the columns that name it."""
    shares = list(planned_shares(analysis.design).items())
    comparisons = against_control(len(shares))
    comparisons += between_treatments(len(shares)) if analysis.readout.compare == "all" else []
    for metric, comparison in product(analysis.metrics, comparisons):
        (control, control_share), (treatment, share) = (shares[arm] for arm in comparison)
        table, alpha = analysis.table_of[metric], analysis.readout.alpha
        names = {"experiment": None, "run_date": None, "metric": metric, "control": control, "treatment": treatment}
        yield (
            names,
            Planner(by_table[table], analysis.parts[table].layout, metric, (share, control_share), alpha, power),
        )
