"""Each kind of result as tables of text, for the terminal, the notebook and the page alike."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dyadspark.inference.across_tables import each_table
from dyadspark.report.formats import BLANK, counts, interval, level, number, percent, pvalue, readout
from dyadspark.spec.matching import LEAST_GAIN
from dyadspark.spec.results import ResultData, Row

Cell = Callable[[Row], str]


@dataclass(frozen=True)
class TextTable:
    heading: str
    header: list[str]
    rows: list[list[str]]
    numeric: set[str]
    is_aside: bool = False  # a notebook folds it away


@dataclass(frozen=True)
class Summary:
    title: str
    tables: list[TextTable]
    footnotes: list[str]
    look: str = ""
    advice: str = ""  # comes last


def summarize(result: ResultData) -> Summary:
    return {"run": _effects, "aa": _false_positives, "power": _plan, "cluster": _gains}[result._kind](result)


def alpha_of(result: ResultData) -> float:
    """The α of the intervals: a monitored run's is its look's."""
    return result.rows[0].get("look_alpha") or result.diagnostics["alpha"]


def _effects(result: ResultData) -> Summary:
    rows, notes = result.rows, _notes(result.rows)
    means = {"control": _cell("control_mean", number), "treatment": _cell("treatment_mean", number)}
    figures: dict[str, Cell] = {
        "effect": _cell("effect", _signed),
        "relative": _cell("rel_effect", percent),
        f"{level(alpha_of(result))} interval": interval,
        "p": _cell("pvalue", pvalue),
        "adjusted p": _cell("pvalue_adjusted", pvalue),
        "at launch": _cell("launch_effect", _signed),
    }
    primary = [row for row in rows if row["primary"]]
    parts = [row for row in rows if row["part"]]
    others = [row for row in rows if not (row["primary"] or row["part"] or row["period"])]
    periods = [row for row in rows if row["period"]]
    by_period = {"relative": figures["relative"], f"{level(result.diagnostics['alpha'])} interval": interval}
    leading = ", ".join(dict.fromkeys(map(readout, primary)))
    tables = [
        _table(f"Primary read-out ({leading})", primary, {}, means | figures, notes),
        _table("Parts of the effect", parts, {"part": _cell("part", str)}, figures, notes),
        replace(_table("The timeline", periods, {"from": _cell("period_start", str)}, by_period, notes), is_aside=True),
        replace(_table("Other read-outs", others, {"read-out": readout}, figures, notes), is_aside=True),
    ]
    summary = _summary(result, _versus(rows), [table for table in tables if table.rows], _facts(result))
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


def _false_positives(result: ResultData) -> Summary:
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
    title = f"A/A test, {found['repeats']:,} repeats; {found['expected_rate']:.2%} false positives are expected"
    if (look := found["monitor"]) and look["look"] < look["looks"]:
        title += f", as the history holds only {look['look']:,} of the {look['looks']:,} looks"
    names: dict[str, Cell] = {"read-out": lambda row: readout(row) + " *" * row["primary"]}
    return _summary(result, title, [_table("", result.rows, names, figures, _notes(result.rows))], lines)


def _plan(result: ResultData) -> Summary:
    found = result.diagnostics
    figures: dict[str, Cell] = {
        "baseline": _cell("baseline", number),
        "days": lambda row: str(row["days"] or BLANK),
        "traffic": _cell("traffic", _size),
        "detectable effect": _cell("rel_mde", _size),
        "with all others in control": _cell("rel_mde_all_control", _size),
    }
    has_others = any(row["rel_mde_all_control"] for row in result.rows)
    lines = [
        "With all others in control, the same users get the treatment, and the control is everyone else."
    ] * has_others
    title = f"planning from {found['units']:,} users, at {found['power']:.0%} power and alpha {found['alpha']:g}"
    return _summary(result, title, [_table("", result.rows, {}, figures, _notes(result.rows))], lines)


def _gains(result: ResultData) -> Summary:
    found = result.diagnostics
    figures: dict[str, Cell] = {
        "by users": _cell("rel_mde_by_users", _size),
        "by clusters": _cell("rel_mde_by_clusters", _size),
        "gain": lambda row: BLANK if row["gain"] is None else f"{row['gain']:.2f}",
        "inside clusters": lambda row: _share(row["share_inside"]),
    }
    sizes = {int(size): count for size, count in found["sizes"].items()}
    alone = sizes.pop(1, 0)
    lines = [
        "The gain is the variance by users over that by clusters, so a gain of 4 halves the interval.",
        f"{found['units'] - alone:,} users are in {sum(sizes.values()):,} clusters of 2 to {max(sizes)}, "
        f"and {alone:,} are alone."
        if sizes
        else "No two users are close enough to share a cluster.",
        "The gain is judged out of sample: with clusters from the pre-period, on the window."
        if found["out_of_sample"]
        else "With no pre_window the gain is judged in sample, which flatters it: ties come and go. Add a pre_window.",
    ]
    title = f"clusters for {found['units']:,} users, at {100 * result.rows[0]['traffic']:g}% traffic"
    table = _table(
        f"The effect that is detected, at {found['power']:.0%} power", result.rows, {}, figures, _notes(result.rows)
    )
    return replace(_summary(result, title, [table], lines), advice=_advice(result))


def _advice(result: ResultData) -> str:
    metric = result.diagnostics["matched_on"]
    gain = min((row["gain"] or 0 for row in result.rows if row["metric"] == metric), default=0)
    if gain < LEAST_GAIN:
        return f"Advice: randomize by user. For {metric}, clusters gain too little to be worth the trouble."
    worse = dict.fromkeys(row["metric"] for row in result.rows if (row["gain"] or 1) < 1 / LEAST_GAIN)
    doubt = "" if result.diagnostics["out_of_sample"] else ", if the gain holds out of sample"
    return (
        f"Advice: randomize by cluster{doubt}. "
        f"The interval of {metric} would be about {1 - gain**-0.5:.0%} narrower"
        f"{', but wider for ' + ', '.join(worse) if worse else ''}. "
        "Hash each user's cluster in place of their id, and analyse with design.cluster and design.traffic."
    )


def _summary(result: ResultData, title: str, tables: list[TextTable], lines: list[str]) -> Summary:
    experiment, notes = result.rows[0].get("experiment"), _notes(result.rows)
    footnotes = [*(f"({index}) {note}" for index, note in enumerate(notes, 1)), *lines]
    return Summary(f"{experiment}: {title}" if experiment else title, tables, footnotes)


def _table(
    heading: str, rows: list[Row], names: dict[str, Cell], figures: dict[str, Cell], notes: list[str]
) -> TextTable:
    """A column that would be blank, or the same throughout, is left out."""
    cells: dict[str, Cell] = {"metric": _cell("metric", str)}
    if len({row["treatment"] for row in rows}) > 1:
        cells["variant"] = _cell("treatment", str)
    if any(row.get("segment") for row in rows):
        cells["segment"] = lambda row: row["segment"] or "all"
    cells |= names | {name: show for name, show in figures.items() if any(show(row) != BLANK for row in rows)}
    if any(row["note"] for row in rows):
        cells["note"] = lambda row: f"({notes.index(row['note']) + 1})" if row["note"] else ""
    texts = [[show(row) for show in cells.values()] for row in rows]
    return TextTable(heading, list(cells), texts, set(figures) - {"verdict"})


def _notes(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(row["note"] for row in rows if row["note"]))


def titler(rows: Sequence[Row]) -> Cell:
    """Names a row by its metric, and by its treatment too where there are several."""
    several = len({row["treatment"] for row in rows}) > 1
    return lambda row: f"{row['metric']} · {row['treatment']}" if several else row["metric"]


def _versus(rows: Sequence[Row]) -> str:
    return f"{', '.join(dict.fromkeys(row['treatment'] for row in rows))} against {rows[0]['control']}"


def _cell(column: str, show: Callable[[Any], str]) -> Cell:
    return lambda row: show(row[column])


def _size(value: float | None) -> str:
    return percent(value, signed=False)


def _signed(value: float | None) -> str:
    return number(value, signed=True)


def _share(value: float | None) -> str:
    return BLANK if value is None else f"{value:.1%}"
