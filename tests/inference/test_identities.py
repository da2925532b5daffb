"""What must hold exactly, over every assignment of a small population."""

from itertools import combinations, permutations, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dyadspark as ds
from dyadspark.inference import variances
from dyadspark.inference.estimators import horvitz_thompson
from dyadspark.moments.network import Nodes
from tests.support import InMemory, network_of

N = 6
DESIGNS = {
    "uneven split": {"chances": np.tile([[0.7], [0.3]], N)},
    "own chances": {"chances": np.array([1 - np.linspace(0.2, 0.7, N), np.linspace(0.2, 0.7, N)])},
    "self-loops": {"chances": np.tile([[0.4], [0.6]], N), "loops": True},
    "clusters": {"chances": np.tile([[0.6], [0.4]], 4), "node_of": [0, 0, 1, 2, 2, 3]},
    "three arms": {"chances": np.tile([[0.5], [0.2], [0.3]], N)},
}


def potential_outcomes(units, arms, loops=False, effect=True):
    """Y[i, j, arm of i, arm of j], with effects of both signs."""
    rng = np.random.default_rng(3)
    outcomes = rng.normal(1, 2, (units, units, arms, arms) if effect else (units, units, 1, 1)) * np.ones((arms, arms))
    return outcomes * (np.ones((units, units)) if loops else 1 - np.eye(units))[:, :, None, None]


def observe(outcomes, node_of, arm_of):
    units = range(len(outcomes))
    rows = [
        (node_of[i], node_of[j], outcomes[i, j, arm_of[node_of[i]], arm_of[node_of[j]]]) for i in units for j in units
    ]
    return network_of(rows, len(arm_of))


def enumerate_ht(chances, loops=False, node_of=range(N), effect=True):
    """The effects by pair of nodes, and the mean and variance of ht and the means of its variances."""
    arms, count = chances.shape
    outcomes = potential_outcomes(N, arms, loops, effect)
    nodes = Nodes(chances, np.zeros(count, int), np.bincount(node_of).astype(float))
    analysis, weights, figures = InMemory(["ht/guarded"]), [], []
    for arm_of in product(range(arms), repeat=count):
        moments = analysis.moments(observe(outcomes, node_of, arm_of), nodes, arm_of)
        fits = [horvitz_thompson(moments, arm) for arm in (0, 1)]
        terms = [sum(f(fit).net[0] for fit in fits) for f in (variances.plugin, variances.bound, variances.null)]
        weights.append(np.prod(chances[arm_of, range(count)]))
        figures.append([fits[1].mean[0] - fits[0].mean[0], *terms])
    mean, plugin, bound, null = np.average(figures, axis=0, weights=weights)
    variance = np.average((np.array(figures)[:, 0] - mean) ** 2, weights=weights)
    members = np.eye(count)[list(node_of)]
    directed = members.T @ (outcomes[:, :, 1, 1] - outcomes[:, :, 0, 0]) @ members
    return directed, {"mean": mean, "variance": variance, "plugin": plugin, "bound": bound, "null": null}


@pytest.mark.parametrize("design", DESIGNS)
def test_ht_is_unbiased_and_its_variances_have_the_stated_bias(design):
    directed, found = enumerate_ht(**DESIGNS[design])
    by_pair = directed + directed.T - np.diag(np.diag(directed))
    bias = (np.sum(by_pair.sum(axis=1) ** 2) - np.sum(np.triu(by_pair, 1) ** 2)) / N**2
    assert found["mean"] == pytest.approx(directed.sum() / N)
    assert found["plugin"] - found["variance"] == pytest.approx(bias)
    assert found["bound"] >= found["variance"]


@pytest.mark.parametrize("design", DESIGNS)
def test_null_is_the_variance_of_ht_where_nothing_changes(design):
    _, found = enumerate_ht(**DESIGNS[design], effect=False)
    assert found["null"] == pytest.approx(found["variance"])


