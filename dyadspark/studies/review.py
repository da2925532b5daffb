"""Coverage of what a launch review asks for, on real logs: percentiles, retention, rivals and segments. Ours.

Each question gives, for each repeat, whether its 95% interval held the truth.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice, product
from typing import Any

import numpy as np
import pandas as pd

from dyadspark.inference.differences import difference_tests
from dyadspark.inference.readouts import all_rows
from dyadspark.inference.rows import Inference
from dyadspark.moments.in_memory import moments_in_memory
from dyadspark.moments.network import Network, Nodes, Pairing, randomize
from dyadspark.moments.percentiles import Histogram, ValueCounts, codes_of
from dyadspark.moments.readouts import ReadoutSums
from dyadspark.moments.sums import Floats, Ints
from dyadspark.spec.design import Design, planned_shares
from dyadspark.spec.metrics.percentile import Percentile
from dyadspark.spec.metrics.users import Users
from dyadspark.spec.options import DYADS, EventTable
from dyadspark.spec.results import Row
from dyadspark.spec.window import Window
from dyadspark.studies.read_graph import Log
from dyadspark.studies.real_logs import LIFT, named_logs
from dyadspark.studies.simulate import Experiment, Panel, Settings, Study

Held = Iterator[dict[str, bool]]  # by question, without end


def review(settings: Settings) -> Study:
    lines = []
    for (name, log), p, ask in product(
        named_logs(settings, "review"), (0.5, 0.2), (_percentiles, _retention, _rivals, _segments)
    ):
        held = pd.DataFrame(islice(ask(log, p, settings.rng()), settings.repeats or 500))
        lines += [
            {"log": name, "p": p, "readout": question, "coverage": own.mean(), "with_interval": own.notna().mean()}
            for question, own in held.astype(float).items()
        ]
    table = pd.DataFrame(lines)
    panels = [[Panel("p", "coverage", reference=0.95, only={"log": name})] for name in dict.fromkeys(table["log"])]
    return Study("Coverage of a launch review's questions, on real logs", table, panels)


def _percentiles(log: Log, p: float, rng: np.random.Generator) -> Held:
    """A delay is a product of both users' own speeds and of chance. Treated pairs are a tenth slower."""
    of_user = rng.normal(0, 0.5, log.nodes)
    delays = np.exp(5 + of_user[log.source] + of_user[log.target] + rng.normal(0, 0.5, len(log.source)))
    middle, high = np.quantile(delays, [0.48, 0.95])
    shapes: dict[str, Callable[[Floats], Floats]] = {
        "": lambda values: values,
        " with zeros": lambda values: np.where(values < middle, 0, values),
        " with timeouts": lambda values: np.where(values > high, 30_000, values),
        " of ratings": lambda values: np.ceil(np.minimum(5 * values / high, 5)),
    }
    metrics = {f"percentile {share}": Percentile(share, "delay") for share in (50, 95, 99)}
    inference = inference_for(p, metrics=metrics)
    (request,), codes = inference.request.by_value(), dict[str, tuple[Ints, Ints, dict[str, float]]]()
    for shape, form in shapes.items():
        before, after = codes_of(form(delays)), codes_of(form(delays * (1 + LIFT)))
        counted = (np.unique(own, return_counts=True) for own in (after, before))
        launched, unchanged = (Histogram(own, rows.astype(float), len(delays)).distribution for own, rows in counted)
        truth = {name: launched.quantile(q) - unchanged.quantile(q) for name, q in request.percentiles.items()}
        codes[shape] = before, after, truth
    for nodes, arm_of in draws(inference, log.nodes, rng):
        held = dict[str, bool]()
        for shape, (before, after, truth) in codes.items():
            own = np.where(arm_of[log.source] & arm_of[log.target], after, before)
            moments = ValueCounts(log.source, log.target, own, np.ones(len(own))).moments(nodes, arm_of, request)
            # A row with no interval decides nothing, so it cannot mislead.
            judged = (row for row in inference.rows(moments) if row["pvalue"] is not None)
            held |= {row["metric"] + shape: holds(row, truth[row["metric"]]) for row in judged}
        yield held


