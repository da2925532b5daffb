"""A study's figure: a grid of panels with one line for each read-out. Bars show 95% simulation error."""

from __future__ import annotations

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from dyadspark.studies.simulate import Study

MARKERS = "os^vDPX<>"


def draw_study(study: Study, path: Path) -> None:
    height, width = len(study.panels), len(study.panels[0])
    figure = Figure(figsize=(max(9, 3.7 * width), 2.9 * height + 1.1), layout="constrained")
    drawn = study.table[~study.table["readout"].isin(study.off_scale)]
    readouts, lines = list(drawn["readout"].unique()), {}
    for row, panels in enumerate(study.panels):
        for column, panel in enumerate(panels):
            axes, table = figure.add_subplot(height, width, row * width + column + 1), drawn
            for name, value in ({"varies": panel.x} if "varies" in table else panel.only).items():
                table = table[table[name] == value]
            for readout, points in table.groupby("readout", sort=False):
                index = readouts.index(readout)
                style = {"color": f"C{index}", "marker": MARKERS[index % len(MARKERS)], "markersize": 4}
                (lines[readout],) = axes.plot(points[panel.x], points[panel.y], linewidth=1.2, **style)  # type: ignore[arg-type]
                if panel.y == "relative_bias":
                    margin = 1.96 * points["bias_mc_error"]
                    axes.errorbar(points[panel.x], points[panel.y], margin, fmt="none", ecolor=f"C{index}", alpha=0.4)
            if panel.reference is not None:
                axes.axhline(panel.reference, color="0.3", linestyle=":", linewidth=1)
            if panel.log:
                axes.set_yscale("log")
                narrow = table[panel.y].max() < 100 * table[panel.y].min()
                axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if narrow else (1,)))
                axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
                axes.yaxis.set_minor_formatter(NullFormatter())
            axes.set(xlabel=panel.x.replace("_", " "), ylabel=panel.y.replace("_", " "))
            axes.set_title(" ".join(panel.only.values()), fontsize=10, parse_math=False)
            axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(study.title)
    figure.legend(lines.values(), list(lines), loc="outside lower center", ncols=min(len(lines), 5), frameon=False)
    figure.savefig(path, dpi=90)
