"""Line and bar charts as SVG images. No name from the job or the data enters one: captions carry those."""

from __future__ import annotations

import base64
import io
from bisect import bisect
from collections.abc import Mapping, Sequence
from datetime import date, datetime
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import DateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from dyadspark.inference.rows import critical_value
from dyadspark.report.forest import FARTHEST
from dyadspark.spec.diagnostics import Sensitivity
from dyadspark.spec.explain import roll_out
from dyadspark.spec.results import Row

INK, BAND, MARK = "#1f4e79", "#b5cfe8", "#b3491b"
PERCENT = FuncFormatter(lambda value, _: f"{value * 100:.4g}%")
_PLAIN = FuncFormatter(lambda value, _: f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.4g}")


def sensitivity_chart(line: Sensitivity, alpha: float) -> str:
    axes, lost = _axes("Δ", "effect"), line["significance_lost_at"]
    largest = max(line["degree_max"], 1)
    reach = 1.15 * max(largest, lost if lost and lost < 20 * largest else 0)
    deltas = reach * np.linspace(0, 1, 60) ** 2
    half = critical_value(alpha) * np.sqrt(
        np.maximum(line["variance_at_zero"] + line["variance_per_delta"] * deltas, 0)
    )
    axes.fill_between(deltas, line["effect"] - half, line["effect"] + half, color=BAND)
    axes.plot([0, reach], [line["effect"]] * 2, color=INK)
    axes.axhline(0, color="0.2", linewidth=0.8)
    for degree, label, side in ((line["degree_mean"], " d₁", "left"), (line["degree_max"], "d∞ ", "right")):
        axes.axvline(degree, color="0.5", linestyle=":", linewidth=1)
        axes.text(degree, 1, label, transform=axes.get_xaxis_transform(), va="top", ha=side, color="0.3")
    if lost and lost < reach:
        axes.axvline(lost, color=MARK, linestyle="--", linewidth=1)
        axes.plot(lost, 0, "o", color=MARK, clip_on=False)
    axes.set_xlim(0, reach)
    axes.xaxis.set_major_locator(round_steps())
    axes.xaxis.set_major_formatter(_PLAIN)
    return _image(axes)


def history_chart(rows: Sequence[Row]) -> str:
    """Against the run dates or, for runs from Python that have none, the looks."""
    has_dates = all(row["run_date"] for row in rows)
    axes = _axes("run date" if has_dates else "look", "change")
    _draw_changes(axes, [date.fromisoformat(row["run_date"]) if has_dates else row["look"] for row in rows], rows)
    return _image(axes)


def timeline_chart(periods: Sequence[Row], overall: Row, margin: float | None) -> str:
    axes = _axes("", "change")
    draw_timeline(axes, periods, overall, margin)
    return _image(axes)


def draw_timeline(axes: Axes, periods: Sequence[Row], overall: Row, margin: float | None) -> None:
    _draw_changes(axes, [datetime.fromisoformat(row["period_start"]) for row in periods], periods)
    if overall["rel_effect"] is not None:
        axes.axhline(overall["rel_effect"], color=INK, linestyle=":", linewidth=1.2)
    if margin is not None:
        axes.axhline(margin, color=MARK, linestyle="--", linewidth=1.2)


