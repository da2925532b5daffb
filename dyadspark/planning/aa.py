"""A/A tests: re-randomize the units, change nothing else, and count the effects that each read-out finds."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.stats import binomtest

from dyadspark.engines.failures import data_faults
from dyadspark.errors import Problems
from dyadspark.inference.diagnostics import history_diagnostics
from dyadspark.inputs.table import Table
from dyadspark.log import step
from dyadspark.moments.in_memory import moments_in_memory
from dyadspark.moments.network import fixed_boundaries, randomize
from dyadspark.moments.sums import Moments
from dyadspark.pipeline import inference_for, node_pairs, prepare, require_rows
from dyadspark.planning.collect import collect_network
from dyadspark.result import AAResult
from dyadspark.spark.draws import moments_of_draws
from dyadspark.spark.pairs.totals import Pairs
from dyadspark.spark.plan import Plan
from dyadspark.spark.row_total import complete_counts
from dyadspark.spark.sums.collect import count_pairs
from dyadspark.spark.units.count import Chances
from dyadspark.spark.units.enrol import EnrolledUnits
from dyadspark.spec.analysis import Analysis, Request
from dyadspark.spec.results import Row

# Pairs and nodes, times the numbers kept for each. At one metric this allows five million of them.
MAX_NUMBERS_IN_MEMORY = 20_000_000
_NAMES = ("experiment", "run_date", "metric", "control", "treatment", "estimator", "variance", "primary")


def run_aa(dyads: Table, assignments: Table, analysis: Analysis, repeats: int, seed: int) -> AAResult:
    problems = Problems()
    problems.require(isinstance(repeats, int) and repeats >= 2, f"repeats is {repeats!r}; give 2 or more.")
    problems.require(isinstance(seed, int) and 0 <= seed < 2**63, f"seed is {seed!r}; give an integer from 0.")
    problems.raise_any()
    analysis = replace(analysis, variant=None, segments=())
    with data_faults():
        prepared = prepare(dyads, assignments, analysis, Chances.of(analysis.design))
        enrolled, inference = prepared.enrolled, inference_for(analysis, prepared.enrolled)
        request = analysis.request(inference.readouts)
        plan = prepared.plan(request, analysis.strategy)
        with node_pairs(prepared, request, plan, reused=True) as pairs:
            pair_count, scan_counts = count_pairs(pairs, enrolled.node_counts, analysis.layout, plan)
            scan_counts = complete_counts(scan_counts, prepared.inputs.events, plan.subtracted)
            require_rows(scan_counts, prepared, analysis)
            size = (pair_count + enrolled.node_counts.nodes.sum()) * (3 + len(analysis.layout.products))
            engine = "numpy" if size <= MAX_NUMBERS_IN_MEMORY else "spark"
            step("Re-randomizing %s times, in %s", f"{repeats:,}", {"numpy": "NumPy", "spark": "Spark"}[engine])
            draw = _in_numpy if engine == "numpy" else _in_spark
            draws = draw(pairs, enrolled, request, plan, analysis.design.kind, repeats, seed)
            rows = _summarize(map(inference.rows, draws), analysis.alpha)
    found = history_diagnostics(enrolled.node_counts, enrolled.assignment_counts, scan_counts)
    found |= {
        "pairs": pair_count,
        "repeats": repeats,
        "seed": seed,
        "alpha": analysis.alpha,
        "engine": engine,
    }
    return AAResult(rows, prepared.with_input_notes(found), analysis.describe())


def _in_numpy(
    pairs: Pairs, enrolled: EnrolledUnits, request: Request, plan: Plan, kind: str, repeats: int, seed: int
) -> Iterator[Moments]:
    network, nodes = collect_network(pairs, enrolled, request.layout)
    rng = np.random.default_rng(seed)
    return (moments_in_memory(network, nodes, randomize(nodes, kind, rng), request) for _ in range(repeats))


def _in_spark(
    pairs: Pairs, enrolled: EnrolledUnits, request: Request, plan: Plan, kind: str, repeats: int, seed: int
) -> Iterator[Moments]:
    boundaries = fixed_boundaries(enrolled.node_counts.expected) if kind == "complete" else None
    return moments_of_draws(pairs, enrolled, request, plan, boundaries, repeats, seed)


def _summarize(draws: Iterator[list[Row]], alpha: float) -> list[Row]:
    figures = []
    reasons: dict[int, str] = {}
    for rows in draws:
        figures.append([[row[name] for name in ("effect", "effect_se", "pvalue")] for row in rows])
        reasons |= {index: row["note"] for index, row in enumerate(rows) if row["pvalue"] is None}
    by_row = np.array(figures, dtype=float).transpose(1, 2, 0)
    return [
        {name: row[name] for name in _NAMES} | _error_rates(by_row[index], alpha, reasons.get(index))
        for index, row in enumerate(rows)
    ]


def _error_rates(figures: np.ndarray, alpha: float, reason: str | None) -> Row:
    effects, ses, pvalues = figures
    tested = ~np.isnan(pvalues)
    count, skipped = int(tested.sum()), int((~tested).sum())
    row: Row = dict.fromkeys(("false_positive_rate", "false_positive_ci_lower", "false_positive_ci_upper"))
    row |= {"se_ratio": None, "repeats": count, "verdict": None}
    row["note"] = f"{skipped:,} repeats gave no p-value and are left out: {reason}" if skipped else None
    if count < 2:
        return row
    found = int((pvalues[tested] < alpha).sum())
    low, high = map(float, binomtest(found, count).proportion_ci())
    spread = float(effects[tested].std(ddof=1))
    return row | {
        "false_positive_rate": found / count,
        "false_positive_ci_lower": low,
        "false_positive_ci_upper": high,
        "se_ratio": float(ses[tested].mean()) / spread if spread else None,
        "verdict": "too many" if low > alpha else "conservative" if high < alpha else "as expected",
    }
