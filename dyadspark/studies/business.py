"""Coverage of formulas and funnels on real logs, with effects of mixed sign. Ours."""

from __future__ import annotations

from itertools import islice, product

import numpy as np
import pandas as pd

from dyadspark.moments.in_memory import moments_in_memory
from dyadspark.moments.network import Network
from dyadspark.moments.sums import Floats
from dyadspark.spec.metrics.count import Count
from dyadspark.spec.metrics.formula import Formula
from dyadspark.spec.metrics.funnel import Funnel
from dyadspark.spec.metrics.sum import Sum
from dyadspark.studies.read_graph import Log
from dyadspark.studies.real_logs import named_logs
from dyadspark.studies.review import draws, holds, inference_for
from dyadspark.studies.simulate import Panel, Settings, Study

FEE = 0.3
WITHIN = 0.2  # of a log's rows
METRICS = {
    "revenue": Sum("amount"),
    "refunds": Sum("refund"),
    "payments": Count(),
    "net": Formula(f"revenue - refunds - {FEE} * payments"),
    "net a payment": Formula("net / payments"),
    "two steps": Funnel(["*", {"reply": "*"}]),
    "three steps": Funnel(["*", {"reply": "*"}, "*"]),
}


def formulas(settings: Settings) -> Study:
    lines = []
    for (name, log), p in product(named_logs(settings, "formulas"), (0.5, 0.2)):
        rng, inference = settings.rng(), inference_for(p, metrics=METRICS)
        lo, hi, unchanged, launched = _outcomes(log, rng)
        before, after = (_figures(totals.sum(axis=0) / log.nodes) for totals in (unchanged, launched))
        held = []
        for nodes, arm_of in islice(draws(inference, log.nodes, rng), settings.repeats or 1000):
            network = Network.from_rows(
                lo, hi, np.where((arm_of[lo] & arm_of[hi])[:, None], launched, unchanged), log.nodes
            )
            rows = {
                row["metric"]: row
                for row in inference.rows(moments_in_memory(network, nodes, arm_of, inference.request))
            }
            # A row with no interval decides nothing, so it cannot mislead.
            held.append(
                {key: holds(rows[key], after[key] - before[key]) for key in before if rows[key]["pvalue"] is not None}
            )
        lines += [
            {"log": name, "p": p, "readout": metric, "coverage": own.mean(), "with_interval": own.notna().mean()}
            for metric, own in pd.DataFrame(held).astype(float).items()
        ]
    table = pd.DataFrame(lines)
    panels = [[Panel("p", "coverage", reference=0.95, only={"log": name})] for name in dict.fromkeys(table["log"])]
    return Study("Coverage of formulas and funnels, on real logs", table, panels)


def _figures(means: Floats) -> dict[str, float]:
    revenue, refunds, payments, began, replied, *_, finished = means
    net = revenue - refunds - FEE * payments
    return {"net": net, "net a payment": net / payments, "two steps": replied / began, "three steps": finished / began}


def _outcomes(log: Log, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Each pair's ends, and its tallies without and with the treatment.

    Without it, four fifths of the rows happen, and a tenth of those are refunded. With it, each pair has shares of its
    own, above or below those.
    """
    time = (rng.random(len(log.source)) if log.time is None else log.time).argsort().argsort() / len(log.source)
    source, target, time = (column[log.source != log.target] for column in (log.source, log.target, time))
    keys, pair = np.unique(np.minimum(source, target) * log.nodes + np.maximum(source, target), return_inverse=True)
    amount = np.exp(2 + rng.normal(0, 0.5, log.nodes)[source] + rng.normal(0, 0.5, len(source)))
    luck, refund_luck = rng.random((2, len(source)))

    def first(rows: np.ndarray) -> Floats:
        times = np.full(len(keys), np.inf)
        np.minimum.at(times, pair[rows], time[rows])
        return times

    def tallies(kept: np.ndarray, refunded: np.ndarray) -> Floats:
        by_lo, by_hi = first(kept & (source < target)), first(kept & (source > target))
        began, reply = np.minimum(by_lo, by_hi), np.maximum(by_lo, by_hi)
        steps = [
            (began <= 1 - WITHIN) & (at < began + WITHIN) for at in (began, reply, first(kept & (time > reply[pair])))
        ]
        return np.column_stack(
            [*(np.bincount(pair, kept * each) for each in (amount, amount * refunded, 1)), *steps[:2], *steps]
        )

    shares, refund_shares = rng.uniform(0.65, 1, len(keys)), rng.uniform(0, 0.25, len(keys))
    launched = tallies(luck < shares[pair], refund_luck < refund_shares[pair])
    return keys // log.nodes, keys % log.nodes, tallies(luck < 0.8, refund_luck < 0.1), launched
