"""The paper's section 5: bias, coverage and designs, where its assumptions hold."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from dyadspark.errors import InputError
from dyadspark.moments.network import Network, Nodes
from dyadspark.studies.population import Graph, Population, barabasi_albert, pseudo_inverse_estimate, threshold_estimate
from dyadspark.studies.read_graph import read_graph
from dyadspark.studies.simulate import Experiment, Panel, Settings, Study, by_estimator, gather, summarize

CHANCES = (0.1, 0.2, 0.3, 0.4, 0.5)
SWEEPS = {"n": (200, 500, 1000, 1500, 2000), "p": CHANCES, "degree": (4, 10, 20, 30, 40)}
ESTIMATORS = ["ht/plugin", "hajek/plugin", "conditional/plugin"]
ERRORS = ["relative_bias", "bias_mc_error", "mse"]


def bias(settings: Settings) -> Study:
    rng, parts = settings.rng(), []
    for setting, population in _sweeps(rng):
        p, rows = setting["p"], []
        experiment = Experiment(p, [*ESTIMATORS, "unit_total"])
        for _ in range(settings.repeats or 500):
            treated = experiment.draw(population.nodes, rng)
            rows += by_estimator(experiment.rows(experiment.observe(population, treated)))
            rows.append({"readout": "threshold", "effect": threshold_estimate(population, treated, p)})
            rows.append({"readout": "pseudo_inverse", "effect": pseudo_inverse_estimate(population, treated, p)})
        parts.append(summarize(rows, population.effect, **setting))
    panels = [
        [Panel(x, "relative_bias", reference=0) for x in SWEEPS],
        [Panel(x, "mse", log=True) for x in SWEEPS],
    ]
    return Study("Bias and MSE on Barabási–Albert graphs", gather(parts, ERRORS), panels, ["pseudo_inverse"])


def coverage(settings: Settings) -> Study:
    readouts = [f"ht/{name}" for name in ("degree=0", "plugin", "degree_mean", "degree_max")]
    readouts += ["hajek/plugin", "hajek/degree_mean"]
    readouts += [f"conditional/{name}" for name in ("linearized", "bound", "guarded")]
    rng, repeats = settings.rng(), settings.repeats or 500
    parts = [
        summarize(Experiment(setting["p"], readouts).repeat(population, repeats, rng), population.effect, **setting)
        for setting, population in _sweeps(rng)
    ]
    panels = [
        [Panel(x, "coverage", reference=0.95) for x in SWEEPS],
        [Panel(x, "se_ratio", reference=1) for x in SWEEPS],
    ]
    return Study("Coverage of 95% intervals on Barabási–Albert graphs", gather(parts, ["coverage", "se_ratio"]), panels)


def designs(settings: Settings) -> Study:
    rng, repeats, parts = settings.rng(), settings.repeats or 500, []
    graph = _given_graph(settings, rng)
    population = Population.of_paper(graph, rng)
    for p in CHANCES:
        rows = by_estimator(Experiment(p, ESTIMATORS).repeat(population, repeats, rng), ", Bernoulli")
        rows += by_estimator(Experiment(p, ["ht/plugin"], "complete").repeat(population, repeats, rng), ", complete")
        parts.append(summarize(rows, population.effect, p=p))
    panels = [[Panel("p", "relative_bias", reference=0), Panel("p", "mse", log=True)]]
    return Study(f"Bernoulli and complete randomization ({graph.describe()})", gather(parts, ERRORS), panels)


def perturbation(settings: Settings) -> Study:
    rng, parts = settings.rng(), []
    graph = _given_graph(settings, rng)
    readouts = ["ht/plugin", "hajek/plugin", "ht/degree_mean", "ht/degree_max"]
    names = {"ht/plugin": "mean σ̂²", "ht/degree_mean": "mean σ̂²(d₁)", "ht/degree_max": "mean σ̂²(d∞)"}
    cases = [("added_degree", change, 0.3) for change in (-2, -1, 0, 1, 2, 3, 5)] + [("p", 0, p) for p in CHANCES]
    # Nested graphs under the same assignments, so that a small change is not lost in simulation noise.
    edges = _with_spare_edges(graph, round(5 * graph.nodes / 2), rng)
    largest = Population.of_paper(Graph(graph.nodes, edges), rng)
    for varies, change, p in cases:
        count = len(graph.edges) + round(change * graph.nodes / 2)
        if not 0 < count <= len(edges):
            continue
        population = largest.keeping(np.tile(np.arange(len(edges)) < count, 2))
        rows = Experiment(p, readouts).repeat(
            population, settings.repeats or 1000, np.random.default_rng([settings.seed, 1])
        )
        found = summarize(rows, population.effect).set_index("readout")
        variances = {f"Monte Carlo, {name}": found.loc[f"{name}/plugin", "variance"] for name in ("ht", "hajek")}
        variances |= {label: found.loc[readout, "estimated_variance"] for readout, label in names.items()}
        setting = {"varies": varies, "added_degree": change, "p": p}
        parts.append(pd.DataFrame([setting | {"readout": k, "variance": v} for k, v in variances.items()]))
    panels = [[Panel("added_degree", "variance", log=True), Panel("p", "variance", log=True)]]
    return Study(f"Variance under perturbed degree and p ({graph.describe()})", gather(parts, ["variance"]), panels)


def clusters(settings: Settings) -> Study:
    communities, size, degree, p = 100, 20, 10, 0.5
    rng, repeats, parts = settings.rng(), settings.repeats or 500, []
    experiment, community = Experiment(p, ["conditional/guarded"]), np.arange(communities * size) // size
    alike = experiment.nodes(communities)
    nodes = Nodes(alike.chances, alike.stratum, alike.size * size)
    for crossing in (0.05, 0.2, 0.4, 0.6, 0.8):
        inside, across = degree * (1 - crossing) / (size - 1), degree * crossing / (len(community) - size)
        graph = Graph.of(nx.planted_partition_graph(communities, size, inside, across, int(rng.integers(2**31))))
        population = Population.of_paper(graph, rng)
        rows = by_estimator(experiment.repeat(population, repeats, rng), ", by unit")
        for _ in range(repeats):
            arm_of = experiment.draw(communities, rng)
            values = population.outcomes(arm_of[community])[:, None]
            network = Network.from_rows(community[population.source], community[population.target], values, communities)
            rows += by_estimator(experiment.rows(experiment.moments(network, nodes, arm_of)), ", by cluster")
        parts.append(summarize(rows, population.effect, share_across=crossing))
    x = "share_across"
    panels = [[Panel(x, "relative_bias", reference=0), Panel(x, "mse"), Panel(x, "coverage", reference=0.95)]]
    title = f"Randomizing {communities} communities of {size}, or their units"
    return Study(title, gather(parts, [*ERRORS, "coverage"]), panels)


def _sweeps(rng: np.random.Generator) -> Iterator[tuple[dict[str, Any], Population]]:
    populations: dict[tuple[int, int], Population] = {}
    for varies, values in SWEEPS.items():
        for value in values:
            setting: dict[str, Any] = {"varies": varies, "n": 1000, "p": 0.3, "degree": 10, varies: value}
            shape = setting["n"], setting["degree"]
            if shape not in populations:
                populations[shape] = Population.of_paper(barabasi_albert(*shape, rng), rng)
            yield setting, populations[shape]


def _given_graph(settings: Settings, rng: np.random.Generator) -> Graph:
    """Without one, a graph of the size and mean degree of the paper's Caltech network."""
    graph = read_graph(settings.graph) if settings.graph else barabasi_albert(769, 44, rng)
    if graph.nodes < 20 or not len(graph.edges):
        raise InputError(
            f"{settings.graph} has {graph.nodes} nodes and {len(graph.edges)} edges; a study needs 20 and 1."
        )
    return graph


def _with_spare_edges(graph: Graph, wanted: int, rng: np.random.Generator) -> np.ndarray:
    """The graph's edges in random order, then up to `wanted` new ones."""
    present = set(map(tuple, np.sort(graph.edges, axis=1).tolist()))
    drawn = map(tuple, np.sort(rng.integers(0, graph.nodes, (20 * wanted, 2)), axis=1).tolist())
    spare = [edge for edge in dict.fromkeys(drawn) if edge[0] != edge[1] and edge not in present][:wanted]
    return np.concatenate([rng.permutation(graph.edges), np.array(spare, np.int64).reshape(-1, 2)])