def _retention(log: Log, p: float, rng: np.random.Generator) -> Held:
    """Users join evenly over the log, and their span is its next two fifths. The treatment brings one in 20 back."""
    inference = inference_for(
        p,
        tables={DYADS: EventTable.model_validate({"user": "user", "time": "time"})},
        metrics={"retention": Users(between=("1s", "2s"))},
        window=Window(0, 5),
    )
    joined = rng.random(log.nodes)
    age = (
        np.arange(len(log.source)) / len(log.source)
        if log.time is None
        else log.time.argsort().argsort() / len(log.time)
    )
    age, is_mature = age - joined[log.source], joined <= 0.6
    came_back = is_mature & (np.bincount(log.source[(age >= 0.2) & (age < 0.4)], minlength=log.nodes) > 0)
    if_treated, everyone = came_back | (is_mature & (rng.random(log.nodes) < 0.05)), np.arange(log.nodes)
    for nodes, arm_of in draws(inference, log.nodes, rng):
        totals = np.column_stack([np.where(arm_of, if_treated, came_back), is_mature]).astype(float)
        moments = moments_in_memory(
            Network.from_rows(everyone, everyone, totals, log.nodes), nodes, arm_of, inference.request
        )
        yield {"retention": holds(inference.rows(moments)[0], (if_treated.sum() - came_back.sum()) / is_mature.sum())}


def _rivals(log: Log, p: float, rng: np.random.Generator) -> Held:
    """Two treatments share p. One adds a tenth, and the other a fifth."""
    design = Design(control="control", split={"control": 1 - p, "first": p / 2, "second": p / 2})
    inference = inference_for(p, design=design, readout=inference_for(p).analysis.readout.but(compare="all"))
    pairing = Pairing(log.source, log.target, log.nodes)
    for nodes, arm_of in draws(inference, log.nodes, rng):
        moments = moments_in_memory(pairing.network(_lifted(log, arm_of)), nodes, arm_of, inference.request)
        yield {
            "between treatments": holds(
                all_rows(inference, ReadoutSums({None: moments}))[-1], LIFT * len(log.source) / log.nodes
            )
        }


def _segments(log: Log, p: float, rng: np.random.Generator) -> Held:
    """Two in five users have a trait, and the lift is the same for all. So the test should find no difference."""
    inference, pairing = inference_for(p), Pairing(log.source, log.target, log.nodes)
    request, has_trait = inference.request.for_lead(inference.analysis.layout.beside_whole), rng.random(log.nodes) < 0.4
    segments = {
        "segment by target": has_trait[log.target],
        "segment by pair": has_trait[log.source] & ~has_trait[log.target],
    }
    for nodes, arm_of in draws(inference, log.nodes, rng):
        rows, found = _lifted(log, arm_of), dict[str, bool]()
        for name, is_inside in segments.items():
            both = moments_in_memory(
                pairing.network(np.hstack([rows * is_inside[:, None], rows])), nodes, arm_of, request
            )
            found |= {
                test["segment"]: test["pvalue"] >= 0.05
                for test in difference_tests(inference, {name: replace(both, beside_whole=both)}, ())
            }
        yield found


def inference_for(p: float, **changes: Any) -> Inference:
    analysis = replace(Experiment(p, ["conditional/guarded"]).analysis, **changes)
    return Inference.of(analysis, list(planned_shares(analysis.design)))


def draws(inference: Inference, users: int, rng: np.random.Generator) -> Iterator[tuple[Nodes, Ints]]:
    nodes = Nodes.alike(users, list(planned_shares(inference.analysis.design).values()))
    while True:
        yield nodes, randomize(nodes, "bernoulli", rng)


def _lifted(log: Log, arm_of: Ints) -> Floats:
    """What each row counts for, where both its ends are in one arm: a tenth more for each step up."""
    return (1 + LIFT * arm_of[log.source] * (arm_of[log.source] == arm_of[log.target]))[:, None]


def holds(row: Row, truth: float) -> bool:
    """A repeat that gave no interval counts as not covering."""
    return row["effect_ci_lower"] is not None and row["effect_ci_lower"] <= truth <= row["effect_ci_upper"]