def _draw_changes(axes: Axes, places: Sequence[Any], rows: Sequence[Row]) -> None:
    """Each row's relative effect with its interval. One wild interval is cut off, so that the others can be read."""
    effect, low, high = (
        np.array([row[name] for row in rows], dtype=float)
        for name in ("rel_effect", "rel_effect_ci_lower", "rel_effect_ci_upper")
    )
    if np.isfinite(high).any():
        reach = FARTHEST * np.nanmedian(high - low)
        for sign, ends, pointer in ((-1, low, "v"), (1, high, "^")):
            is_cut = sign * (ends - effect) > reach
            ends[is_cut] = effect[is_cut] + sign * reach
            axes.plot(np.array(places)[is_cut], ends[is_cut], pointer, color=BAND)
    axes.vlines(places, low, high, color=BAND, linewidth=min(6, 120 / len(places)))
    axes.plot(places, effect, "o-", color=INK, markersize=3, linewidth=1)
    axes.axhline(0, color="0.2", linewidth=0.8)
    axes.set_xticks(places[:: 1 + (len(places) - 1) // 4])
    if isinstance(places[0], date):
        has_hours = any(isinstance(place, datetime) and (place.hour or place.minute) for place in places)
        is_long = (places[-1] - places[0]).days > 300
        axes.xaxis.set_major_formatter(DateFormatter("%d %b\n%H:%M" if has_hours else "%b %Y" if is_long else "%d %b"))
    axes.yaxis.set(major_locator=round_steps(), major_formatter=PERCENT)
    axes.margins(x=0.08)


def roll_out_chart(parts: Mapping[str, float]) -> str:
    axes, shares = _axes("share of users with the treatment", "change"), np.linspace(0, 1, 21)
    axes.plot([0, 1], [0, roll_out(parts, 1)], color="0.5", linestyle=":", linewidth=1)
    axes.plot(shares, roll_out(parts, shares), color=INK)
    axes.axhline(0, color="0.2", linewidth=0.8)
    axes.set_xticks(shares[::5])
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PERCENT)
    return _image(axes)


def partners_chart(counts: Sequence[int]) -> str:
    """`counts` is by octave: 0, 1, 2–3, 4–7, ... partners."""
    axes = _axes("partners in the same variant, at least", "count (log scale)")
    axes.bar(range(len(counts)), counts, color=INK)
    shown = range(0, len(counts), 1 + len(counts) // 8)
    axes.set_xticks(shown, [f"{2**octave // 2:,}" for octave in shown])
    axes.set(yscale="log", ylim=(0.5, max(10, 2 * max(counts))))
    axes.yaxis.set_major_formatter(_PLAIN)
    axes.yaxis.set_minor_formatter(NullFormatter())
    return _image(axes)


def power_chart(rows: Sequence[Row]) -> str:
    """One line for each length of test."""
    axes = _axes("share of users enrolled", "detectable effect")
    lengths = list(dict.fromkeys(row["days"] for row in rows))
    for days, colour in zip(lengths, matplotlib.colormaps["viridis"](np.linspace(0.7, 0.1, len(lengths))), strict=True):
        points = sorted((row["traffic"], row["rel_mde"]) for row in rows if row["days"] == days)
        axes.loglog(*zip(*points, strict=True), "o-", color=colour if days else INK, markersize=4, label=f"{days} days")
    for row in rows:
        if row["target_mde"]:
            axes.plot(row["traffic"], row["rel_mde"], "D", color=MARK)
    if lengths != [None]:
        axes.legend(frameon=False, fontsize=8)
    for axis, name in ((axes.xaxis, "traffic"), (axes.yaxis, "rel_mde")):
        axis.set_ticks(_round_ticks([row[name] for row in rows]))
        axis.set_major_formatter(PERCENT)
        axis.set_ticks([], minor=True)
    return _image(axes)


def round_steps() -> MaxNLocator:
    return MaxNLocator(5, steps=[1, 2, 5, 10])


def _round_ticks(values: Sequence[float]) -> list[float]:
    """Of 1, 2, 5, 10, ..., up to six that span the values."""
    ticks = LogLocator(subs=(1, 2, 5), numticks=100).tick_values(min(values), max(values))
    first, last = bisect(ticks, min(values) * 1.001) - 1, bisect(ticks, max(values) * 0.999)
    return list(ticks[max(first, 0) : last + 1][:: -1 - (last - first) // 6])


def _axes(x_label: str, y_label: str) -> Axes:
    """Small enough to read unscaled on a phone."""
    axes = Figure(figsize=(4.2, 2.5)).add_axes((0.2, 0.19, 0.77, 0.77))
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.yaxis.set_major_locator(round_steps())
    axes.yaxis.set_major_formatter(_PLAIN)
    return axes


def _image(axes: Axes) -> str:
    svg = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "dyadspark", "text.usetex": False}):
        axes.figure.savefig(svg, format="svg", transparent=True, metadata={"Date": None, "Creator": None})  # type: ignore[union-attr]
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
