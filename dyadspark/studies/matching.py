"""What clusters from the pre-period gain at low traffic, and whether their intervals cover. Ours."""

from __future__ import annotations

import hashlib
from dataclasses import replace

import numpy as np
import pandas as pd

from dyadspark.inference.planning import Planner, history_request
from dyadspark.moments.in_memory import moments_in_memory
from dyadspark.moments.network import Network, Nodes
from dyadspark.moments.sums import Floats, Ints
from dyadspark.spec.matching import MOST_UNITS, ROUNDS
from dyadspark.studies.read_graph import Log
from dyadspark.studies.real_logs import halved_network, named_logs
from dyadspark.studies.simulate import Experiment, Panel, Settings, Study, gather, summarize

TRAFFIC, LIFT = 0.1, 0.3
# A small log is copied until it has this many users, or an arm would hold next to no pair.
FEWEST_USERS = 100_000
_EXPERIMENT = Experiment(0.5, ["conditional/guarded"], cuped=True)


def matching(settings: Settings) -> Study:
    logs, parts = [("lasting ties", _lasting_ties(settings.rng()))], []
    logs += named_logs(settings, "matching", timed=True) if any(c.count(",") == 2 for c in settings.columns) else []
    for name, log in logs:
        network, rng = halved_network(log), settings.rng()
        designs = {"by users": np.arange(log.nodes), "by clusters": match_in_memory(network, 1, TRAFFIC / 2)}
        errors = [_planned_error(network, cluster_of) for cluster_of in designs.values()]
        # The closest ties do not respond, so an estimate that leans to them is biased.
        before = network.totals[:, 1]
        lift = np.where(before <= np.quantile(before[before > 0], 0.95), LIFT, 0.0)
        truth = float(lift @ network.totals[:, 0] / log.nodes)
        repeats = range(settings.repeats or 500)
        draws = [_draw(network, lift, own, rng) | {"readout": key} for key, own in designs.items() for _ in repeats]
        part = summarize(draws, truth, log=name)
        parts.append(
            part.assign(gain=(errors[0] / np.array(errors)) ** 2, simulated_gain=part["variance"][0] / part["variance"])
        )
    table = gather(parts, ["gain", "simulated_gain", "relative_bias", "bias_mc_error", "coverage"])
    panels = [[Panel("log", "gain", reference=1)], [Panel("log", "coverage", reference=0.95)]]
    return Study(f"Clusters from the pre-period, at {TRAFFIC:.0%} traffic with CUPED", table, panels)


def match_in_memory(network: Network, column: int, share: float) -> Ints:
    """Each unit's cluster, by the rule that spark/matching.py runs on large tables."""
    cluster_of, is_tie = np.arange(len(network.loops)), network.totals[:, column] > 0
    lo, hi, totals = network.lo[is_tie], network.hi[is_tie], network.totals[is_tie][:, [column]]
    for _ in range(ROUNDS):
        ties = Network.from_rows(cluster_of[lo], cluster_of[hi], totals, len(cluster_of))
        s, a, size = ties.totals[:, 0], ties.node_totals[:, 0], np.bincount(cluster_of, minlength=len(cluster_of))
        allowed = (size[ties.lo] + size[ties.hi] <= MOST_UNITS) & (
            s**2 > 2 * share * (a[ties.lo] - s) * (a[ties.hi] - s)
        )
        lots = [
            hashlib.md5(f"{c} {d}".encode()).hexdigest()
            for c, d in zip(ties.lo[allowed], ties.hi[allowed], strict=True)
        ]
        ranked = np.flatnonzero(allowed)[np.lexsort((np.array(lots, str), -s[allowed]))]
        is_pick = ~pd.Series(np.column_stack([ties.lo[ranked], ties.hi[ranked]]).ravel()).duplicated().to_numpy()
        mutual, renamed = ranked[is_pick.reshape(-1, 2).all(axis=1)], np.arange(len(cluster_of))
        renamed[ties.hi[mutual]] = ties.lo[mutual]
        cluster_of = renamed[cluster_of]
    return cluster_of


def _lasting_ties(rng: np.random.Generator, users: int = 20_000) -> Log:
    """Most users have one close partner, with whom they exchange many rows in both periods, and a few weak ties."""
    couples = rng.permutation(users)[: users * 3 // 5].reshape(-1, 2)
    close = np.repeat(couples, rng.poisson(rng.lognormal(2.5, 1, len(couples))), axis=0)
    source, target = np.concatenate([close, rng.integers(0, users, (6 * users, 2))]).T
    is_pair = source != target
    return Log(users, source[is_pair], target[is_pair], rng.random(is_pair.sum()))


def _planned_error(network: Network, cluster_of: Ints) -> float:
    node, size = np.unique(cluster_of, return_inverse=True, return_counts=True)[1:]
    collapsed = Network.from_rows(node[network.lo], node[network.hi], network.totals, len(size))
    nodes = replace(Nodes.alike(len(size), [1.0]), size=size.astype(float))
    history = moments_in_memory(collapsed, nodes, np.zeros(len(size), np.int64), history_request(_EXPERIMENT.layout))
    return Planner(history, _EXPERIMENT.layout, "y", (0.5, 0.5), 0.05, 0.8).standard_error(TRAFFIC)


def _draw(network: Network, lift: Floats, cluster_of: Ints, rng: np.random.Generator) -> dict[str, object]:
    """One experiment on copies of the log, with the totals between nodes divided by the traffic."""
    node, size = np.unique(cluster_of, return_inverse=True, return_counts=True)[1:]
    copies = -(-FEWEST_USERS // len(cluster_of))
    is_enrolled = rng.random((copies, len(size))) < TRAFFIC
    number = is_enrolled.cumsum().reshape(is_enrolled.shape) - 1
    copy, pair = np.nonzero(is_enrolled[:, node[network.lo]] & is_enrolled[:, node[network.hi]])
    lo, hi = (number[copy, node[end[pair]]] for end in (network.lo, network.hi))
    nodes = replace(_EXPERIMENT.nodes(int(is_enrolled.sum())), size=size[np.nonzero(is_enrolled)[1]].astype(float))
    treated, totals = _EXPERIMENT.draw(nodes.count, rng), network.totals[pair] / np.where(lo == hi, 1, TRAFFIC)[:, None]
    totals[:, 0] *= 1 + lift[pair] * treated[lo] * treated[hi]
    return _EXPERIMENT.rows(_EXPERIMENT.moments(Network.from_rows(lo, hi, totals, nodes.count), nodes, treated))[0]
