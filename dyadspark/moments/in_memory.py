"""The NumPy producer of Moments: the same sums as Spark's, for data that fits in memory."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dyadspark.moments.beyond_pair import beyond_sums
from dyadspark.moments.network import Network, Nodes
from dyadspark.moments.roles import role_sums
from dyadspark.moments.sums import (
    ArmSums,
    Degrees,
    Floats,
    Ints,
    Moments,
    NullSums,
    UnitSums,
    counted_weights,
    outer,
    sum_by,
)
from dyadspark.moments.symbols import Symbols
from dyadspark.spec.layout import Product
from dyadspark.spec.request import Request


@dataclass(frozen=True)
class _Weights:
    """One arm's weights, for every node and pair as if it were in that arm."""

    node: Floats
    pair: Floats
    size: Floats  # what a node's residual is in proportion to


def moments_in_memory(network: Network, nodes: Nodes, arm_of: Ints, request: Request) -> Moments:
    arms = range(len(nodes.chances))
    counts, lo, hi = nodes.counts(arm_of), network.lo, network.hi

    def each_arm(weights: list[_Weights]) -> list[ArmSums]:
        return [_arm_sums(network, nodes, arm_of == arm, weights[arm], request) for arm in arms]

    return Moments(
        units=int(nodes.size.sum()),
        nodes=counts,
        planned=each_arm([_planned(lo, hi, nodes, arm) for arm in arms]) if request.planned else (),
        counted=each_arm([_counted(lo, hi, nodes, counts, arm) for arm in arms]) if request.counted else (),
        grand_total=network.totals.sum(axis=0) + network.loops.sum(axis=0) if request.null else None,
        comparators=_comparators(network, nodes, arm_of) if request.comparators else {},
        roles=role_sums(network, nodes, arm_of, counts, request.layout.products) if request.roles else None,
        beyond=beyond_sums(network, nodes, arm_of) if request.beyond_pair else None,
    )


def row_weights(lo: Ints, hi: Ints, nodes: Nodes, arm_of: Ints, arm: int, counted: bool) -> Floats:
    """For rows inside the arm: w_ij, or w_i for a self-loop."""
    weights = _counted(lo, hi, nodes, nodes.counts(arm_of), arm) if counted else _planned(lo, hi, nodes, arm)
    return np.where(lo == hi, weights.node[lo], weights.pair)


def _planned(lo: Ints, hi: Ints, nodes: Nodes, arm: int) -> _Weights:
    weight = 1 / nodes.chances[arm]
    return _Weights(weight, weight[lo] * weight[hi], nodes.size)


def _counted(lo: Ints, hi: Ints, nodes: Nodes, counts: Ints, arm: int) -> _Weights:
    single, inside = (table[arm][nodes.stratum] for table in counted_weights(counts))
    pair = np.where(nodes.stratum[lo] == nodes.stratum[hi], inside[lo], single[lo] * single[hi])
    return _Weights(single, pair, np.ones(nodes.count))


def _arm_sums(network: Network, nodes: Nodes, member: np.ndarray, weights: _Weights, request: Request) -> ArmSums:
    products, outcomes = request.layout.products, len(request.layout.tallies)
    w, squares = weights.node, outer(network.totals, products)
    s = Symbols(network, squares, w * member, weights.pair * (member[network.lo] & member[network.hi]))
    (whole, parts), unseen, r_squared = s.triads(outcomes), 1 - 1 / w, s.R[:, :outcomes] ** 2
    scale, n, links = w * weights.size, nodes.size.sum(), s.degree.sum()
    return ArmSums(
        size=float((w * nodes.size)[member].sum()),
        total=s.T,
        pair_p=s.P,
        pair_q=s.Q,
        triad_nodes=unseen @ whole + (r_squared - whole).sum(axis=0),
        triad_pairs=unseen @ parts,
        fourth_powers=(r_squared**2).sum(axis=0),
        nodes=nodes.scatter(s.R / scale[:, None], scale**2 * member, products),
        degrees=Degrees(float(links / n), float((links + s.wedges(w).sum()) / n), float(s.degree.max())),
        null=_null_sums(network, nodes, weights, squares, products) if request.null else None,
    )


def _null_sums(network: Network, nodes: Nodes, weights: _Weights, squares: Floats, products: list[Product]) -> NullSums:
    odds = weights.node - 1
    return NullSums(
        nodes.scatter(network.node_totals / weights.size[:, None], weights.size**2 * weights.node, products),
        (odds[network.lo] * odds[network.hi] - 1) @ squares,
    )


def _comparators(network: Network, nodes: Nodes, arm_of: Ints) -> dict[str, list[UnitSums]]:
    assert network.forward is not None
    width = network.forward.shape[1]
    backward, loops = network.totals[:, :width] - network.forward, network.loops[:, :width]
    down = sum_by(network.lo, network.forward, nodes.count) + sum_by(network.hi, backward, nodes.count)
    total = network.node_totals[:, :width]

    def in_arm(outcome: Floats, arm: int) -> UnitSums:
        own = outcome[arm_of == arm]
        spread = own.var(axis=0) * len(own) if len(own) else np.zeros(width)
        return UnitSums((1 / nodes.chances[arm, arm_of == arm]) @ own, own.sum(axis=0) / max(len(own), 1), spread)

    outcomes = {"unit_total": total, "unit_down": down + loops, "unit_up": total - down}
    return {name: [in_arm(y, arm) for arm in range(len(nodes.chances))] for name, y in outcomes.items()}
