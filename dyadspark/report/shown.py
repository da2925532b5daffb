"""A run's rows as people are shown them. The stored columns keep their meaning."""

from __future__ import annotations

from collections.abc import Collection

from dyadspark.inference.faults.check import WARNS_BELOW
from dyadspark.spec.diagnostics import OutsideFindings, RunDiagnostics, each_table
from dyadspark.spec.metrics import kind_with
from dyadspark.spec.metrics.funnel import step_name
from dyadspark.spec.results import ResultData, Row

MOST_FEATURED = 12
_TOTALS = ("control_mean", "treatment_mean", "effect", "effect_se", "effect_ci_lower", "effect_ci_upper")


def alpha_of(result: ResultData) -> float:
    """The α of the intervals: a monitored run's is its look's."""
    return look["look_alpha"] if (look := result.findings["monitor"]) else result.findings["alpha"]


def featured_metrics(result: ResultData) -> list[str]:
    """Those that get a plot and charts. Of many, they are the goals and guardrails, or failing those the first few."""
    names = list(dict.fromkeys(row["metric"] for row in _by_aim(result) if row["primary"]))
    return names if len(names) <= MOST_FEATURED else names[: len(result.findings["aims"]) or MOST_FEATURED]


def _by_aim(result: ResultData) -> list[Row]:
    aims = result.findings["aims"]
    return sorted(result.rows, key=lambda row: (row["metric"] not in aims, "goal" not in aims.get(row["metric"], ())))


def shown_rows(result: ResultData) -> list[Row]:
    """Goals come first, and then guardrails. Each row gains `per`, which says what its means are per.

    The size beyond the pair is noise unless the test warns, so it is shown only then, with that test's p-value.
    A row between two treatments gets the part `compare`, and the one on pairs that follows `audience` gets `everyone`.
    """
    tests = result.findings["spillover"]
    warned = {
        (test["metric"], test["treatment"]): test["pvalue_adjusted"]
        for test in tests
        if test["pvalue_adjusted"] < WARNS_BELOW
    }
    rows, control = [], next(row["control"] for row in result.rows if row["primary"])
    # In an exposure log, who is paired with whom depends on the treatment.
    led = {row["metric"] for row in result.rows if row["primary"] and row["estimator"] == "audience"}
    led = set() if any(each["why"] == "exposure_log" for each in audiences(result.findings).values()) else led
    for row in _by_aim(result):
        if _is_second_to_audience(row, led):
            rows.append(_rescaled(row, result) | {"part": "everyone"})
        elif row["control"] != control:
            rows.append(_rescaled(row, result) | {"part": "compare"})
        elif row["part"] != "beyond_pair":
            rows.append(_rescaled(row, result) | _as_decided(row, result.findings))
        elif (key := (row["metric"], row["treatment"])) in warned:
            rows.append(_rescaled(row, result) | {"pvalue": warned[key]})
    return rows


def step_labels(result: ResultData) -> dict[str, tuple[str, str]]:
    """By the metric of each step's row: its funnel, and the step in words."""
    labels = {}
    for name, keys in result.job.get("metrics", {}).items():
        for number, step in enumerate(keys.get("funnel", ()), 1):
            own = step if isinstance(step, dict) else {"step": step}
            text, where = own.get("step") or own["reply"], f" in {own['from']}" if "from" in own else ""
            noun = "a reply" if "reply" in own else "a row"
            labels[step_name(name, number)] = name, f"{number}. {noun}{where}{'' if text == '*' else f' with {text}'}"
    return labels


def audiences(found: RunDiagnostics) -> dict[str, OutsideFindings]:
    """By table, where the read-out `audience` leads."""
    return {name: own for name, table in each_table(found).items() if (own := table.get("outside")) and own["leads"]}


def _is_second_to_audience(row: Row, led: Collection[str]) -> bool:
    is_plain = not (row["primary"] or row["part"] or row["segment"] or row["period"])
    return is_plain and row["metric"] in led and (row["estimator"], row["variance"]) == ("conditional", "guarded")


def _as_decided(row: Row, found: RunDiagnostics) -> Row:
    """A goal or a guardrail is called clear by the decision's own test, whatever the correction over all rows."""
    if not (row["primary"] and row["segment"] is None and row["pvalue"] is not None and row["metric"] in found["aims"]):
        return {}
    tests = sum("goal" in aim for aim in found["aims"].values()) * (len(found["units"]) - 1)
    return {"deciding_pvalue": row["pvalue"] * (tests if "goal" in found["aims"][row["metric"]] else 1)}


def _rescaled(row: Row, result: ResultData) -> Row:
    """To a launch's totals where the traffic is known, and in a segment by user to each of its own users."""
    if row["part"] == "cluster_size":
        return row | {"per": "per cluster"}
    keys = result.job.get("metrics", {}).get(row["metric"], {})
    if row["part"] == "step" and row["metric"] not in {step_name(name, 1) for name in result.job["metrics"]}:
        return row | {"per": "of the step before"}
    only_adds = "formula" in keys and row["metric"] in result.findings["launch_scale"]
    if (kind := kind_with(keys)) and not (kind.is_total or only_adds):
        return row | {"per": kind.per(keys)}
    waits = keys.get("between") or (row["metric"] in result.findings["maturity"] and row["part"] != "rollout")
    if waits and row["level"] == "user":
        return row | {"per": "per mature user"}
    scale, per = 1.0, "per user"
    if row["launch_effect"] is not None and row["estimator"] != "audience":  # runs that 0.2 stored have no launch_scale
        scale = result.findings["launch_scale"].get(row["metric"]) or 1 / result.job["design"]["traffic"]
    if users := result.findings["segment_units"].get(row["segment"]):
        scale, per = scale * sum(result.findings["units"].values()) / users, "per such user"
    return row | {"per": per} | {name: row[name] * scale for name in _TOTALS if row[name] is not None}
