"""A result as one self-contained HTML page."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import yaml
from jinja2 import Environment, PackageLoader, StrictUndefined

from dyadspark.report import formats
from dyadspark.report.sentences import direction, finding
from dyadspark.report.tables import alpha_of, cap_sentence, summary_table, titler
from dyadspark.spec.results import ResultData, Row
from dyadspark.version import VERSION

if TYPE_CHECKING:
    import pandas as pd

MOST_CHARTS_PER_SECTION = 48


@dataclass(frozen=True)
class Chart:
    title: str
    image: str
    caption: str = ""


def notebook_table(result: ResultData) -> str:
    template = _templates().get_template("notebook.html")
    return template.render(table=summary_table(result), warnings=result.diagnostics["warnings"])


def render(result: ResultData, history: pd.DataFrame | None) -> str:
    content = {"aa": _aa, "power": _power}[result._kind](result) if result._kind != "run" else _run(result, history)
    template = _templates().get_template(f"{result._kind}.html")
    return template.render(
        **content,
        table=summary_table(result),
        found=result.diagnostics,
        run_date=result.rows[0]["run_date"],
        job=yaml.safe_dump(result._job, sort_keys=False, allow_unicode=True, default_flow_style=None),
        version=VERSION,
        most_charts=MOST_CHARTS_PER_SECTION,
    )


@cache
def _templates() -> Environment:
    loader = PackageLoader("dyadspark.report")
    templates = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    for show in (formats.number, formats.percent, formats.pvalue, formats.readout, formats.level):
        templates.filters[show.__name__] = show
    return templates


def _run(result: ResultData, history: pd.DataFrame | None) -> dict[str, Any]:
    from dyadspark.report import charts
    from dyadspark.report.forest import Entry, Forest

    found, alpha = result.diagnostics, alpha_of(result)
    whole = [row for row in result.rows if row["segment"] is None]
    title = titler(whole)
    entries = [
        Entry(
            row["metric"],
            " · ".join(filter(None, [row["treatment"] * (len(found["units"]) > 2), row["segment"]])),
            f"{formats.percent(row['rel_effect'])} {formats.interval(row) if row['rel_effect_se'] else ''}",
            None
            if row["rel_effect_ci_lower"] is None
            else (row["rel_effect_ci_lower"], row["rel_effect"], row["rel_effect_ci_upper"]),
            direction(row, alpha),
        )
        for row in result.rows
        if row["primary"]
    ]
    past = _grouped(_past_rows(whole, history), title)
    return {
        "findings": [finding(row, alpha) for row in whole if row["primary"]],
        "forest": Forest(entries),
        "readouts": _grouped(whole, title),
        "sensitivity": [
            Chart(title(line), charts.sensitivity_chart(line, alpha), _sensitivity_caption(line))
            for line in found["sensitivity"][:MOST_CHARTS_PER_SECTION]
        ],
        "history": [Chart(name, charts.history_chart(rows)) for name, rows in past.items() if len(rows) > 1][
            :MOST_CHARTS_PER_SECTION
        ],
        "partners": [
            Chart(name, charts.partners_chart(counts), _degrees_caption(found["degrees"][name]))
            for name, counts in found["partners"].items()
        ],
        "caps": [cap_sentence(name, cap) for name, cap in found["caps"].items()],
    }


def _aa(result: ResultData) -> dict[str, Any]:
    from dyadspark.report.forest import Entry, Forest

    title, names = titler(result.rows), ("ci_lower", "rate", "ci_upper")
    entries = []
    for row in result.rows:
        low, rate, high = (row[f"false_positive_{name}"] for name in names)
        text, values = ("-", None) if rate is None else (f"{rate:.1%} [{low:.1%}, {high:.1%}]", (low, rate, high))
        tone = "down" if row["verdict"] == "too many" else "unclear"
        entries.append(Entry(title(row), formats.readout(row), text, values, tone))
    return {"forest": Forest(entries, reference=result.diagnostics["alpha"])}


def _power(result: ResultData) -> dict[str, Any]:
    from dyadspark.report.charts import power_chart

    curves = _grouped((row for row in result.rows if row["rel_mde"]), titler(result.rows))
    return {"curves": [Chart(name, power_chart(rows)) for name, rows in list(curves.items())[:MOST_CHARTS_PER_SECTION]]}


def _grouped(rows: Iterable[Row], key: Callable[[Row], str]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(key(row), []).append(row)
    return groups


def _past_rows(current: Sequence[Row], history: pd.DataFrame | None) -> list[Row]:
    """The stored rows of this experiment's primary read-outs, oldest first, without runs that failed a gate."""
    if history is None:
        return []
    names = ("metric", "control", "treatment", "estimator", "variance")
    wanted = {tuple(row[name] for name in names) for row in current if row["primary"]}
    if current[0]["experiment"] is not None:
        history = history[history["experiment"] == current[0]["experiment"]]
    usable = history[history["segment"].isna() & history["failed_gates"].isna() & history["rel_effect"].notna()]
    rows = usable.sort_values("run_date", kind="stable").to_dict("records")
    return [row for row in rows if tuple(row[name] for name in names) in wanted]


def _sensitivity_caption(line: dict[str, Any]) -> str:
    lost = line["significance_lost_at"]
    if lost is None:
        return "Not significant at any Δ."
    beyond = f", which is beyond d∞ = {formats.number(line['degree_max'])}" if lost > line["degree_max"] else ""
    return f"Significance is lost at Δ = {formats.number(lost)}{beyond}."


def _degrees_caption(degrees: dict[str, float]) -> str:
    d1, d2, largest = (formats.number(degrees[name]) for name in ("d1", "d2", "d_inf"))
    return f"With everyone in this arm: d₁ ≈ {d1}, d₂ ≈ {d2}, d∞ ≈ {largest}.".replace(" ≈ ", "\u00a0≈\u00a0")
