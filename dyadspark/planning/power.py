"""Planning: from one scan of history, the effect that each share of traffic can detect."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from operator import itemgetter

from dyadspark.engines.failures import data_faults
from dyadspark.errors import InputError, Undefined
from dyadspark.inference.planning import Planner, history_request
from dyadspark.inference.rows import why_immature
from dyadspark.inputs.input import Given
from dyadspark.pipeline import Enrolment
from dyadspark.planning.audience import aimed, in_audience
from dyadspark.planning.history import as_history, describe_history, describe_plan, history_scans, planners
from dyadspark.planning.targets import DEFAULT_TRAFFIC, check_targets
from dyadspark.result import PowerResult
from dyadspark.spark.passes.rows import keep_for_later
from dyadspark.spark.passes.together import alone
from dyadspark.spark.table_sums import sum_table
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.design import planned_shares
from dyadspark.spec.diagnostics import PowerDiagnostics
from dyadspark.spec.request import Needs, Request
from dyadspark.spec.results import Row
from dyadspark.spec.warnings import warning
from dyadspark.spec.window import DAY

# With fewer units than this in an arm, or pairs inside it, the normal approximation is a poor guide.
FEWEST_EXPECTED = 30


@data_faults()
def run_power(
    given: Given,
    analysis: Analysis,
    traffic: Sequence[float] | None,
    mde: float | None,
    power: float,
    days: Sequence[float] | None = None,
    audience: str | bool | None = None,
) -> PowerResult:
    check_targets(traffic, mde, power, days)
    shares = [float(share) for share in (traffic if traffic is not None else () if mde else DEFAULT_TRAFFIC)]
    analysis = as_history(analysis, until_last_look=days is None)
    given, analysis = in_audience(given, audience), aimed(analysis, 1) if audience else analysis
    lengths = sorted({int(count) for count in days}, reverse=True) if days is not None else []
    rows: list[Row] = []
    diagnostics: PowerDiagnostics | None = None
    with ExitStack() as kept:
        for length in lengths or [0]:
            own = _first_days(analysis, length) if length else analysis
            enrolment = Enrolment.of(given, own, kept, in_one_arm=True)
            scans = history_scans(enrolment)
            if lengths[1:] and not diagnostics:  # the shorter ones read what the longest has kept
                scans, given = keep_for_later(scans, given, kept)
            requests = {name: _rollout_request(scan.inputs.analysis) for name, scan in scans.items()}
            sums = {
                name: alone(
                    sum_table(scan, Needs(scan.request, None, requests[name], own.parts[name].may_count_outside))
                )
                for name, scan in scans.items()
            }
            scanned = [
                (scans[name], each.counts, describe_history(own.parts[name], each.whole, each.counts))
                for name, each in sums.items()
            ]
            diagnostics = diagnostics or describe_plan(enrolment, scanned, power)
            apart = {
                metric: (rollout.moments, request.layout)
                for name, request in requests.items()
                if request and (rollout := sums[name].rollout)
                for metric in own.parts[name].rollout_metrics
            }
            maturity = {name: users for scan in scans.values() for name, users in scan.maturity().items()}
            treated = 1 - planned_shares(own.design)[own.design.control]
            for names, planner in planners(own, {name: each.whole for name, each in sums.items()}, power):
                for row in _rows(planner, shares, mde):
                    if names["control"] != own.design.control:
                        row["rel_mde_all_control"] = None
                    elif row["traffic"] and planner.metric in apart:
                        with suppress(Undefined):
                            others = replace(planner, history=apart[planner.metric][0], layout=apart[planner.metric][1])
                            row["rel_mde_rollout"] = planner.rollout_mde(row["traffic"], others, treated)
                    if why_immature(maturity.get(planner.metric)):
                        row |= {"baseline": None, "note": "the test would end before this metric's span does"}
                    rows.append(names | {"days": length or None} | row)
    named = itemgetter("metric", "control", "treatment")
    order = list(dict.fromkeys(map(named, rows)))
    rows.sort(key=lambda row: (order.index(named(row)), row["days"] or 0))
    assert diagnostics is not None
    if mde and mde >= 1:
        diagnostics["warnings"].insert(0, warning("mde_too_large", mde=mde, meant=mde / 100))
    return PowerResult(rows, dict(diagnostics), analysis.describe())


def _rollout_request(analysis: Analysis) -> Request | None:
    if not analysis.rollout_metrics:
        return None
    # In history all users are mature together, so only with clusters is anything divided by their number.
    layout = replace(analysis.for_rollout, is_rollout=bool(analysis.design.cluster)).layout
    return history_request(layout, self_loops=True)


def _first_days(analysis: Analysis, days: int) -> Analysis:
    window = analysis.span("window")
    if window is None or window.start is None:
        raise InputError("days are counted from the window's start. Give a window, and the table's time.")
    end = window.after(window.start, days * DAY)
    if window.end is not None and end > window.end:
        raise InputError(
            f"days has {days}, but the window ends before that, at {window.text(window.end)}. "
            "Give a longer history, or fewer days."
        )
    return analysis.ending_at(end)


def _rows(planner: Planner, shares: Sequence[float], mde: float | None) -> Iterator[Row]:
    for share in [*shares, *([None] if mde else [])]:
        row: Row = dict.fromkeys(("baseline", "traffic", "rel_se", "rel_mde", "rel_mde_all_control", "rel_mde_rollout"))
        row |= dict.fromkeys(("target_mde", "traffic_needed", "note"))
        row |= {
            "traffic": share,
            "cuped": planner.is_adjusted,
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
    smaller, users = traffic * min(planner.shares), planner.history.nodes.sum()
    pairs = planner.history.counted[0].degrees.mean * users / 2
    thin = smaller * users < FEWEST_EXPECTED or (0 < smaller**2 * pairs < FEWEST_EXPECTED and not planner.of_audience)
    return {
        "rel_se": planner.standard_error(traffic) / abs(planner.baseline),
        "rel_mde": mde,
        "rel_mde_all_control": planner.with_others_in_control(traffic).relative_mde(1) if traffic < 1 else None,
        "note": f"a variant would have under {FEWEST_EXPECTED} users or pairs, so this is only a rough guide"
        if thin
        else None,
    }


def _out_of_reach(planner: Planner, mde: float | None) -> Row:
    return {
        "note": f"no traffic is enough to detect {mde:.2%}: all users together detect {planner.relative_mde(1):.2%}"
    }
