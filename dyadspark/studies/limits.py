"""Where the method strains: subsampled data, spillover beyond the pair, and the star network."""

from __future__ import annotations

from dataclasses import replace

import networkx as nx
import numpy as np

from dyadspark.inference.diagnostics import concentration_warnings, effective_nodes
from dyadspark.spec.results import Row
from dyadspark.studies.accuracy import ERRORS, ESTIMATORS
from dyadspark.studies.population import Graph, Population, barabasi_albert
from dyadspark.studies.simulate import Experiment, Panel, Settings, Study, by_estimator, gather, summarize

SAMPLING_TARGETS = {
    "pairs": "the global effect",
    "units": "the global effect",
    "matching": "the effect on matched pairs only",
}


def subsampling(settings: Settings) -> Study:
    rng, parts = settings.rng(), []
    graph = barabasi_albert(1000, 10, rng)
    population, experiment = Population.of_paper(graph, rng), Experiment(0.3, ["conditional/guarded"])

    def estimate(scheme: str, rate: float) -> Row:
        """Each scheme keeps the share `rate` of a unit's partners, so the estimate is divided by it."""
        if scheme == "units":
            kept = rng.random(graph.nodes) < rate
            sample, number = (
                population.keeping(kept[population.source] & kept[population.target]),
                np.cumsum(kept) - 1,
            )
            sample = replace(sample, nodes=int(kept.sum()), source=number[sample.source], target=number[sample.target])
        else:
            eligible = _random_matching(graph, rng) if scheme == "matching" else True
            sample = population.keeping(np.tile(eligible & (rng.random(len(graph.edges)) < rate), 2))
        (row,) = experiment.repeat(sample, 1, rng)
        return {"readout": scheme, "effect": np.nan if row["effect"] is None else row["effect"] / rate}

    for rate in (0.25, 0.5, 0.75, 1.0):
        rows = [estimate(scheme, rate) for scheme in SAMPLING_TARGETS for _ in range(settings.repeats or 500)]
        parts.append(summarize(rows, population.effect, rate=rate))
    table = gather(parts, ERRORS).assign(estimates=lambda table: table["readout"].map(SAMPLING_TARGETS))
    panels = [[Panel("rate", "relative_bias", reference=0), Panel("rate", "mse", log=True)]]
    return Study("Subsampling, judged against the global effect", table, panels)


def spillover(settings: Settings) -> Study:
    graph, parts = barabasi_albert(1000, 10, settings.rng()), []
    experiment = Experiment(0.3, [*ESTIMATORS[:2], "conditional/guarded", "unit_total"])
    for zeta in (0, 0.05, 0.1, 0.15, 0.2):
        rng = settings.rng()  # the same outcomes and assignments for every ζ
        population = Population.of_paper(graph, rng, zeta)
        parts.append(
            summarize(experiment.repeat(population, settings.repeats or 500, rng), population.effect, zeta=zeta)
        )
    panels = [
        [
            Panel("zeta", "relative_bias", reference=0),
            Panel("zeta", "mse"),
            Panel("zeta", "coverage", reference=0.95),
        ]
    ]
    return Study("Spillover beyond the pair", gather(parts, [*ERRORS, "coverage"]), panels)


def star(settings: Settings) -> Study:
    rng, parts, experiment = settings.rng(), [], Experiment(0.3, ["ht/plugin"])
    for n in (200, 500, 1000, 2000, 5000):
        for shape, graph in (("star", nx.star_graph(n - 1)), ("ring", nx.cycle_graph(n))):
            population = Population.of_paper(Graph.of(graph), rng)
            draws = [experiment.observe(population, experiment.draw(n, rng)) for _ in range(settings.repeats or 500)]
            rows = by_estimator((row for moments in draws for row in experiment.rows(moments)), f", {shape}")
            warned = [
                bool(concentration_warnings({"y": effective_nodes(moments, 0)}, experiment.analysis, {}))
                for moments in draws
            ]
            parts.append(summarize(rows, population.effect, n=n).assign(share_warned=np.mean(warned)))
    panels = [[Panel("n", "mse", log=True), Panel("n", "se_ratio", reference=1), Panel("n", "share_warned")]]
    table = gather(parts, ["mse", "se_ratio", "coverage", "share_warned"])
    return Study("A star, beside a ring of the same mean degree", table, panels)


def _random_matching(graph: Graph, rng: np.random.Generator) -> np.ndarray:
    """Takes edges in random order while both their ends are free."""
    free, chosen = [True] * graph.nodes, np.zeros(len(graph.edges), bool)
    order = rng.permutation(len(graph.edges))
    for index, (a, b) in zip(order.tolist(), graph.edges[order].tolist(), strict=True):
        if free[a] and free[b]:
            free[a] = free[b] = False
            chosen[index] = True
    return chosen
