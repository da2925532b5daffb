"""An A/A test, a plan or a choice of clusters, as text."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

from dyadspark.report.formats import BLANK, number, percent, readout
from dyadspark.report.text_table import Cell, Summary, cell, summary_of, table_of
from dyadspark.spec.diagnostics import AADiagnostics, ClusterDiagnostics, PowerDiagnostics
from dyadspark.spec.matching import LEAST_GAIN
from dyadspark.spec.results import ResultData


def summarize_aa(result: ResultData) -> Summary:
    found, lines = cast(AADiagnostics, result.diagnostics), ["* primary read-out"]
    figures: dict[str, Cell] = {
        "false positives": lambda row: _share(row["false_positive_rate"]),
        "95% interval": lambda row: (
            f"[{_share(row['false_positive_ci_lower'])}, {_share(row['false_positive_ci_upper'])}]"
        ),
        "estimated/true SE": lambda row: BLANK if row["se_ratio"] is None else f"{row['se_ratio']:.2f}",
        "verdict": lambda row: row["verdict"] or BLANK,
    }
    if look := found["monitor"]:
        figures["with no plan"] = lambda row: _share(row["unplanned_false_positive_rate"])
        looks = f"{look['look']:,} of the {look['looks']:,} looks"
        lines.append(f"A false positive is a find at any of {looks}: at its own level or, with no plan, each at alpha.")
    title = f"A/A test, {found['repeats']:,} repeats; {found['expected_rate']:.2%} false positives are expected"
    if look and look["look"] < look["looks"]:
        title += f", as the history holds only {look['look']:,} of the {look['looks']:,} looks"
    names: dict[str, Cell] = {
        "read-out": lambda row: (
            readout(row) + (" *" if row["primary"] else "") + (", during the rollout" if row["part"] else "")
        )
    }
    return summary_of(result, title, [table_of("", result.rows, names, figures)], lines)


def summarize_power(result: ResultData) -> Summary:
    found = cast(PowerDiagnostics, result.diagnostics)
    figures: dict[str, Cell] = {
        "baseline": cell("baseline", number),
        "days": lambda row: str(row["days"] or BLANK),
        "traffic": cell("traffic", _size),
        "detectable effect": cell("rel_mde", _size),
        "with all others in control": cell("rel_mde_all_control", _size),
        "during the rollout": cell("rel_mde_rollout", _size),
    }
    has_others = any(row["rel_mde_all_control"] for row in result.rows)
    lines = ["The baseline is the history's total for each user or, for a ratio, the ratio itself."]
    if has_others:
        lines.append("With all others in control, the same users get the treatment, and the control is everyone else.")
    if any(row["rel_mde_rollout"] for row in result.rows):
        lines.append(
            "During the rollout, it is the change in a treated user's rows with partners who lack the treatment."
        )
    title = f"planning from {found['units']:,} users, at {found['power']:.0%} power and alpha {found['alpha']:g}"
    return summary_of(result, title, [table_of("", result.rows, {}, figures)], lines)


def summarize_clusters(result: ResultData) -> Summary:
    found = cast(ClusterDiagnostics, result.diagnostics)
    figures: dict[str, Cell] = {
        "by users": cell("rel_mde_by_users", _size),
        "by clusters": cell("rel_mde_by_clusters", _size),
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
    table = table_of(f"The effect that is detected, at {found['power']:.0%} power", result.rows, {}, figures)
    return replace(summary_of(result, title, [table], lines), advice=_advice(result, found))


def _advice(result: ResultData, found: ClusterDiagnostics) -> str:
    metric = found["matched_on"]
    own = [row for row in result.rows if row["metric"] == metric]
    if own[0]["gain"] is None:
        return f"No advice: the gain cannot be told, as {own[0]['note']}. Check the dates of pre_window and window."
    if (gain := min(row["gain"] or 0 for row in own)) < LEAST_GAIN:
        return f"Advice: randomize by user. For {metric}, clusters gain too little to be worth the trouble."
    worse = dict.fromkeys(row["metric"] for row in result.rows if (row["gain"] or 1) < 1 / LEAST_GAIN)
    doubt = "" if found["out_of_sample"] else ", if the gain holds out of sample"
    return (
        f"Advice: randomize by cluster{doubt}. "
        f"The interval of {metric} would be about {1 - gain**-0.5:.0%} narrower"
        f"{', but wider for ' + ', '.join(worse) if worse else ''}. "
        "Hash each user's cluster in place of their id, and analyse with design.cluster and design.traffic."
    )


def _size(value: float | None) -> str:
    return percent(value, signed=False)


def _share(value: float | None) -> str:
    return BLANK if value is None else f"{value:.1%}"
