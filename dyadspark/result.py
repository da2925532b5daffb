"""What an analysis returns."""

from __future__ import annotations

import json
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dyadspark.errors import InputError
from dyadspark.spec.results import PANDAS_TYPES, ResultData

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Result(ResultData):
    """The rows and diagnostics of one analysis. It prints as a table, in a terminal and in a notebook."""

    @property
    def decisions(self) -> list[dict[str, Any]]:
        """For each `treatment`, its `decision` with the `reasons` and `cautions`. Empty with no goal or guardrail."""
        return list(map(dict, self.findings["decisions"]))

    def plot(self) -> Figure:
        """A matplotlib figure of each metric's change, with its segments and, if there is one, its timeline."""
        if self.kind != "run":
            raise InputError("plot() draws the result of analyze. For this one's charts, use to_html().")
        from dyadspark.report.plot import plot_effects

        return plot_effects(self)

    def to_pandas(self) -> pd.DataFrame:
        """Every row, with the columns that are stored."""
        import pandas as pd

        frame = pd.DataFrame(self.rows)
        return frame.astype({name: kind for name in frame if (kind := PANDAS_TYPES.get(name))})

    def to_json(self) -> str:
        """`{"results": [...], "diagnostics": {...}}`, as strict JSON."""
        return json.dumps({"results": self.rows, "diagnostics": self.diagnostics}, allow_nan=False, indent=2)

    def to_html(self, path: str | PathLike[str] | None = None, *, history: pd.DataFrame | None = None) -> str:
        """The report as one self-contained page, also written to `path` if one is given.

        `history`, as `read_results` returns it, adds the effect over the stored run dates.
        """
        from dyadspark.report.page import render

        page = render(self, history)
        if path is not None:
            Path(path).write_text(page, encoding="utf-8")
        return page

    def __repr__(self) -> str:
        from dyadspark.report.terminal import as_text

        return as_text(self, "to_pandas()")

    def _repr_html_(self) -> str:
        from dyadspark.report.page import notebook_table

        return notebook_table(self)


class AAResult(Result):
    """How often each read-out finds an effect where there is none."""

    kind = "aa"


class PowerResult(Result):
    """The effect that each share of traffic can detect."""

    kind = "power"


class ClusterResult(Result):
    """What randomizing small clusters would gain."""

    kind = "cluster"
