"""How the parts of an effect, and the test for spillover, fare. Ours."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from dyadspark.inference.faults.check import WARNS_BELOW
from dyadspark.inference.spillover import spillover_tests
from dyadspark.moments.network import Pairing
from dyadspark.moments.sums import Floats, Ints
from dyadspark.spec.explain import ROLES
from dyadspark.studies.population import Population, barabasi_albert
from dyadspark.studies.real_logs import halved_network, named_logs
from dyadspark.studies.simulate import Experiment, Panel, Settings, Study

PRIMARY = ["conditional/guarded"]
USERS = (2_000, 8_000, 32_000)
# Under a fixed budget, a partner's share of a user's attention grows by this much where both are treated.
ATTRACTION = 0.2

World = tuple[Population, Floats, Callable[[Ints], Floats]]  # its edges, their pre-period, and their outcomes


def roles(settings: Settings) -> Study:
    """Each directed edge of a log gets its own three effects, of mixed sign and up to 20% each."""
    found = []
    for name, log in named_logs(settings, "roles"):
        rng, pairing = settings.rng(), Pairing(log.source, log.target, log.nodes)
        edge = np.unique(log.source * log.nodes + log.target, return_inverse=True)[1]
        lifts = (np.array([[0.2], [-0.2], [0.2]]) * rng.uniform(-0.5, 1, (3, edge.max() + 1)))[:, edge]
        truth = dict(zip(ROLES, lifts.sum(axis=1) / log.nodes, strict=True))
        for p in (0.5, 0.3, 0.1):
            experiment = Experiment(p, PRIMARY, explain=["roles"])
            for _ in range(settings.repeats or 500):
                treated = experiment.draw(log.nodes, rng)
                sender, receiver = treated[log.source], treated[log.target]
                values = 1 + (lifts * [sender, receiver, sender * receiver]).sum(axis=0)
                moments = experiment.moments(pairing.network(values[:, None]), experiment.nodes(log.nodes), treated)
                for row in experiment.rows(moments)[1:]:
                    covers = (
                        row["pvalue"] is not None
                        and row["effect_ci_lower"] <= truth[row["part"]] <= row["effect_ci_upper"]
                    )
                    found.append({"log": name, "p": p, "readout": row["part"], "coverage": covers})
    return _by_log("Coverage of the parts' 95% intervals on real logs", found, "p", "coverage", 0.95)


def false_alarms(settings: Settings) -> Study:
    """Pairs with both ends treated gain a lift, and no third user matters."""
    found: list[dict[str, object]] = []
    for name, log in named_logs(settings, "false_alarms", timed=True):
        rng, network = settings.rng(), halved_network(log)
        experiment = Experiment(0.5, PRIMARY, cuped=True, explain=["beyond_pair"])
        for lift in (0, 0.1, 0.5):
            for _ in range(settings.repeats or 1000):
                treated, totals = experiment.draw(log.nodes, rng), network.totals.copy()
                totals[:, 0] *= 1 + lift * treated[network.lo] * treated[network.hi]
                moments = experiment.moments(replace(network, totals=totals), experiment.nodes(log.nodes), treated)
                tests = list(spillover_tests(experiment.inference, moments))
                pvalue = tests[0]["pvalue"] if tests else 1
                found.append(
                    {
                        "log": name,
                        "lift": lift,
                        "readout": "spillover test",
                        "below_5_percent": pvalue < 0.05,
                        "warned": pvalue < WARNS_BELOW,
                    }
                )
    return _by_log("The spillover test's false alarms on real logs", found, "lift", "below_5_percent", 0.05)


def beyond_pair(settings: Settings) -> Study:
    experiment, found = Experiment(0.5, PRIMARY, cuped=True, explain=["beyond_pair"]), []
    for users in USERS:
        rng = settings.rng()
        for model, (edges, before, outcomes) in _worlds(users, rng):
            launch, base = (outcomes(np.full(users, arm)).sum() for arm in (1, 0))
            for _ in range(settings.repeats or 100):
                treated = experiment.draw(users, rng)
                network = edges.pairing.network(np.column_stack([outcomes(treated), before]))
                moments = experiment.moments(
                    replace(network, pre_rows=network.totals[:, 1]), experiment.nodes(users), treated
                )
                (primary, size), (test,) = (
                    experiment.rows(moments),
                    spillover_tests(experiment.inference, moments),
                )
                found.append({
                    "users": users, "readout": model, "truth": launch / base - 1, "estimate": primary["rel_effect"],
                    "size": size["rel_effect"], "size_se": size["rel_effect_se"],
                    "warned": test["pvalue"] < WARNS_BELOW,
                })  # fmt: skip
    table = pd.DataFrame(found).groupby(["users", "readout"], sort=False).mean().reset_index()
    table["size_bias"] = table["size"] - (table["truth"] - table["estimate"])
    panels = [[Panel("users", "warned"), Panel("users", "size_bias", reference=0), Panel("users", "size_se")]]
    return Study("The spillover test's power, and the bias of its size, relative to the control mean", table, panels)


def _worlds(users: int, rng: np.random.Generator) -> Iterator[tuple[str, World]]:
    edges = Population.of_paper(barabasi_albert(users, 10, rng), rng, zeta=0.2)
    yield "ζ, exact pre-period", (edges, edges.coefficients[0], edges.outcomes)
    noisy = rng.poisson(4 * edges.coefficients[0]) / 4
    yield "ζ, noisy pre-period", (edges, noisy, edges.outcomes)
    rate = rng.gamma(2, 2, len(edges.source))
    usual = rng.poisson(rate).astype(float)

    def within_budget(treated: Ints) -> Floats:
        wanted = usual * (1 + ATTRACTION * treated[edges.source] * treated[edges.target])
        budget, asked = (np.bincount(edges.source, each, users)[edges.source] for each in (usual, wanted))
        return wanted * budget / np.maximum(asked, 1)

    yield "fixed budget", (edges, rng.poisson(rate).astype(float), within_budget)


def _by_log(title: str, found: list[dict[str, object]], x: str, y: str, reference: float) -> Study:
    table = pd.DataFrame(found).groupby(["log", x, "readout"], sort=False).mean().reset_index()
    panels = [Panel(x, y, reference=reference, only={"log": name}) for name in table["log"].unique()]
    return Study(title, table, [panels[index : index + 3] for index in range(0, len(panels), 3)])
