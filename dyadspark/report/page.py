"""A result as one self-contained HTML page."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from typing import TYPE_CHECKING, Any, cast

import yaml
from jinja2 import Environment, PackageLoader, StrictUndefined

from dyadspark.inference.readouts.cluster_sizes import CLUSTER_SIZE
from dyadspark.report import formats, sentences
from dyadspark.report.checks import failed_checks, passed_checks
from dyadspark.report.effects import Effects
from dyadspark.report.forest import Entry, Forest
from dyadspark.report.history import rows_over_time
from dyadspark.report.sentences import direction, finding
from dyadspark.report.shown import alpha_of, audiences, featured_metrics, shown_rows, step_labels
from dyadspark.report.summary import cap_sentence, fate, scope_sentences, summarize
from dyadspark.report.text_table import grouped, titler
from dyadspark.report.worth import undecided_worth, worth
from dyadspark.spec.diagnostics import AADiagnostics, DegreeFindings, Sensitivity, each_table
from dyadspark.spec.explain import ROLES, roll_out
from dyadspark.spec.readouts import COMPARATORS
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
    template = templates().get_template("notebook.html")
    return template.render(summary=summarize(result), found=result.findings, **_worth(result))


def _worth(result: ResultData) -> dict[str, Any]:
    return {"worth": partial(worth, result), "undecided_worth": undecided_worth(result)}


def render(result: ResultData, history: pd.DataFrame | None, overview: Sequence[object] = ()) -> str:
    content = {"aa": _aa, "power": _power}[result.kind](result) if result.kind != "run" else _run(result, history)
    template = templates().get_template(f"{result.kind}.html")
    return template.render(
        **content,
        overview=overview,
        summary=summarize(result),
        found=result.findings,
        run_date=result.rows[0]["run_date"],
        job=yaml.safe_dump(result.job, sort_keys=False, allow_unicode=True, default_flow_style=None),
        version=VERSION,
        engine=result.diagnostics.get("scan_engine" if result.kind == "aa" else "engine"),
        most_charts=MOST_CHARTS_PER_SECTION,
    )


@cache
def templates() -> Environment:
    loader = PackageLoader("dyadspark.report")
    environment = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    for show in (formats.number, formats.percent, formats.pvalue, formats.counts, fate):
        environment.filters[show.__name__] = show
    environment.globals["words"] = sentences
    return environment


def _run(result: ResultData, history: pd.DataFrame | None) -> dict[str, Any]:
    from dyadspark.report import charts

    found, alpha = result.findings, alpha_of(result)
    rows, featured = shown_rows(result), [*featured_metrics(result), CLUSTER_SIZE]
    whole = [row for row in rows if row["segment"] is None and row["period"] is None]
    leading = [row for row in rows if row["metric"] in featured]
    periods = [row for row in leading if row["period"]]
    primary, title = [row for row in whole if row["primary"]], titler(whole)
    earlier, left_out = rows_over_time(
        [row for row in primary if row["metric"] in featured], history, found["earlier_definitions"]
    )
    past, overall = grouped(earlier, title), {title(row): row for row in primary}
    unit_segments = result.job.get("assignments", {}).get("segments", ())
    return {
        **_worth(result),
        "funnels": Effects(rows, found, alpha).steps(step_labels(result)),
        "failed": failed_checks(found),
        "passed": passed_checks(found),
        "period_level": formats.level(found["alpha"]),
        "effects": Effects(leading, found, alpha, unit_segments),
        "rest": Effects([row for row in rows if row["metric"] not in featured], found, alpha, unit_segments),
        "findings": [
            (row["metric"], finding(row, alpha, bool(found["clusters"])))
            for row in whole
            if row["primary"] or row["part"] == "rollout"
        ],
        "has_rollout": any(row["part"] == "rollout" for row in whole),
        "has_audience": bool(audiences(found)),
        "has_pairs_below": any(row["part"] == "everyone" for row in whole),
        "is_unit_level": any(row["estimator"] in COMPARATORS for row in primary),
        "scope": list(scope_sentences(result)),
        "has_pairs": any(row["level"] != "user" for row in primary),
        "tables": each_table(found),
        "roll_out": _first(_roll_out_charts(grouped((row for row in leading if row["part"] in ROLES), title), alpha)),
        "timeline": _first(
            Chart(
                name,
                charts.timeline_chart(own, overall[name], found["aims"].get(own[0]["metric"], {}).get("guardrail")),
            )
            for name, own in grouped(periods, title).items()
        ),
        "left_out": left_out,
        "history": _first(Chart(name, charts.history_chart(own)) for name, own in past.items() if len(own) > 1),
        "readouts": grouped((row for row in whole if row["part"] in (None, "everyone")), title),
        "sensitivity": _first(
            Chart(title(dict(line)), charts.sensitivity_chart(line, alpha), _sensitivity_caption(line))
            for line in found["sensitivity"]
            if line["metric"] in featured
        ),
        "partners": [
            Chart(
                f"{name} · {key}" if "tables" in found else name,
                charts.partners_chart(counts),
                _degrees_caption(table["degrees"][name]),
            )
            for key, table in each_table(found).items()
            for name, counts in table["partners"].items()
            if any(counts)
        ],
        "caps": [cap_sentence(name, cap) for name, cap in found["caps"].items()],
    }


def _roll_out_charts(parts: dict[str, list[Row]], alpha: float) -> Iterator[Chart]:
    """Where every part could be chance, so could any bend in the curve."""
    from dyadspark.report.charts import roll_out_chart

    for name, rows in parts.items():
        effects = {row["part"]: row["rel_effect"] for row in rows}
        if None not in effects.values() and any(direction(row, alpha) != "unclear" for row in rows):
            half, whole = (formats.percent(roll_out(effects, share)) for share in (0.5, 1))
            yield Chart(name, roll_out_chart(effects), f"{half} with half of all users, and {whole} with everyone.")


def _aa(result: ResultData) -> dict[str, Any]:
    title, names = titler(result.rows), ("ci_lower", "rate", "ci_upper")
    entries = []
    for row in result.rows:
        low, rate, high = (row[f"false_positive_{name}"] for name in names)
        texts = ("-", "") if rate is None else (f"{rate:.1%}", f"[{low:.1%}, {high:.1%}]")
        values, tone = None if rate is None else (low, rate, high), "bad" if row["verdict"] == "too many" else "unclear"
        entries.append(
            Entry(
                title(row), formats.readout(row) + (", during the rollout" if row["part"] else ""), *texts, values, tone
            )
        )
    return {
        "forest": Forest(
            entries, "rate, 95% interval", reference=cast(AADiagnostics, result.diagnostics)["expected_rate"]
        )
    }


def _power(result: ResultData) -> dict[str, Any]:
    from dyadspark.report.charts import power_chart

    curves = grouped((row for row in result.rows if row["rel_mde"]), titler(result.rows))
    return {"curves": _first(Chart(name, power_chart(rows)) for name, rows in curves.items())}


def _first(charts: Iterable[Chart]) -> Sequence[Chart]:
    return list(islice(charts, MOST_CHARTS_PER_SECTION))


def _sensitivity_caption(line: Sensitivity) -> str:
    lost = line["significance_lost_at"]
    if lost is None:
        return "Not significant at any Δ."
    beyond = f", which is beyond d∞ = {formats.number(line['degree_max'])}" if lost > line["degree_max"] else ""
    return f"Significance is lost at Δ = {formats.number(lost)}{beyond}."


def _degrees_caption(degrees: DegreeFindings) -> str:
    d1, d2, largest = map(formats.number, (degrees["d1"], degrees["d2"], degrees["d_inf"]))
    return f"With everyone in this variant: d₁ ≈ {d1}, d₂ ≈ {d2}, d∞ ≈ {largest}.".replace(" ≈ ", "\u00a0≈\u00a0")
