"""Planning: from one scan of history, the effect that each share of traffic can detect."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

from dyadspark.engines.failures import data_faults
from dyadspark.errors import Problems
from dyadspark.inference.diagnostics import concentration_warnings, describe_scan, effective_nodes
from dyadspark.inference.estimators import Undefined
from dyadspark.inference.planning import Planner
from dyadspark.inputs.input import Given
from dyadspark.pipeline import Enrolment
from dyadspark.planning.targets import DEFAULT_TRAFFIC, check_targets
from dyadspark.result import PowerResult
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.design import planned_shares
from dyadspark.spec.request import Request
from dyadspark.spec.results import Row

# With fewer units than this in an arm, or pairs inside it, the normal approximation is a poor guide.
FEWEST_EXPECTED = 30


@data_faults()
def run_power(
    given: Given,
    analysis: Analysis,
    traffic: Sequence[float] | None,
    mde: float | None,
    power: float,
) -> PowerResult:
    check_targets(traffic, mde, power)
    _check_design(analysis)
    shares = [float(share) for share in (traffic if traffic is not None else () if mde else DEFAULT_TRAFFIC)]
    # Strata only lower the variance, so a plan without them errs on the safe side.
    design = replace(analysis.design, stratum=None, traffic=None, kind="bernoulli")
    alpha = analysis.looks[-1].alpha if analysis.looks else analysis.readout.alpha
    # History has no experiment in it, and so no exposure.
    analysis = analysis.for_planning().until_last_look()
    everyone = analysis.assignments.but(time=None, unexposed="drop", since=None, within=None)
    analysis = replace(
        analysis, design=design, monitor=None, readout=analysis.readout.but(alpha=alpha), assignments=everyone
    )
    enrolment = Enrolment.of(given, analysis, in_one_arm=True)
    (control, control_share), *treatments = planned_shares(design).items()
    scanned, histories, rows = [], {}, []
    for name, part in analysis.parts.items():
        scan = enrolment.scan(name, Request(part.layout, self_loops=part.keeps_loops))
        sums = scan.sums()
        history = histories[name] = sums.segments[None]
        found = describe_scan(part, sums.counts)
        effective = {metric: effective_nodes(history, k) for k, metric in enumerate(part.layout.additive)}
        found["warnings"] += concentration_warnings(effective, "users", sums.counts.caps)
        scanned.append((scan, sums.counts, found))
    diagnostics = enrolment.diagnostics(scanned, {"alpha": alpha, "power": power})
    for metric, (treatment, share) in product(analysis.metrics, treatments):
        table = analysis.table_of[metric]
        planner = Planner(histories[table], analysis.parts[table].layout, metric, (share, control_share), alpha, power)
        names = dict.fromkeys(("experiment", "run_date")) | {"metric": metric, "control": control}
        rows += [names | {"treatment": treatment} | row for row in _rows(planner, shares, mde)]
    return PowerResult(rows, diagnostics, analysis.describe())


def _check_design(analysis: Analysis) -> None:
    problems = Problems()
    problems.require(
        not (analysis.design.probability or analysis.design.splits_by_stratum),
        "power plans with one split for all users. Give that as design.split.",
    )
    problems.require(
        not (analysis.design.cluster or any(p.keeps_loops and not p.table.user for p in analysis.parts.values())),
        "power cannot plan with clusters or kept self-loops: they shrink with traffic more slowly than pairs "
        "do, so the metric itself would change with it. Use aa, or plan without them.",
    )
    problems.raise_any()


def _rows(planner: Planner, shares: Sequence[float], mde: float | None) -> Iterator[Row]:
    for share in [*shares, *([None] if mde else [])]:
        row: Row = dict.fromkeys(("baseline", "traffic", "rel_se", "rel_mde", "target_mde", "traffic_needed", "note"))
        row |= {
            "traffic": share,
            "cuped": planner.layout.has_covariates,
            "target_mde": None if share else mde,
        }
        try:
            row["baseline"] = planner.baseline
            if share is None and mde:
                row["traffic"] = row["traffic_needed"] = planner.traffic_needed(mde)
            row |= _at(planner, row["traffic"]) if row["traffic"] else _out_of_reach(planner, mde)
        except Undefined as reason:
            row["note"] = str(reason)
        yield row


def _at(planner: Planner, traffic: float) -> Row:
    mde = planner.relative_mde(traffic)
    if not mde:
        raise Undefined("the metric does not vary in this history")
    smaller, users = traffic * min(planner.shares), planner.history.units
    pairs = planner.history.planned[0].degrees.mean * users / 2
    thin = smaller * users < FEWEST_EXPECTED or 0 < smaller**2 * pairs < FEWEST_EXPECTED
    return {
        "rel_se": planner.standard_error(traffic) / abs(planner.baseline),
        "rel_mde": mde,
        "note": f"an arm would have under {FEWEST_EXPECTED} units or pairs, so this is only a rough guide"
        if thin
        else None,
    }


def _out_of_reach(planner: Planner, mde: float | None) -> Row:
    return {
        "note": f"no traffic is enough to detect {mde:.2%}: all users together detect {planner.relative_mde(1):.2%}"
    }
