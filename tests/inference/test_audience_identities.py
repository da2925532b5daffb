"""`audience` is unbiased, over every enrolment and every assignment of a small population."""

from itertools import combinations, pairwise, product

import numpy as np
import pytest

from dyadspark.inference.planning import audience_variance
from dyadspark.moments.audience import PartnerTotals
from dyadspark.moments.network import Nodes

OUTSIDERS = 2
DESIGNS = {
    "everyone enrolled": {"node_of": [0, 1, 2, 3], "ramp": [1]},
    "units": {"node_of": [0, 1, 2, 3], "ramp": [0.3]},
    "strata": {"node_of": [0, 1, 2], "ramp": [0.6], "strata": [0, 0, 1]},
    "clusters": {"node_of": [0, 0, 1, 2, 2], "ramp": [0.4]},
    "clusters in strata": {"node_of": [0, 0, 1, 1], "ramp": [0.4], "strata": [0, 1]},
    "three arms": {"node_of": [0, 1], "ramp": [0.5], "arms": 3},
    "a ramp": {"node_of": [0, 1, 2], "ramp": [0.2, 0.7]},
}


def assignments(count, arms):
    """Every one with the arms as even as can be."""
    if arms == 1:
        yield np.zeros(count, int)
        return
    for picked in combinations(range(count), count // arms):
        for rest in assignments(count - count // arms, arms - 1):
            arm_of = np.full(count, arms - 1)
            arm_of[np.setdiff1d(range(count), picked)] = rest
            yield arm_of


def partner_totals(outcomes, node_of, arm_of, entry, ramp):
    """`outcomes` is S by step, two users and their two arms. A user's `node_of` is −1 if they are never enrolled."""
    ends = []
    for (step, r), (i, j) in product(enumerate(ramp), product(range(len(node_of)), repeat=2)):
        a, b = (node_of[k] if entry[k] <= step else -1 for k in (i, j))
        if i != j and a >= 0:
            y = outcomes[step, i, j, arm_of[a], arm_of[b] if b >= 0 else 0]
            c = (1 - r) / r * y
            ends.append((a, a, y if b < 0 else y / 2, 0, 0, 0) if b in (-1, a) else (a, b, 0, y / r, c, c))
    table = np.array(ends).reshape(-1, 6)
    return PartnerTotals(*table[:, :2].T.astype(int), *table[:, 2:].T[:, :, None])


@pytest.mark.parametrize("design", DESIGNS)
def test_each_arms_total_is_that_of_a_launch_to_the_audience(design):
    keys = DESIGNS[design]
    node_of, ramp, arms = np.array(keys["node_of"]), keys["ramp"], keys.get("arms", 2)
    strata, users = np.array(keys.get("strata", [0] * (node_of.max() + 1))), len(node_of) + OUTSIDERS
    outcomes = np.random.default_rng(1).normal(1, 2, (len(ramp), users, users, arms, arms))
    outcomes += outcomes.transpose(0, 2, 1, 4, 3)
    chances, expected = [b - a for a, b in pairwise([0, *ramp, 1])], np.zeros(arms)
    for steps in product(range(len(ramp) + 1), repeat=len(strata)):
        if not (chance := np.prod([chances[step] for step in steps])):
            continue
        # Idle nodes give every arm two, whoever else is enrolled.
        is_in = np.array(steps) < len(ramp)
        stratum = np.r_[strata[is_in], np.repeat(np.unique(strata), 2 * arms)]
        nodes, totals = Nodes(np.ones((arms, len(stratum))), stratum, np.ones(len(stratum))), []
        numbered = np.r_[np.where(is_in, is_in.cumsum() - 1, -1)[node_of], [-1] * OUTSIDERS]
        entry = np.r_[np.array(steps)[node_of], [0] * OUTSIDERS]
        for by_stratum in product(*(assignments(count, arms) for count in np.bincount(stratum))):
            arm_of = np.zeros(len(stratum), int)
            arm_of[np.argsort(stratum, kind="stable")] = np.concatenate(by_stratum)
            totals.append(partner_totals(outcomes, numbered, arm_of, entry, ramp).sums(nodes, arm_of, [(0, 0)]).total)
        expected += chance * np.mean(totals, axis=0)[:, 0]
    inside = len(node_of)
    for arm in range(arms):
        among = np.triu(outcomes[:, :inside, :inside, arm, arm], 1).sum(axis=(1, 2))
        assert expected[arm] == pytest.approx(ramp @ (among + outcomes[:, :inside, inside:, arm, 0].sum(axis=(1, 2))))


@pytest.mark.slow
@pytest.mark.parametrize("traffic, treated", [(1, 0.5), (0.5, 0.3), (0.15, 0.5)])
def test_the_planned_variance_is_the_spread_of_experiments(traffic, treated):
    rng, users = np.random.default_rng(0), 1500
    lo, hi = np.unique(np.sort(rng.integers(0, users, (5000, 2))), axis=0).T
    lo, hi = lo[lo != hi], hi[lo != hi]
    y, outside = rng.gamma(0.5, 4, (len(lo), 1)), rng.gamma(2, 1, (users, 1))

    def sums(r, is_in, arm_of, arms):
        node, partner, each = np.r_[lo, hi, np.arange(users)], np.r_[hi, lo, np.arange(users)], np.r_[y, y, outside]
        is_pair, number = is_in[partner] & (node != partner), is_in.cumsum() - 1
        parts = [each * factor[:, None] for factor in (~is_pair, is_pair / r, is_pair * (1 / r - 1))]
        ends = [number[node], number[np.where(is_pair, partner, node)], *parts, parts[2]]
        totals = PartnerTotals(*(own[is_in[node]] for own in ends))
        return totals.sums(Nodes.alike(is_in.sum(), [1] * arms), arm_of[is_in], [(0, 0)])

    effects = []
    for _ in range(2000):
        is_in = rng.random(users) < traffic
        effects.append(np.ptp(sums(traffic, is_in, 1 * (rng.random(users) < treated), 2).total) / is_in.sum())
    history = sums(1, np.ones(users, bool), np.zeros(users, int), 1)
    planned = audience_variance(history, users, traffic, treated, 1 - treated)
    assert planned.item() == pytest.approx(np.mean(np.square(effects)), rel=0.1)
