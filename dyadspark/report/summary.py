"""A result as text."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from dyadspark.inference.across_tables import each_table
from dyadspark.report.formats import counts, interval, level, number, percent, pvalue, readout
from dyadspark.report.planning_summary import summarize_aa, summarize_clusters, summarize_power
from dyadspark.report.text_table import Cell, Summary, cell, notes_of, signed, summary_of, table_of, titler
from dyadspark.spec.results import ResultData, Row


def summarize(result: ResultData) -> Summary:
    return {"run": _effects, "aa": summarize_aa, "power": summarize_power, "cluster": summarize_clusters}[result._kind](
        result
    )


def alpha_of(result: ResultData) -> float:
    """The α of the intervals: a monitored run's is its look's."""
    return result.rows[0].get("look_alpha") or result.diagnostics["alpha"]


def _effects(result: ResultData) -> Summary:
    rows, notes = result.rows, notes_of(result.rows)
    means = {"control": cell("control_mean", number), "treatment": cell("treatment_mean", number)}
    figures: dict[str, Cell] = {
        "effect": cell("effect", signed),
        "relative": cell("rel_effect", percent),
        f"{level(alpha_of(result))} interval": interval,
        "p": cell("pvalue", pvalue),
        "adjusted p": cell("pvalue_adjusted", pvalue),
        "at launch": cell("launch_effect", signed),
    }
    primary = [row for row in rows if row["primary"]]
    parts = [row for row in rows if row["part"]]
    others = [row for row in rows if not (row["primary"] or row["part"] or row["period"])]
    periods = [row for row in rows if row["period"]]
    by_period = {"relative": figures["relative"], f"{level(result.diagnostics['alpha'])} interval": interval}
    leading = ", ".join(dict.fromkeys(map(readout, primary)))
    tables = [
        table_of(f"Primary read-out ({leading})", primary, {}, means | figures, notes),
        table_of("Parts of the effect", parts, {"part": cell("part", str)}, figures, notes),
        replace(
            table_of("The timeline", periods, {"from": cell("period_start", str)}, by_period, notes), is_aside=True
        ),
        replace(table_of("Other read-outs", others, {"read-out": readout}, figures, notes), is_aside=True),
    ]
    summary = summary_of(result, _versus(rows), [table for table in tables if table.rows], _facts(result))
    if not (look := result.diagnostics.get("monitor")):
        return summary
    return replace(summary, look=f"Look {look['look']:,} of {look['looks']:,}, with the data before {look['end']}.")


def _facts(result: ResultData) -> list[str]:
    found, title = result.diagnostics, titler(result.rows)
    lines = [f"Units: {counts(found['units'])} (sample ratio p: {pvalue(found['srm_pvalue'])})"]
    for name, table in each_table(found).items():
        rows = counts({reason: count for reason, count in table["rows"].items() if count}) or "none"
        lines.append(f"Rows of {name}: {rows}" if "tables" in found else f"Rows: {rows}")
    lines += scope_sentences(result)
    if left_out := found["assignments"].get("unexposed_left_out"):
        lines.append(f"Units left out as not exposed: {left_out:,}")
    if nulls := {name: count for name, count in found["null_values"].items() if count}:
        lines.append(f"Null values, which add nothing: {counts(nulls)}")
    lines += [cap_sentence(name, cap) for name, cap in found["caps"].items()]
    saved = [
        f"{title(row)} {round(100 * row['variance_reduction'])}%"
        for row in result.rows
        if row["primary"] and row["segment"] is None and row["variance_reduction"] is not None
    ]
    if saved:
        lines.append(f"Variance saved by CUPED: {', '.join(saved)}")
    if tests := [f"{title(test)} {pvalue(test['pvalue_adjusted'])}" for test in found.get("spillover", ())]:
        lines.append(f"Spillover test, p after Holm: {', '.join(tests)}")
    return lines + [f"FAILED GATE {gate['gate']}: {gate['message']}" for gate in found.get("failed_gates", ())]


def scope_sentences(result: ResultData) -> Iterator[str]:
    """What the effects are, where that is not simply a launch's."""
    if names := dict.fromkeys(row["metric"] for row in result.rows if row["level"] == "user"):
        yield (
            f"From one user's events ({', '.join(names)}): this is the effect on a user who gets the treatment while "
            "the others keep their variants. A launch changes the others too, so its effect can differ."
        )
    has_pairs = any(row["level"] != "user" for row in result.rows)
    if has_pairs and result.diagnostics["clusters"] and not result._job.get("design", {}).get("traffic"):
        yield (
            "With clusters and no design.traffic, this assumes that everyone is enrolled. If only a share is, "
            "give that share, or the estimate leans to the ties inside clusters."
        )


def cap_sentence(metric: str, cap: dict[str, Any]) -> str:
    least = f"{number(cap['least'])} to " if "least" in cap else ""
    return (
        f"Cap on {metric}: {least}{number(cap['cap'])} a pair, which touched {cap['capped_pairs']:,} of "
        f"{cap['pairs']:,} pairs ({percent(cap['share_capped'], signed=False)})"
    )


def _versus(rows: Sequence[Row]) -> str:
    return f"{', '.join(dict.fromkeys(row['treatment'] for row in rows))} against {rows[0]['control']}"
