"""A result as text."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date, timedelta

from dyadspark.inference.differences import differing
from dyadspark.inference.faults import describe_failure
from dyadspark.report.checks import rules_out_spillover
from dyadspark.report.formats import counts, interval, level, number, percent, pvalue, readout
from dyadspark.report.planning_summary import summarize_aa, summarize_clusters, summarize_power
from dyadspark.report.shown import MOST_FEATURED, alpha_of, audiences, shown_rows
from dyadspark.report.text_table import VERSUS, Cell, Summary, cell, signed, summary_of, table_of, titler
from dyadspark.spec.diagnostics import CapFindings, OutsideFindings, RunDiagnostics, each_table
from dyadspark.spec.explain import ROLES
from dyadspark.spec.results import ResultData, Row

# Where a row went, if not into a variant.
_FATES = {
    "mixed": "between two variants",
    "unassigned": "with a user who is not enrolled",
    "self_loop": "from a user to themself",
    "null_id": "with an id missing",
    "null_time": "with no time",
    "duplicate": "sent again",
    "before_exposure": "before either user was exposed",
    "before_enrolment": "before both users were enrolled",
    "after_within": "after the pair's time had run out",
}


def summarize(result: ResultData) -> Summary:
    by_kind = {"run": _effects, "aa": summarize_aa, "power": summarize_power, "cluster": summarize_clusters}
    return by_kind[result.kind](result)


def fate(reason: str) -> str:
    return _FATES.get(reason, f"inside “{reason}”")


def _effects(result: ResultData) -> Summary:
    rows = shown_rows(result)
    means = {
        "mean": cell("per", str),
        "control": cell("control_mean", number),
        "treatment": cell("treatment_mean", number),
    }
    figures: dict[str, Cell] = {
        "effect": cell("effect", signed),
        "relative": cell("rel_effect", percent),
        f"{level(alpha_of(result))} interval": interval,
        "p": cell("pvalue", pvalue),
        "adjusted p": cell("pvalue_adjusted", pvalue),
    }
    primary = [row for row in rows if row["primary"]]
    parts = [row for row in rows if row["part"] in (*ROLES, "beyond_pair")]
    sizes = [row for row in rows if row["part"] == "cluster_size"]
    rollout = [row for row in rows if row["part"] == "rollout"]
    on_pairs = [row for row in rows if row["part"] == "everyone"]
    compared = [row for row in rows if row["part"] == "compare"]
    others = [row for row in rows if not (row["primary"] or row["part"] or row["period"])]
    periods = [row for row in rows if row["period"]]
    by_period = {"relative": figures["relative"], f"{level(result.findings['alpha'])} interval": interval}
    leading = ", ".join(dict.fromkeys(map(readout, primary)))
    tables = [
        table_of(f"Primary read-out ({leading})", primary, {}, means | figures),
        table_of("If everyone had it: on enrolled pairs alone", on_pairs, {}, means | figures),
        table_of("During the rollout, with partners who lack the treatment", rollout, {}, means | figures),
        table_of("The funnels, step by step", [row for row in rows if row["part"] == "step"], {}, means | figures),
        table_of("The clusters' sizes", sizes, {}, means | figures),
        table_of("Between the treatments", compared, VERSUS, figures),
        table_of("Parts of the effect", parts, {"part": cell("part", str)}, figures),
        table_of("The timeline", periods, {"from": cell("period_start", str)}, by_period, is_aside=True),
        table_of("Other read-outs", others, {"read-out": readout}, figures, is_aside=True),
    ]
    summary = summary_of(result, _versus(primary), [table for table in tables if table.rows], list(_facts(result)))
    return replace(summary, dates=_dates(result.findings))


def _dates(found: RunDiagnostics) -> str:
    """As in: Data from 2026-03-01 through 2026-03-07 (UTC). Look 7 of 14."""
    look, window = found["monitor"], found["times"].get("window")
    count = f"Look {look['look']:,} of {look['looks']:,}." if look else ""
    if not window:  # the job has none, or an earlier release stored the run
        return f"Data before {look['end']}. {count}" if look else ""
    start, end = window["start"] or window["first_row"], window["end"]
    if end and " " not in end:
        until = f"through {date.fromisoformat(end) - timedelta(days=1)}"
    else:
        until = f"until {end or window['last_row'] or 'now'}"
    return f"Data {f'from {start} ' if start else ''}{until} ({window['timezone']}). {count}".rstrip()


def _facts(result: ResultData) -> Iterator[str]:
    found, title = result.findings, titler(result.rows)
    yield from scope_sentences(result)
    yield f"Users: {counts(found['units'])}"
    if left_out := found["assignments"].get("unexposed_left_out"):
        yield f"Users left out as not exposed: {left_out:,}"
    for name, table in each_table(found).items():
        rows = ", ".join(f"{count:,} {fate(reason)}" for reason, count in table["rows"].items() if count) or "none"
        whose = f" of {name}" if "tables" in found else ""
        if table["pre_window_rows"]:
            whose += ", with the pre-period"
        yield f"Rows{whose}: {rows}"
    if nulls := {name: count for name, count in found["null_values"].items() if count}:
        yield f"Null values, which add nothing: {counts(nulls)}"
    yield from (cap_sentence(name, cap) for name, cap in found["caps"].items())
    adjusted = (r for r in result.rows if r["primary"] and not r["segment"] and r["variance_reduction"] is not None)
    if widths := {title(row): round(100 * (1 - row["variance_reduction"]) ** 0.5) - 100 for row in adjusted}:
        each = ", ".join(f"{name} {change:+}%" for name, change in widths.items())
        spread = f"from {min(widths.values()):+}% to {max(widths.values()):+}%"
        said = spread if len(widths) > MOST_FEATURED else each
        yield f"The pre-period (CUPED) changed the width of the intervals: {said}"
    if found["differences"] and not differing(found["differences"]):
        yield "The segments do not differ beyond noise."
    if rules_out_spillover(found) and "spillover" not in (warning["code"] for warning in found["warnings"]):
        yield "Any effect on the partners' other ties is smaller than the effect. No test sees a queue or a ranking."
    yield from map(describe_failure, () if found["decisions"] else found["failed_gates"])


def scope_sentences(result: ResultData) -> Iterator[str]:
    """What the means and the effects are."""
    traffic, rows = result.findings.get("traffic") or result.job.get("design", {}).get("traffic"), result.rows
    if by_table := audiences(result.findings):
        yield from _audience_sentences(by_table, traffic, "tables" in result.findings)
    elif any(row["level"] != "user" for row in rows):
        is_scaled = traffic and traffic < 1 and any(row["launch_effect"] is not None for row in rows)
        scope = (
            f"all users had that variant, scaled up from the {100 * traffic:g}% who are enrolled" if is_scaled else ""
        )
        yield f"The means are as if {scope or 'all enrolled users had that variant'}."
    if names := dict.fromkeys(row["metric"] for row in rows if row["level"] == "user" and not row["part"]):
        whose = (
            "whose whole cluster gets the treatment. That is a launch's effect, as far as clusters keep to themselves."
            if result.findings["clusters"]
            else "who gets the treatment while the others keep their variants. A launch changes the others too, so its "
            "effect can differ."
        )
        yield f"From one user's events ({', '.join(names)}): this is the effect on a user {whose}"


def _audience_sentences(by_table: Mapping[str, OutsideFindings], traffic: float, has_tables: bool) -> Iterator[str]:
    why = {
        "all_enrolled": "all who are eligible are enrolled, and some of their partners are not",
        "exposure_log": "only users who were exposed are enrolled, and the others stay as they are",
        "more_than_traffic": "the users have more partners outside the experiment than that share explains",
        None: "the job asks for that",
    }
    reasons = " and ".join(dict.fromkeys(why[each["why"]] for each in by_table.values()))
    yield (
        f"The figures are for a launch to the eligible users alone, of whom {100 * traffic:g}% are enrolled. It is no "
        f"launch to everyone, as {reasons}. The means are for each eligible user, and have their rows with any partner."
    )
    for name, each in by_table.items():
        share, whose = percent(each["share"], signed=False), f" in {name}" if has_tables else ""
        yield f"{share} of the enrolled users' rows{whose} ({each['rows']:,}) have a partner outside the experiment."


def cap_sentence(metric: str, cap: CapFindings) -> str:
    least = f"{number(cap['least'])} to " if "least" in cap else ""
    return (
        f"Cap on {metric}: {least}{number(cap['cap'])} a pair, which touched {cap['capped_pairs']:,} of "
        f"{cap['pairs']:,} pairs ({percent(cap['share_capped'], signed=False)})"
    )


def _versus(rows: Sequence[Row]) -> str:
    return f"{', '.join(dict.fromkeys(row['treatment'] for row in rows))} against {rows[0]['control']}"