@pytest.mark.parametrize("estimator, kind", [("conditional", "bernoulli"), ("ht", "complete"), ("hajek", "complete")])
@pytest.mark.parametrize("blocks", [[[0, 0, 0, 0, 1, 1]], [[0, 0, 1, 1], [0, 0, 1, 1, 1]]], ids=["plain", "strata"])
def test_counted_weights_are_unbiased_over_fixed_counts(estimator, kind, blocks):
    stratum = np.repeat(range(len(blocks)), [len(block) for block in blocks])
    count = len(stratum)
    outcomes, nodes = (
        potential_outcomes(count, 2, loops=True),
        Nodes(np.full((2, count), 0.5), stratum, np.ones(count)),
    )
    analysis = InMemory([f"{estimator}/linearized"], ds.Design(control="old", split={"old": 1, "new": 1}, kind=kind))
    assignments = [sum(parts, ()) for parts in product(*(set(permutations(block)) for block in blocks))]
    effects = [analysis.rows(observe(outcomes, range(count), z), nodes, z)[0]["effect"] for z in assignments]
    assert np.mean(effects) == pytest.approx((outcomes[:, :, 1, 1] - outcomes[:, :, 0, 0]).sum() / count)


@given(st.integers(0, 10**6), st.floats(0, 20))
def test_fast_forms_equal_the_papers_triple_sums(seed, delta):
    rng, n = np.random.default_rng(seed), 7
    y = rng.exponential(2, (n, n)) * (rng.random((n, n)) < 0.6) * (1 - np.eye(n))
    y[0, 1] = y[2, 3] = 1
    p, z = rng.uniform(0.2, 0.8, n), np.array([0, 0, 1, 1, *rng.integers(0, 2, 3)])
    s, plugin, adjusted, ht, hajek, largest = y + y.T, 0, 0, 0, 0, 0
    for sign, member, chance in ((1, z, p), (-1, 1 - z, 1 - p)):
        w = np.outer(member / chance, member / chance)
        ht += sign * (w * y).sum() / n
        hajek += sign * (w * y).sum() / (member / chance).sum()
        largest = max(largest, (w * (s > 0)).sum(axis=1).max())
        for i, j in permutations(range(n), 2):
            triads = sum(w[i, j] * w[i, k] * s[i, j] * s[i, k] for k in range(n) if k not in (i, j))
            plugin += (w[i, j] * s[i, j]) ** 2 / 2 + triads
            adjusted += (w[i, j] * s[i, j]) ** 2 / 2 + delta * w[i, j] * s[i, j] ** 2 + (1 - chance[i]) * triads
    network = network_of([(i, j, y[i, j]) for i, j in zip(*np.nonzero(y), strict=True)], n)
    analysis = InMemory(["ht/plugin", f"hajek/degree={delta}", "ht/degree_max"])
    rows = analysis.rows(network, Nodes(np.array([1 - p, p]), np.zeros(n, int), np.ones(n)), z)
    assert (rows[0]["effect"], rows[1]["effect"], rows[2]["delta"]) == pytest.approx((ht, hajek, largest))
    assert (rows[0]["effect_se"], rows[1]["effect_se"]) == pytest.approx((plugin**0.5 / n, adjusted**0.5 / n))


def test_estimated_degrees_are_unbiased():
    edges = [edge for edge in combinations(range(N), 2) if sum(edge) % 3]
    degrees, network = np.bincount(np.ravel(edges)), network_of([(*edge, 0) for edge in edges], N)
    analysis, nodes, expected = InMemory(["ht/plugin"]), Nodes.alike(N, [0.7, 0.3]), np.zeros(2)
    for z in product((0, 1), repeat=N):
        found = analysis.moments(network, nodes, z).planned[1].degrees
        expected += 0.3 ** sum(z) * 0.7 ** (N - sum(z)) * np.array([found.mean, found.mean_square])
    assert expected == pytest.approx([degrees.mean(), (degrees**2).mean()])
