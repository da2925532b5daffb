"""The trap of an exposure log: treated users' messages pull their partners into it. Ours."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dyadspark.inference.contrast import two_sided
from dyadspark.inference.diagnostics import SRM_THRESHOLD
from dyadspark.inference.faults.check import WARNS_BELOW
from dyadspark.moments.network import Pairing
from dyadspark.moments.sums import Floats, Ints
from dyadspark.studies.simulate import Experiment, Panel, Settings, Study

USERS, PARTNERS = 20_000, 10
ENTERING = 0.5  # the share of users who would reach the feature by themselves
RULES = ("everyone listed, first exposure", "exposure log, first exposure", "exposure log, second exposure")


@dataclass(frozen=True)
class Messages:
    """Treatment changes none of them. Times below 0 are the pre-period, and the experiment ends at 1."""

    source: Ints
    target: Ints
    time: Floats

    @classmethod
    def draw(cls, users: int, rng: np.random.Generator) -> Messages:
        edges = rng.integers(0, users, (users * PARTNERS // 2, 2))
        edges = edges[edges[:, 0] != edges[:, 1]]
        source, target = rng.permuted(np.repeat(edges, rng.poisson(rng.gamma(2, 2, len(edges))), axis=0), axis=1).T
        return cls(source, target, rng.uniform(-1, 1, len(source)))


def exposure(settings: Settings, users: int = USERS) -> Study:
    rng, experiment, found = settings.rng(), Experiment(0.5, ["conditional/guarded"]), []
    messages = Messages.draw(users, rng)
    for pull in (0, 0.075, 0.2):
        for _ in range(settings.repeats or 60):
            treated = experiment.draw(users, rng)
            enters = np.where(rng.random(users) < ENTERING, rng.random(users), np.inf)
            exposed_at = exposures(messages, enters, treated, pull, rng)
            for rule in RULES:
                found.append(
                    {"pull": pull, "readout": rule} | _analyse(experiment, messages, treated, exposed_at, rule)
                )
    draws = pd.DataFrame(found).groupby(["pull", "readout"], sort=False)
    table = draws.mean().assign(estimate_mc_error=draws["estimate"].sem()).reset_index()
    panels = [
        [
            Panel("pull", "estimate", reference=0),
            Panel("pull", "significant", reference=0.05),
            Panel("pull", "imbalance_warned"),
        ]
    ]
    return Study("No true effect, where a treated message exposes its recipient with the chance `pull`", table, panels)


def exposures(messages: Messages, enters: Floats, treated: np.ndarray, pull: float, rng: np.random.Generator) -> Floats:
    """From when each user would be exposed by themself."""
    exposed_at = enters.copy()
    pulls = (treated[messages.source] == 1) & (rng.random(len(messages.time)) < pull)
    source, target, time = messages.source[pulls], messages.target[pulls], messages.time[pulls]
    while (sooner := (time >= exposed_at[source]) & (time < exposed_at[target])).any():
        np.minimum.at(exposed_at, target[sooner], time[sooner])
    return exposed_at


def _analyse(
    experiment: Experiment, messages: Messages, treated: Ints, exposed_at: Floats, rule: str
) -> dict[str, float]:
    enrolled = np.isfinite(exposed_at) | rule.startswith("everyone")
    kept = enrolled[messages.source] & enrolled[messages.target]
    source, target, time = messages.source[kept], messages.target[kept], messages.time[kept]
    start = (np.maximum if "second" in rule else np.minimum)(exposed_at[source], exposed_at[target])
    number, count = np.cumsum(enrolled) - 1, int(enrolled.sum())
    pairing, nodes = Pairing(number[source], number[target], count), experiment.nodes(count)
    during, before = (
        experiment.rows(experiment.moments(pairing.network(counted[:, None].astype(float)), nodes, treated[enrolled]))[
            0
        ]
        for counted in (time >= start, time < 0)
    )
    return {
        "estimate": during["rel_effect"],
        "significant": during["pvalue"] < 0.05,
        "imbalance_warned": before["pvalue"] < WARNS_BELOW,
        "srm_warned": two_sided(treated[enrolled].sum() - count / 2, count**0.5 / 2) < SRM_THRESHOLD,
    }
