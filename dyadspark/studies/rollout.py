"""Which faults a guardrail stops, by the pairs and by the rollout read-out, on real logs. Ours."""

from __future__ import annotations

from itertools import product

import numpy as np
import pandas as pd

from dyadspark.moments.network import Network
from dyadspark.moments.rollout import EndTotals
from dyadspark.spec.results import Row
from dyadspark.studies.real_logs import named_logs
from dyadspark.studies.simulate import Experiment, Panel, Settings, Study

FEWEST_USERS = 50_000  # a log is copied until it has so many
USUAL_FAILURES, ADDED_FAILURES, MARGIN = 0.1, 0.1, 0.1
# Where a fault strikes, by how many of a pair's ends are treated.
FAULTS = {"none": (), "either end": (1, 2), "one end only": (1,), "both ends only": (2,)}
_EXPERIMENT = Experiment(0.5, ["conditional/guarded"])


def rollout(settings: Settings) -> Study:
    lines = []
    for name, log in named_logs(settings, "rollout"):
        network, rng = (
            Network.from_rows(log.source, log.target, np.ones((len(log.source), 1)), log.nodes),
            settings.rng(),
        )
        for traffic, fault in product((0.02, 0.25), FAULTS):
            draws = [row for _ in range(settings.repeats or 100) for row in _draw(network, traffic, FAULTS[fault], rng)]
            figures = (
                pd.DataFrame(draws, columns=["readout", "rel_effect_ci_lower", "pvalue"])
                .set_index("readout")
                .astype(float)
            )
            found = pd.DataFrame(
                {"stopped": figures["rel_effect_ci_lower"] > MARGIN, "significant": figures["pvalue"] < 0.05}
            )
            for readout, shares in found.groupby("readout").mean().iterrows():
                lines.append({"log": name, "setting": f"{fault}, {traffic:.0%}", "readout": readout, **shares})
    table = pd.DataFrame(lines)
    panels = [[Panel("setting", "stopped", only={"log": name})] for name in dict.fromkeys(table["log"])]
    return Study("A guardrail on failed rows, by where the fault strikes and the traffic", table, panels)


def _draw(network: Network, traffic: float, strikes: tuple[int, ...], rng: np.random.Generator) -> list[Row]:
    is_enrolled = rng.random((-(-FEWEST_USERS // len(network.loops)), len(network.loops))) < traffic
    number = np.where(is_enrolled, is_enrolled.cumsum().reshape(is_enrolled.shape) - 1, -1)
    copy, pair = np.nonzero(is_enrolled[:, network.lo] | is_enrolled[:, network.hi])
    lo, hi, rows = number[copy, network.lo[pair]], number[copy, network.hi[pair]], network.totals[pair, 0]
    nodes = _EXPERIMENT.nodes(int(is_enrolled.sum()))
    arm_of = _EXPERIMENT.draw(nodes.count, rng)
    is_struck = np.isin(arm_of[lo] * (lo >= 0) + arm_of[hi] * (hi >= 0), strikes)
    failed = rng.binomial(rows.astype(int), USUAL_FAILURES + ADDED_FAILURES * is_struck).astype(float)[:, None]
    both, node, partner = (lo >= 0) & (hi >= 0), np.r_[lo, hi], np.r_[hi, lo]
    pairs = _EXPERIMENT.moments(Network.from_rows(lo[both], hi[both], failed[both], nodes.count), nodes, arm_of)
    ends = EndTotals(*(each[node >= 0] for each in (node, partner, np.r_[failed, failed], np.r_[rows, rows])))
    by_readout = {"pairs": pairs, "rollout": ends.sums(nodes, arm_of, _EXPERIMENT.request).with_twins()}
    return [_EXPERIMENT.rows(moments)[0] | {"readout": name} for name, moments in by_readout.items()]
