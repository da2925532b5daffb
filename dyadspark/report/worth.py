"""What a launch is worth, in words and in each metric's own unit."""

from __future__ import annotations

import math
from collections.abc import Iterator
from datetime import datetime, timedelta

from dyadspark.spec.results import ResultData, Row

MOST_TOTALS = 4


def worth(result: ResultData, treatment: str) -> list[str]:
    """A sentence for each of the first totals, goals and formulas first, and then how far they can be extended."""
    found, metrics = result.findings, result.job.get("metrics", {})
    if any(each["treatment"] == treatment and each["decision"] == "invalid" for each in found["decisions"]):
        return []
    whole = (row for row in result.rows if row["primary"] and not row["segment"] and row["treatment"] == treatment)
    rows = sorted(
        (row for row in whole if row.get("total_effect_ci_lower") is not None),
        key=lambda row: tuple(key not in metrics.get(row["metric"], ()) for key in ("goal", "formula", "guardrail")),
    )[:MOST_TOTALS]
    if not rows:
        return []
    totals = "; ".join(_total(row, metrics.get(row["metric"], {})) for row in rows)
    return [f"What a launch of “{treatment}” would have brought {_when(result)}: {totals}.", *_limits(result, rows)]


def undecided_worth(result: ResultData) -> list[str]:
    """For every treatment, where the job makes no decision for it to stand beside."""
    if result.kind != "run" or result.findings["decisions"]:
        return []
    return [line for name in list(result.findings["units"])[1:] for line in worth(result, name)]


def _total(row: Row, keys: dict[str, object]) -> str:
    """As in: about 26,900 more payments (11,000 to 42,000)."""
    total, low, high = (row[f"total_effect{end}"] for end in ("", "_ci_lower", "_ci_upper"))
    places, less = 2 - math.floor(math.log10(high - low)), "less" if keys.keys() & {"sum", "formula"} else "fewer"

    def size(value: float) -> str:
        return f"{round(abs(value), places):,.{max(places, 0)}f}"

    if low <= 0 <= high:
        return f"between {size(low)} {less} and {size(high)} more {row['metric']}"
    near, far = sorted((low, high), key=abs)
    return f"about {size(total)} {'more' if total > 0 else less} {row['metric']} ({size(near)} to {size(far)})"


def _when(result: ResultData) -> str:
    window = result.findings["times"].get("window")
    if not (window and window["start"] and window["end"]):
        return "in these rows"
    days = (datetime.fromisoformat(window["end"]) - datetime.fromisoformat(window["start"])) / timedelta(days=1)
    return "in this day" if days == 1 else f"in these {days:,.3g} days" if days < 100 else f"in these {days:,.0f} days"


def _limits(result: ResultData, rows: list[Row]) -> Iterator[str]:
    found, treatment, names = result.findings, rows[0]["treatment"], [row["metric"] for row in rows]
    has_ended = any(
        each["treatment"] == treatment and each["decision"] in ("ship", "stop") for each in found["decisions"]
    )
    if has_ended and (look := found["monitor"]) and look["look"] < look["looks"]:
        yield "Do not extend that to a longer time: a test that is decided early tends to overstate its effect."
    if any(each["code"] == "effect_changes" and each["treatment"] == treatment for each in found["warnings"]):
        yield "The effect changes within the window, so a later time may be worth more or less."
    if result.job.get("assignments", {}).keys() & {"time", "since"} or found["maturity"].keys() & set(names):
        yield "That counts users only for their own time in the test, so it is no rate for each day."
    if capped := [name for name in names if name in found["caps"]]:
        yield f"It leaves out what the cap cuts from {' and '.join(capped)}."
