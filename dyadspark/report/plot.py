"""A run's effects and timeline as one figure, for a notebook."""

from __future__ import annotations

import io
from collections.abc import Sequence

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dyadspark.report.charts import INK, MARK, PERCENT, draw_timeline, round_steps
from dyadspark.report.formats import level, printable
from dyadspark.report.shown import alpha_of, shown_rows
from dyadspark.report.text_table import grouped, titler
from dyadspark.spec.results import ResultData, Row

MOST_PANELS = 24


class _NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        """A plain figure shows itself only once pyplot has been used."""
        self.savefig(png := io.BytesIO(), format="png")
        return png.getvalue()


@rc_context({"text.usetex": False, "text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False})
def plot_effects(result: ResultData) -> Figure:
    """One line of panels for each metric and treatment, each on an axis of its own."""
    title, aims = titler(result.rows), result.findings["aims"]
    effects = grouped((row for row in shown_rows(result) if row["primary"]), title)
    periods = grouped((row for row in result.rows if row["period"]), title)
    shown = dict(list(effects.items())[:MOST_PANELS])
    heights = [max(1.9 if periods else 0, 0.7 + 0.22 * len(rows)) for rows in shown.values()]
    figure = _NotebookFigure(figsize=(10 if periods else 6.5, sum(heights) + 0.4), layout="constrained")
    grid = figure.subplots(len(shown), 1 + bool(periods), squeeze=False, height_ratios=heights)
    for (name, rows), (left, *right) in zip(shown.items(), grid, strict=True):
        margin = aims.get(rows[0]["metric"], {}).get("guardrail")
        _draw_intervals(left, rows, margin)
        left.set_title(_short(name), loc="left", fontsize=10, fontweight="bold")
        if right:
            draw_timeline(right[0], periods[name], rows[0], margin)
    left_out = f" (the first {MOST_PANELS} of {len(effects)})" if len(effects) > MOST_PANELS else ""
    heading = f"The change, with its {level(alpha_of(result))} interval{left_out}"
    by_period = f", and in each period with its {level(result.findings['alpha'])} interval" if periods else ""
    figure.suptitle(heading + by_period, fontsize=10)
    return figure


def _draw_intervals(axes: Axes, rows: Sequence[Row], margin: float | None) -> None:
    for place, row in enumerate(rows):
        if row["rel_effect_ci_lower"] is None:
            axes.text(0.5, place, "no relative interval", transform=axes.get_yaxis_transform(), va="center")
        else:
            axes.plot([row["rel_effect_ci_lower"], row["rel_effect_ci_upper"]], [place] * 2, color=INK, linewidth=2)
            axes.plot(row["rel_effect"], place, "o", color=INK)
    axes.axvline(0, color="0.2", linewidth=0.8)
    if margin is not None:
        axes.axvline(margin, color=MARK, linestyle="--", linewidth=1.2)
    axes.set_yticks(range(len(rows)), [_short(row["segment"] or "all") for row in rows], parse_math=False, usetex=False)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.xaxis.set(major_locator=round_steps(), major_formatter=PERCENT)


def _short(name: str) -> str:
    return printable(name if len(name) <= 40 else name[:39] + "…")
