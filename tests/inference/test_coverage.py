"""Seeded simulations: the default interval, and the planner, against the truth of the population."""

from dataclasses import replace

import numpy as np
import pytest

import dyadspark as ds
from dyadspark.inference.planning import Planner, planned_variance
from dyadspark.moments.network import Network, Nodes, randomize
from dyadspark.studies.population import barabasi_albert
from tests.support import EVEN, InMemory, some_in_ci

UNITS, REPEATS, LIFT = 3000, 600, np.array([0.05, 0.02])
METRICS = {"seconds": ds.Sum("x"), "calls": ds.Count(), "length": ds.Ratio("seconds", "calls")}
UNEVEN = {"control": "old", "split": {"old": 2, "new": 1}}
DESIGNS = {
    "bernoulli": ds.Design(**UNEVEN),
    "clusters": ds.Design(**UNEVEN, cluster="c"),
    "complete": ds.Design(**UNEVEN, kind="complete"),
    "strata": ds.Design(control="old", probability="p", stratum="s"),
    "own chances": ds.Design(control="old", probability="p"),
    "three arms": ds.Design(control="old", split={"old": 2, "new": 1, "other": 1}),
    "self-loops": ds.Design(**UNEVEN),
}


def history(rng, loops=False):
    """Seconds and calls for each edge, in the window and before it."""
    edges = barabasi_albert(UNITS, 8, rng).edges
    if loops:
        edges = np.concatenate([edges, np.tile(np.arange(UNITS)[:, None], 2)])
    rate, length = rng.gamma(2, 2, len(edges)), rng.gamma(4, 15, len(edges))
    calls = rng.poisson(rate, (2, len(edges))).astype(float)
    seconds = calls * length * rng.gamma(8, 1 / 8, calls.shape)
    return edges, np.column_stack([seconds[0], calls[0], seconds[1], calls[1]])


def nodes_for(name, design, rng):
    node_of = np.unique(rng.integers(0, 1000, UNITS), return_inverse=True)[1] if design.cluster else np.arange(UNITS)
    count = node_of.max() + 1
    stratum = np.arange(count) % 3 * (name == "strata")
    if design.probability:
        chance = np.array([0.3, 0.5, 0.6])[stratum] if design.stratum else rng.uniform(0.3, 0.7, count)
        chances = np.array([1 - chance, chance])
    else:
        chances = np.tile([[weight / sum(design.split.values())] for weight in design.split.values()], count)
    return Nodes(chances, stratum, np.bincount(node_of).astype(float)), node_of


@pytest.mark.parametrize("name", some_in_ci(DESIGNS, 2))
@pytest.mark.slow
def test_the_default_interval_covers_for_sums_counts_ratios_and_cuped(name):
    rng, design = np.random.default_rng(1), DESIGNS[name]
    edges, values = history(rng, loops=name == "self-loops")
    nodes, node_of = nodes_for(name, design, rng)
    network = Network.from_rows(*node_of[edges].T, values, nodes.count)
    seconds, calls = values[:, :2].sum(axis=0)
    truth = [*(LIFT * [seconds, calls] / UNITS), seconds / calls * ((1 + LIFT[0]) / (1 + LIFT[1]) - 1)]
    readout = ["hajek/guarded" if name == "own chances" else "conditional/guarded"]
    plain, cuped = (InMemory(readout, design, METRICS, cuped=flag) for flag in (False, True))
    covered = []
    for _ in range(REPEATS):
        arm_of, totals, loops = (
            randomize(nodes, design.kind, rng),
            network.totals.copy(),
            network.loops.copy(),
        )
        totals[(arm_of[network.lo] == 1) & (arm_of[network.hi] == 1), :2] *= 1 + LIFT
        loops[arm_of == 1, :2] *= 1 + LIFT
        rows = cuped.rows(replace(network, totals=totals, loops=loops), nodes, arm_of)
        rows += plain.rows(replace(network, totals=totals[:, :2], loops=loops[:, :2]), nodes, arm_of)
        rows = [row for row in rows if row["treatment"] == "new"]
        covered.append(
            [r["effect_ci_lower"] <= t <= r["effect_ci_upper"] for r, t in zip(rows, truth * 2, strict=True)]
        )
    coverage = np.mean(covered, axis=0)
    assert ((coverage >= 0.93) & (coverage <= 0.98)).all(), coverage


def everyone(network, analysis):
    return analysis.moments(network, Nodes.alike(len(network.loops), [1.0]), np.zeros(len(network.loops), int))


@pytest.mark.parametrize("traffic, cuped", some_in_ci([(0.4, True), (0.4, False), (1, True), (1, False)], 1))
@pytest.mark.slow
def test_the_planner_predicts_the_spread_of_simulated_experiments(traffic, cuped):
    rng = np.random.default_rng(2)
    edges, values = history(rng)
    values = values if cuped else values[:, :2]
    analysis = InMemory(["conditional/linearized"], EVEN, METRICS, cuped=cuped)
    past = everyone(Network.from_rows(*edges.T, values, UNITS), analysis)
    effects = []
    for _ in range(REPEATS):
        enrolled = rng.random(UNITS) < traffic
        kept, nodes = enrolled[edges].all(axis=1), Nodes.alike(enrolled.sum(), [0.5, 0.5])
        network = Network.from_rows(*(np.cumsum(enrolled) - 1)[edges[kept]].T, values[kept], nodes.count)
        effects.append([row["effect"] for row in analysis.rows(network, nodes, randomize(nodes, "bernoulli", rng))])
    simulated = np.std(effects, axis=0) / [traffic, traffic, 1]
    planners = [Planner(past, analysis.analysis.layout, name, (0.5, 0.5), 0.05, 0.8) for name in METRICS]
    assert [planner.standard_error(traffic) for planner in planners] == pytest.approx(simulated, rel=0.1)
    for planner in planners:
        assert planner.traffic_needed(planner.relative_mde(0.3)) == pytest.approx(0.3)
        assert planner.traffic_needed(0.99 * planner.relative_mde(1)) is None


def test_planning_on_caltech_gives_the_published_errors(shared):
    from dyadspark.studies.read_graph import read_graph

    graph = read_graph(shared / "data" / "socfb-Caltech36.mtx")
    assert graph.describe() == "n = 769, d₁ = 43.32, d₂ = 3245.95, d∞ = 248"
    network = Network.from_rows(*graph.edges.T, np.ones((len(graph.edges), 1)), 769)
    past = everyone(network, InMemory(["conditional/linearized"]))
    errors = [planned_variance(past, traffic / 3, 2 * traffic / 3)[0] ** 0.5 for traffic in (1, 0.5, 0.2)]
    assert errors == pytest.approx([2.84, 4.10, 6.84], abs=0.005)
