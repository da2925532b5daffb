"""A/A tests: re-randomize the units, change nothing else, and count the effects that each read-out finds."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from itertools import chain, repeat

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from scipy.stats import binomtest

from dyadspark.engines.failures import data_faults
from dyadspark.engines.keep import kept_in
from dyadspark.errors import NobodyExposed, Problems
from dyadspark.inference.diagnostics import describe_scan
from dyadspark.inference.readouts import all_rows, needs_of
from dyadspark.inference.rows import Inference
from dyadspark.inputs.input import Given
from dyadspark.log import log, step
from dyadspark.moments.counts import Bounds, ScanCounts
from dyadspark.moments.in_memory import moments_in_memory
from dyadspark.moments.joining import Joining
from dyadspark.moments.network import Nodes, fixed_boundaries, randomize
from dyadspark.moments.readouts import ReadoutSums
from dyadspark.moments.rollout import RolloutSums
from dyadspark.moments.sums import AudienceSums, Floats, Ints, Moments
from dyadspark.pipeline import Enrolment
from dyadspark.planning.audience import aimed, in_audience
from dyadspark.planning.collect import collect_ends, collect_network, collect_nodes, collect_partners, collect_values
from dyadspark.result import AAResult
from dyadspark.spark.audience import AudienceQuery
from dyadspark.spark.audit.shares import SharesQuery
from dyadspark.spark.batches import Batches, KeptPairs
from dyadspark.spark.draws import Draws
from dyadspark.spark.pairs.totals import PairTotals
from dyadspark.spark.passes.ends import by_user
from dyadspark.spark.passes.rows import keep_for_later
from dyadspark.spark.passes.together import alone, answer
from dyadspark.spark.plan import Plan, in_batches
from dyadspark.spark.rollout import EndTotalsQuery
from dyadspark.spark.sums.collect import count_pairs
from dyadspark.spark.table_scan import Scan
from dyadspark.spark.table_sums import batches_of, completed
from dyadspark.spec.analysis import Analysis
from dyadspark.spec.diagnostics import AADiagnostics
from dyadspark.spec.layout import Layout
from dyadspark.spec.request import Request
from dyadspark.spec.results import Row

# Pairs and nodes, times the numbers kept for each. At one metric this allows five million of them.
MAX_NUMBERS_IN_MEMORY = 20_000_000
_NAMES = ("experiment", "run_date", "metric", "control", "treatment", "estimator", "variance", "primary", "part")
_FIGURES = ("effect", "effect_se", "pvalue")


@dataclass
class _Repeats:
    """The same re-randomizations, for each look in turn. The last look comes first, as it has every node."""

    given: Given
    kept: ExitStack  # holds the rows that the last look has read, for the earlier ones
    repeats: int
    seed: int
    samples_users: bool  # they are an audience, of which the test would enrol only the traffic's share
    diagnostics: AADiagnostics | None = None  # of the last look
    _everyone: tuple[pd.Index, Nodes] | None = None
    _with_audience: set[str] = field(default_factory=set)  # the tables that have that read-out at the last look

    def rows(self, analysis: Analysis) -> list[list[Row]]:
        """For each repeat, the rows that the analysis would give."""
        with ExitStack() as stack:
            enrolment = Enrolment.of(self.given, analysis, stack, seed=self.seed if self.samples_users else None)
            scans = {name: enrolment.scan(name) for name in analysis.parts}
            if analysis.look and analysis.look.number > 1 and not self.diagnostics:
                scans, self.given = keep_for_later(scans, self.given, self.kept)
            batches = {name: batches_of(scan, stack) for name, scan in scans.items()}
            pairs = {name: each.kept_pairs(stack) for name, each in batches.items()}
            self.diagnostics = self.diagnostics or self._diagnose(enrolment, batches, pairs)
            by_table = [self._of_table(enrolment.inference(name), batches[name], pairs[name]) for name in scans]
        order = list(analysis.metrics)
        return [
            sorted(chain(*rows), key=lambda row: order.index(row["metric"])) for rows in zip(*by_table, strict=True)
        ]

    def _of_table(self, inference: Inference, batches: Batches, pairs: KeptPairs) -> list[list[Row]]:
        inference = replace(inference, maturity=batches.whole.maturity())
        enrolled, kind = batches.whole.enrolled, inference.analysis.design.kind
        boundaries = fixed_boundaries(enrolled.node_counts.expected) if kind == "complete" else None
        draws: Draws | _InNumpy = Draws(enrolled, boundaries, self.repeats, self.seed)
        if in_numpy := self.diagnostics is not None and self.diagnostics["engine"] == "numpy":
            ids, nodes = collect_nodes(enrolled)
            self._everyone = self._everyone or (ids, nodes)
            draws = _InNumpy(ids, nodes, *self._everyone, kind, self.repeats, self.seed)
        step("Re-randomizing %s times, in %s", f"{self.repeats:,}", "NumPy" if in_numpy else "Spark")
        with ExitStack() as stack:
            by_value = [(scan, stack.enter_context(scan.pairs(reused=True))) for scan in batches.whole.by_value()]
            by_batch = [draws.moments(own, scan.request, scan.plan) for scan, own in (*pairs, *by_value)]
            by_repeat: Iterable[Moments] = map(batches.joining.moments, zip(*by_batch, strict=True))
            in_rollout: Iterable[RolloutSums | None] = repeat(None)
            caps = {name: bounds for _, own in pairs for name, bounds in own.caps.items()}
            if inference.analysis.table_name in self._with_audience:
                of_audience = zip(by_repeat, _audience_sums(batches, caps, draws, stack), strict=True)
                by_repeat = (replace(moments, audience=sums) for moments, sums in of_audience)
            if request := needs_of(inference).in_rollout:
                in_rollout = _during_rollout(request, batches.whole, caps, draws, stack)
            return [
                _needed(all_rows(inference, ReadoutSums({None: moments}, rollout=rollout)))
                for moments, rollout in zip(by_repeat, in_rollout, strict=False)
            ]

    def _diagnose(
        self, enrolment: Enrolment, batches: Mapping[str, Batches], pairs: Mapping[str, KeptPairs]
    ) -> AADiagnostics:
        analysis, nodes, scanned, sizes = enrolment.analysis, enrolment.enrolled.node_counts, [], []
        for name, part in analysis.parts.items():
            counted = [count_pairs(own, nodes, scan.request.layout, scan.plan) for scan, own in pairs[name]]
            pair_count, counts = counted[0][0], batches[name].joining.counts([counts for _, counts in counted])
            counts = alone(completed(batches[name].whole, counts))
            found = describe_scan(part, counts)
            found["pairs"] = pair_count
            scanned.append((batches[name].whole, counts, found))
            if self._with_audience & part.members.keys() or (
                not part.members and _counts_outside(enrolment.inference(name), batches[name].whole, counts)
            ):
                self._with_audience.add(name)
            of_pairs = (pair_count + nodes.nodes.sum()) * (3 + len(part.layout.products))
            read = [own for scan, own, _ in scanned if scan.inputs.analysis.table_name in (name, *part.members)]
            rows = (
                sum(own.rows for own in read) if part.rollout_metrics else counts.enrolled_rows
            )  # one enrolled end is enough there
            of_values = rows * sum(4 + len(nodes.nodes) * len(own) for own in part.layout.percentiles)
            sizes.append(
                (of_pairs + of_values) * (8 if name in self._with_audience else 3 if part.rollout_metrics else 1)
            )
        return {
            "units": enrolment.enrolled.count,
            **enrolment.joined_and_checked(scanned),
            **enrolment.describe_inputs(),
            "scan_engine": enrolment.describe_engine(),
            "repeats": self.repeats,
            "seed": self.seed,
            "alpha": analysis.readout.alpha,
            "engine": "numpy" if max(sizes) <= MAX_NUMBERS_IN_MEMORY else "spark",
            "monitor": analysis.describe_look(),
            "expected_rate": _spent_alpha(analysis),
        }


@dataclass(frozen=True)
class _InNumpy:
    """As `Draws`, on the driver. A node gets the same arms at every look, as they are drawn for everyone."""

    ids: pd.Index
    nodes: Nodes
    all_ids: pd.Index
    everyone: Nodes
    kind: str
    repeats: int
    seed: int

    def moments(self, pairs: PairTotals, request: Request, plan: Plan) -> Iterator[Moments]:
        if request.percentiles:
            values = collect_values(pairs, self.ids)
            return (values.moments(self.nodes, arm_of, request) for arm_of in self._arms())
        network = collect_network(pairs, self.ids, request.layout)
        return (moments_in_memory(network, self.nodes, arm_of, request) for arm_of in self._arms())

    def rollout_sums(self, rollout: EndTotalsQuery, ends: DataFrame) -> Iterator[RolloutSums]:
        totals = collect_ends(ends, self.ids, rollout.request)
        return (totals.sums(self.nodes, arm_of, rollout.request) for arm_of in self._arms())

    def audience_sums(self, ends: DataFrame, layout: Layout, plan: Plan) -> Iterator[AudienceSums]:
        totals = collect_partners(ends, self.ids, layout)
        return (totals.sums(self.nodes, arm_of, layout.products) for arm_of in self._arms())

    def _arms(self) -> Iterator[Ints]:
        present, rng = self.all_ids.get_indexer(self.ids), np.random.default_rng(self.seed)
        return (randomize(self.everyone, self.kind, rng)[present] for _ in range(self.repeats))


def _counts_outside(inference: Inference, scan: Scan, counts: ScanCounts) -> bool:
    """By the rule that a run follows."""
    if not needs_of(inference).audience or inference.analysis.names_audience:
        return needs_of(inference).audience
    with ExitStack() as stack:
        shares = SharesQuery(by_user(scan), counts)
        answer([shares.query] if shares.query else [], stack)
        outside = shares.read().outside
    return bool(outside and outside.why_audience(inference.analysis))


def _audience_sums(
    batches: Batches, caps: Mapping[str, Bounds], draws: Draws | _InNumpy, stack: ExitStack
) -> Iterator[AudienceSums]:
    scan = batches.whole
    query = AudienceQuery(by_user(scan), scan.events, caps)
    answer(query.queries, stack)
    by_batch = [draws.audience_sums(kept_in(stack, each.frame()), each.layout, scan.plan) for each in query.batches]
    return map(batches.joining.audience, zip(*by_batch, strict=True))


def _during_rollout(
    request: Request, scan: Scan, caps: Mapping[str, Bounds], draws: Draws | _InNumpy, stack: ExitStack
) -> Iterator[RolloutSums]:
    layouts = in_batches(request.layout)
    requests = [*(replace(request, layout=own) for own in layouts), *request.by_value()]
    batches = [EndTotalsQuery(scan, own, caps, by_partner=True) for own in requests]
    answer([batch.query for batch in batches], stack)
    by_batch = [draws.rollout_sums(batch, kept_in(stack, batch.frame())) for batch in batches]
    return map(Joining(layouts, request.layout).rollout, zip(*by_batch, strict=True))


def _needed(rows: list[Row]) -> list[Row]:
    return [{name: row[name] for name in (*_NAMES, *_FIGURES, "note")} for row in rows if row["part"] != "step"]


def run_aa(given: Given, analysis: Analysis, repeats: int, seed: int, audience: str | bool | None = None) -> AAResult:
    problems = Problems()
    problems.require(isinstance(repeats, int) and repeats >= 2, f"repeats is {repeats!r}; give 2 or more.")
    problems.require(isinstance(seed, int) and 0 <= seed < 2**63, f"seed is {seed!r}; give an integer from 0.")
    problems.raise_any()
    analysis = analysis.for_planning()
    analysis = aimed(analysis, analysis.traffic or 1) if audience else analysis
    with data_faults(), ExitStack() as stack:
        draws = _Repeats(in_audience(given, audience), stack, repeats, seed, bool(audience))
        last = draws.rows(analysis)
        effects, ses, pvalues = (_figures(last, name) for name in _FIGURES)
        planned, unplanned = pvalues < analysis.level, pvalues < analysis.readout.alpha
        for look in analysis.looks[: analysis.look.number - 1] if analysis.look else ():
            log.info("Look %s of %s", look.number, look.count)
            with suppress(NobodyExposed):
                earlier = _figures(draws.rows(analysis.ending_at(look.span.end)), "pvalue")
                planned, unplanned = planned | (earlier < look.alpha), unplanned | (earlier < analysis.readout.alpha)
    rows = []
    for index, first in enumerate(last[0]):
        tested = ~np.isnan(pvalues[index])
        reason = next((repeat[index]["note"] for repeat in last if repeat[index]["pvalue"] is None), None)
        row = {name: first[name] for name in _NAMES}
        row |= _error_rates(effects[index], ses[index], planned[index], tested, _spent_alpha(analysis), reason)
        if analysis.look:
            row["unplanned_false_positive_rate"] = float(unplanned[index][tested].mean()) if tested.any() else None
        rows.append(row)
    return AAResult(rows, dict(draws.diagnostics or {}), analysis.describe())


def _spent_alpha(analysis: Analysis) -> float:
    """What the looks that lie in the history may spend together."""
    return (
        sum(look.alpha for look in analysis.looks[: analysis.look.number]) if analysis.look else analysis.readout.alpha
    )


def _figures(repeats: list[list[Row]], name: str) -> Floats:
    """By row and repeat, with NaN for a null."""
    return np.array([[row[name] for row in rows] for rows in repeats], dtype=float).T


def _error_rates(
    effects: Floats, ses: Floats, finds: np.ndarray, tested: np.ndarray, alpha: float, reason: str | None
) -> Row:
    count, skipped = int(tested.sum()), int((~tested).sum())
    row: Row = dict.fromkeys(("false_positive_rate", "false_positive_ci_lower", "false_positive_ci_upper"))
    row |= {"se_ratio": None, "repeats": count, "verdict": None}
    row["note"] = f"{skipped:,} repeats gave no p-value and are left out: {reason}" if skipped else None
    if count < 2:
        return row
    found = int(finds[tested].sum())
    low, high = map(float, binomtest(found, count).proportion_ci())
    spread = float(effects[tested].std(ddof=1))
    return row | {
        "false_positive_rate": found / count,
        "false_positive_ci_lower": low,
        "false_positive_ci_upper": high,
        "se_ratio": float(ses[tested].mean()) / spread if spread else None,
        "verdict": "too many" if low > alpha else "conservative" if high < alpha else "as expected",
    }
