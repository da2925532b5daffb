"""The parts of an effect and the test for spillover, by enumeration and against their literal sums."""

from dataclasses import replace
from itertools import permutations, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dyadspark as ds
from dyadspark.inference.spillover import spillover_tests
from dyadspark.moments.beyond_pair import partners_elsewhere
from dyadspark.moments.network import Nodes
from dyadspark.spec.explain import ROLES
from dyadspark.studies.explanations import _worlds
from tests.inference.test_identities import observe, potential_outcomes
from tests.support import InMemory, network_of

BLOCKS = {"plain": [[0, 0, 0, 1, 1]], "strata": [[0, 0, 1, 1], [0, 0, 1, 1, 1]], "three arms": [[0, 0, 1, 1, 2, 2]]}


@pytest.mark.parametrize("name", BLOCKS)
def test_the_three_parts_are_unbiased_and_add_up_in_every_draw(name):
    blocks = BLOCKS[name]
    stratum, arms = np.repeat(range(len(blocks)), list(map(len, blocks))), max(blocks[0]) + 1
    count, y = len(stratum), potential_outcomes(len(stratum), arms)
    design = ds.Design(control="a", split=dict.fromkeys("abc"[:arms], 1))
    analysis, nodes = (
        InMemory(["conditional/guarded"], design, explain=["roles"]),
        Nodes(np.full((arms, count), 1 / arms), stratum, np.ones(count)),
    )
    draws = [sum(parts, ()) for parts in product(*(set(permutations(block)) for block in blocks))]
    effects = np.array(
        [[row["effect"] for row in analysis.rows(observe(y, range(count), z), nodes, z)[-4:]] for z in draws]
    )
    mu, t = y.sum(axis=(0, 1)) / count, arms - 1
    assert effects[:, 1:].mean(axis=0) == pytest.approx(
        [mu[t, 0] - mu[0, 0], mu[0, t] - mu[0, 0], mu[t, t] - mu[t, 0] - mu[0, t] + mu[0, 0]]
    )
    assert effects[:, 1:].sum(axis=1) == pytest.approx(effects[:, 0])


@pytest.mark.parametrize("variance", ["guarded", "linearized"])
def test_the_whole_effect_as_a_contrast_is_the_primary_row(monkeypatch, variance):
    monkeypatch.setitem(ROLES, "both", ((-1, 0), (0, 1)))
    rng = np.random.default_rng(0)
    rows = [(a, b, rng.pareto(1), rng.random()) for a, b in rng.integers(0, 30, (200, 2)) if a != b]
    nodes = Nodes(np.full((2, 30), 0.5), np.arange(30) // 12 % 2, np.ones(30))
    primary, *_, whole = InMemory([f"conditional/{variance}"], cuped=True, explain=["roles"]).rows(
        network_of(rows, 30), nodes, np.arange(30) % 3 // 2
    )
    assert (whole["effect"], whole["effect_se"]) == pytest.approx((primary["effect"], primary["effect_se"]))


@given(st.integers(0, 10**6))
def test_the_fast_b_is_the_literal_sum_over_triads(seed):
    rng, n = np.random.default_rng(seed), 7
    s, x, rows = (
        np.triu(m, 1) + np.triu(m, 1).T
        for m in (rng.normal(2, 3, (n, n)), rng.random((n, n)), rng.integers(0, 3, (n, n)))
    )
    x, z = x * (rows > 0), rng.integers(0, 3, n)
    variants, e = np.minimum.outer(z, z) * 3 + np.maximum.outer(z, z), np.zeros((n, n))
    for i, j in permutations(range(n), 2):
        alike = variants == variants[i, j]
        e[i, j] = s[i, j] - (s[alike].sum() / x[alike].sum() if x[alike].sum() else 0) * x[i, j]
    size, test = np.zeros(n), np.zeros(n)
    for k, i, j in permutations(range(n), 3):
        if rows[i, k]:
            size[k] += e[i, j]
            test[k] += rows[i, k] / rows[i].sum() * e[i, j]
    network = network_of([(i, j, s[i, j], x[i, j]) for i in range(n) for j in range(i + 1, n)], n)
    found = partners_elsewhere(replace(network, pre_rows=rows[network.lo, network.hi].astype(float)), z, 3)
    assert np.ravel(found) == pytest.approx([*size, *test])


def test_attention_that_only_moves_is_found_as_a_launch_that_comes_out_lower(monkeypatch):
    monkeypatch.setattr("dyadspark.studies.explanations.ATTRACTION", 1)
    rng, analysis = np.random.default_rng(0), InMemory(["conditional/guarded"], cuped=True, explain=["beyond_pair"])
    (edges, before, outcomes), treated = dict(_worlds(5000, rng))["fixed budget"], rng.integers(0, 2, 5000)
    network = edges.pairing.network(np.column_stack([outcomes(treated), before]))
    moments = analysis.moments(replace(network, pre_rows=network.totals[:, 1]), Nodes.alike(5000, [0.5, 0.5]), treated)
    assert outcomes(0 * treated + 1).sum() == pytest.approx(outcomes(0 * treated).sum())
    assert analysis.inference.rows(moments)[0]["rel_effect_ci_lower"] > 0.1
    (found,) = spillover_tests(analysis.inference, moments)
    assert found["pvalue"] < 0.001 and found["direction"] == "down"
    # A launch changes nothing, so the estimate's own rise is what it misses.
    assert found["missed"][0] < 1 / (1 + analysis.inference.rows(moments)[0]["rel_effect"]) - 1 < found["missed"][1]
