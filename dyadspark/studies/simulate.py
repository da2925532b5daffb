"""Repeated experiments through the production inference, and how each read-out fared."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from dyadspark.inference.readouts import all_rows, needs_of
from dyadspark.inference.rows import Inference
from dyadspark.moments.in_memory import moments_in_memory
from dyadspark.moments.network import Network, Nodes, randomize
from dyadspark.moments.readouts import ReadoutSums
from dyadspark.moments.sums import Ints, Moments
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.design import Design, Kind
from dyadspark.spec.metrics.sum import Sum
from dyadspark.spec.options import DYADS, Assignments, EventTable, Explanation, ReadoutOptions
from dyadspark.spec.results import Row
from dyadspark.spec.window import Window
from dyadspark.studies.population import Population


@dataclass(frozen=True)
class Settings:
    repeats: int | None = None
    seed: int = 0
    graph: Path | None = None
    logs: Sequence[Path] = ()
    columns: Sequence[str] = ()  # for each log, or one for all

    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)


@dataclass(frozen=True)
class Panel:
    """One plot of `y` over `x` for each read-out, from the rows whose `varies` is `x`."""

    x: str
    y: str
    log: bool = False
    reference: float | None = None
    only: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Study:
    title: str
    table: pd.DataFrame
    panels: list[list[Panel]]
    off_scale: Sequence[str] = ()  # read-outs for the table alone, which would flatten the figure


class Experiment:
    """One metric under one two-arm design."""

    def __init__(
        self,
        p: float,
        readouts: Sequence[str],
        kind: Kind = "bernoulli",
        cuped: bool = False,
        explain: Sequence[Explanation] = (),
        traffic: float | None = None,
    ) -> None:
        self.p, self.kind = p, kind
        design = Design(control="control", split={"control": 1 - p, "treatment": p}, kind=kind, traffic=traffic)
        analysis = Analysis(
            design=design,
            metrics={"y": Sum("y")},
            tables={DYADS: EventTable(source="source", target="target", time="time")},
            assignments=Assignments(unit="unit"),
            window=Window(start=1),
            pre_window=Window(end=1) if cuped else None,
            readout=ReadoutOptions(readouts=list(readouts), explain=list(explain)),
        )
        self.analysis, self.layout = analysis, analysis.layout
        self.inference = Inference.of(analysis, ["control", "treatment"])
        self.request = needs_of(self.inference).pairs

    def nodes(self, count: int) -> Nodes:
        return Nodes.alike(count, [1 - self.p, self.p])

    def moments(self, network: Network, nodes: Nodes, arm_of: Ints) -> Moments:
        return moments_in_memory(network, nodes, arm_of, self.request)

    def rows(self, moments: Moments) -> list[Row]:
        return [
            row | {"readout": f"{row['estimator']}/{row['variance']}"}
            for row in all_rows(self.inference, ReadoutSums({None: moments}))
        ]

    def observe(self, population: Population, treated: Ints) -> Moments:
        network = population.pairing.network(population.outcomes(treated)[:, None])
        return self.moments(network, self.nodes(population.nodes), treated)

    def draw(self, count: int, rng: np.random.Generator) -> Ints:
        return randomize(self.nodes(count), self.kind, rng)

    def repeat(self, population: Population, repeats: int, rng: np.random.Generator) -> list[Row]:
        draws = (self.draw(population.nodes, rng) for _ in range(repeats))
        return [row for treated in draws for row in self.rows(self.observe(population, treated))]


def summarize(rows: Iterable[Row], truth: float, **setting: object) -> pd.DataFrame:
    """One row for each read-out. A repeat that gave no interval counts as not covering."""
    frame = pd.DataFrame(rows, columns=["readout", "effect", "effect_se", "effect_ci_lower", "effect_ci_upper"])
    frame = frame.astype(dict.fromkeys(frame.columns[1:], float))
    summary = [
        {
            **setting,
            "readout": readout,
            "relative_bias": draws["effect"].mean() / truth - 1,
            "bias_mc_error": draws["effect"].sem() / abs(truth),
            "mse": ((draws["effect"] - truth) ** 2).mean(),
            "variance": draws["effect"].var(),
            "estimated_variance": (draws["effect_se"] ** 2).mean(),
            "mean_se": draws["effect_se"].mean(),
            "se_ratio": draws["effect_se"].mean() / draws["effect"].std(),
            "coverage": ((draws["effect_ci_lower"] <= truth) & (truth <= draws["effect_ci_upper"])).mean(),
        }
        for readout, draws in frame.groupby("readout", sort=False)
    ]
    return pd.DataFrame(summary)


def gather(parts: Iterable[pd.DataFrame], figures: Sequence[str]) -> pd.DataFrame:
    """The settings, the read-out, and just these figures."""
    table = pd.concat(parts, ignore_index=True)
    return table[[*table.columns[: table.columns.get_loc("readout") + 1], *figures]]


def by_estimator(rows: Iterable[Row], suffix: str = "") -> list[Row]:
    return [row | {"readout": row["estimator"] + suffix} for row in rows]
