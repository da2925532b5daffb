"""A row's change in words, which claim no more than its interval does."""

from __future__ import annotations

from collections.abc import Mapping

from dyadspark.spec.analysis import Analysis
from dyadspark.spec.results import Row

# With fewer rows than this in the two variants together, a percentage says less than the counts do.
FEW_ROWS = 50


def describe_change(row: Row, part: Analysis, counts: Mapping[str, int] | None = None) -> str:
    """As in: messages rose 16.7% (+13.5% to +19.9%). `counts` has the rows behind it, by variant."""
    name, control, treatment = row["metric"], row["control"], row["treatment"]
    if counts and counts[control] + counts[treatment] < FEW_ROWS:
        few = f"{counts[treatment]} with “{treatment}” and {counts[control]} with “{control}”"
        return f"{name} rests on very few rows: {few}. It {_change(row, part)}"
    return f"{name} {_change(row, part)}"


def _change(row: Row, part: Analysis) -> str:
    """It is absolute where there is no relative interval."""
    if not row["effect"]:
        return "did not change"
    if row["rel_effect_ci_lower"] is not None:
        size, low, high = (_percent(row[f"rel_effect{end}"]) for end in ("", "_ci_lower", "_ci_upper"))
        moved = size[1:]
    else:
        scale = 1 if row["launch_effect"] is None or row["estimator"] == "audience" else part.launch_scale
        size, low, high = (f"{(row[f'effect{end}'] or 0) * scale:+.3g}" for end in ("", "_ci_lower", "_ci_upper"))
        size += " per user" if part.layout.metrics[row["metric"]].adds_up else ""
        moved = f"by {size[1:]}"
    way = "rose" if row["effect"] > 0 else "fell"
    if row["effect_ci_lower"] is None:
        return f"{way} {moved}"
    if row["effect_ci_lower"] <= 0 <= row["effect_ci_upper"]:
        return f"shows no clear change (estimate {size}; from {low} to {high})"
    return f"{way} {moved} ({low} to {high})"


def _percent(share: float) -> str:
    return f"{share:+.1%}" if abs(share) >= 0.01 or not share else f"{100 * share:+.2g}%"


def noted_if_lagging(row: Row, analysis: Analysis) -> Row:
    if not (row["primary"] and analysis.look and row["look"] != analysis.look.number):
        return row
    note = f"at look {row['look']}, as the rows of {analysis.table_of[row['metric']]} may come late"
    return row | {"note": "; ".join(filter(None, [note, row["note"]]))}
