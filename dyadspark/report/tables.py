"""Each kind of result as a table of text, for the terminal, the notebook and the page alike."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from dyadspark.report.formats import BLANK, interval, level, number, percent, pvalue, readout
from dyadspark.spec.results import ResultData, Row

Cell = Callable[[Row], str]


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]
    numeric: set[str]
    primary: list[bool]
    footnotes: list[str]


def summary_table(result: ResultData) -> Table:
    return {"run": _effects, "aa": _false_positives, "power": _plan}[result._kind](result)


def alpha_of(result: ResultData) -> float:
    """The α of the intervals: a monitored run's is its look's."""
    return result.rows[0].get("look_alpha") or result.diagnostics["alpha"]


def look_sentence(result: ResultData) -> str | None:
    if not (look := result.diagnostics.get("monitor")):
        return None
    return f"Look {look['look']:,} of {look['looks']:,}, with the data before {look['end']}."


def _effects(result: ResultData) -> Table:
    rows, found = result.rows, result.diagnostics
    figures: dict[str, Cell] = {
        "control": lambda row: number(row["control_mean"]),
        "effect": lambda row: number(row["effect"], signed=True),
        "relative": lambda row: percent(row["rel_effect"]),
        f"{level(alpha_of(result))} interval": interval,
        "p": lambda row: pvalue(row["pvalue"]),
    }
    for name, column, show in (
        ("adjusted p", "pvalue_adjusted", pvalue),
        ("at launch", "launch_effect", lambda value: number(value, signed=True)),
    ):
        if any(row[column] is not None for row in rows):
            figures[name] = _cell(column, show)
    lines = [f"Units: {_counts(found['units'])} (sample ratio p: {pvalue(found['srm_pvalue'])})"]
    lines.append(f"Rows: {_counts({name: count for name, count in found['rows'].items() if count}) or 'none'}")
    if left_out := found["assignments"].get("unexposed_left_out"):
        lines.append(f"Units left out as not exposed: {left_out:,}")
    if nulls := {name: count for name, count in found["null_values"].items() if count}:
        lines.append(f"Null values, which add nothing: {_counts(nulls)}")
    lines += [cap_sentence(name, cap) for name, cap in found["caps"].items()]
    title = titler(rows)
    saved = [
        f"{title(row)} {row['variance_reduction']:.0%}"
        for row in rows
        if row["primary"] and row["segment"] is None and row["variance_reduction"] is not None
    ]
    if saved:
        lines.append(f"Variance saved by CUPED: {', '.join(saved)}")
    lines += [f"FAILED GATE {gate['gate']}: {gate['message']}" for gate in found.get("failed_gates", ())]
    return _table(result, _versus(rows), figures, ["* primary read-out", *lines])


def cap_sentence(metric: str, cap: dict[str, Any]) -> str:
    return (
        f"Cap on {metric}: {number(cap['cap'])} a pair, which touched {cap['capped_pairs']:,} of "
        f"{cap['pairs']:,} pairs ({percent(cap['share_capped'], signed=False)})"
    )


def _false_positives(result: ResultData) -> Table:
    found, lines = result.diagnostics, ["* primary read-out"]
    figures: dict[str, Cell] = {
        "false positives": lambda row: _share(row["false_positive_rate"]),
        "95% interval": lambda row: (
            f"[{_share(row['false_positive_ci_lower'])}, {_share(row['false_positive_ci_upper'])}]"
        ),
        "estimated/true SE": lambda row: BLANK if row["se_ratio"] is None else f"{row['se_ratio']:.2f}",
        "verdict": lambda row: row["verdict"] or BLANK,
    }
    if found.get("monitor"):
        figures["with no plan"] = lambda row: _share(row["unplanned_false_positive_rate"])
        looks = f"{found['monitor']['look']:,} of the {found['monitor']['looks']:,} looks"
        lines.append(f"A false positive is a find at any of {looks}: at its own level or, with no plan, each at alpha.")
    title = f"A/A test, {found['repeats']:,} repeats; {_share(found['alpha'])} false positives are expected"
    return _table(result, title, figures, lines)


def _plan(result: ResultData) -> Table:
    found = result.diagnostics
    figures: dict[str, Cell] = {
        "baseline": _cell("baseline", number),
        "traffic": lambda row: percent(row["traffic"], signed=False),
        "detectable effect": lambda row: percent(row["rel_mde"], signed=False),
    }
    title = f"planning from {found['units']:,} users, at {found['power']:.0%} power and alpha {found['alpha']:g}"
    return _table(result, title, figures, [])


def _table(result: ResultData, title: str, figures: dict[str, Cell], lines: list[str]) -> Table:
    rows = result.rows
    names: dict[str, Cell] = {"metric": lambda row: row["metric"]}
    if len({row["treatment"] for row in rows}) > 1:
        names["treatment"] = lambda row: row["treatment"]
    if any(row.get("segment") for row in rows):
        names["segment"] = lambda row: row["segment"] or "all"
    if "estimator" in rows[0]:
        names["read-out"] = lambda row: readout(row) + " *" * row["primary"]
    notes = list(dict.fromkeys(row["note"] for row in rows if row["note"]))
    cells = names | figures
    if notes:
        cells["note"] = lambda row: f"({notes.index(row['note']) + 1})" if row["note"] else ""
    return Table(
        title=f"{rows[0]['experiment']}: {title}" if rows[0].get("experiment") else title,
        header=list(cells),
        rows=[[show(row) for show in cells.values()] for row in rows],
        numeric=set(figures) - {"verdict"},
        primary=[row.get("primary", False) for row in rows],
        footnotes=[*(f"({index}) {note}" for index, note in enumerate(notes, 1)), *lines],
    )


def titler(rows: Sequence[Row]) -> Cell:
    """Names a row by its metric, and by its treatment too where there are several."""
    several = len({row["treatment"] for row in rows}) > 1
    return lambda row: f"{row['metric']} · {row['treatment']}" if several else row["metric"]


def _versus(rows: Sequence[Row]) -> str:
    return f"{', '.join(dict.fromkeys(row['treatment'] for row in rows))} against {rows[0]['control']}"


def _cell(column: str, show: Callable[[Any], str]) -> Cell:
    return lambda row: show(row[column])


def _counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{name} {count:,}" for name, count in counts.items())


def _share(value: float | None) -> str:
    return BLANK if value is None else f"{value:.1%}"
