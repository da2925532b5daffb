"""Capping each pair's total, at one value for every arm, segment and period."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from pyspark.sql import functions as F

from dyadspark.errors import InputError
from dyadspark.spark.pairs.totals import PairTotals
from dyadspark.spark.sql import aggregate, double, pick
from dyadspark.spec.metrics import Layout, Quantile

# Totals within one part in this many share a bin. Unlike a sketch, bins do not depend on the rows' order.
BINS_PER_E_FOLD = 10_000


def cap_pairs(pairs: PairTotals, layout: Layout) -> PairTotals:
    caps = _cap_values(pairs, layout)
    return _apply_caps(pairs, layout, caps) if caps else pairs


def _cap_values(pairs: PairTotals, layout: Layout) -> dict[str, float]:
    """Each capped metric's cap. All quantiles together take one pass over the pairs."""
    caps = {name: metric.cap for name, metric in layout.additive.items() if metric.cap is not None}
    levels = {layout.outcomes(name)[0]: cap.level for name, cap in caps.items() if isinstance(cap, Quantile)}
    quantiles = _quantiles(pairs, levels) if levels else {}
    values = {}
    for name, cap in caps.items():
        value = quantiles.get(layout.outcomes(name)[0]) if isinstance(cap, Quantile) else float(cap)
        if value is not None and value <= 0:
            raise InputError(
                f"metrics.{name}: the cap's quantile is {value:g}, and a cap must be above 0. "
                "Use a higher quantile, or negate the metric."
            )
        if value is not None:  # a metric that is zero everywhere has no quantile, and needs none
            values[name] = value
    return values


def _apply_caps(pairs: PairTotals, layout: Layout, caps: dict[str, float]) -> PairTotals:
    changes: dict[str, str] = {}
    counters: dict[str, str] = {}
    for name, value in caps.items():
        k, cap = layout.outcomes(name)[0], double(value)
        for column in (k, *layout.covariates(name)):
            total, forward = f"S{column}", f"forward{column}"
            changes[total] = f"least({total}, {cap})"
            if forward in pairs.totals:  # both directions shrink alike
                changes[forward] = f"if({total} > {cap}, {forward} * {cap} / {total}, {forward})"
        counters[f"active{k}"] = f"if(dropped = 0 AND S{k} != 0, 1D, 0D)"
        counters[f"capped{k}"] = f"if(dropped = 0 AND S{k} > {cap}, 1D, 0D)"
    frame = pairs.frame.withColumns({name: F.expr(sql) for name, sql in (changes | counters).items()})
    return replace(pairs, frame=frame, counters=pairs.counters | {name: name for name in counters}, caps=caps)


def _quantiles(pairs: PairTotals, levels: dict[int, float]) -> dict[int, float]:
    """The smallest total that the given share of the non-zero totals do not exceed, to the top of its bin."""
    columns = list(levels)
    stacked = pairs.whole.select(F.posexplode(F.array(*(f"S{k}" for k in columns))).alias("slot", "total"))
    binned = stacked.where("total != 0").selectExpr(
        "slot", "total", "total > 0 AS positive", f"floor(ln(abs(total)) * {BINS_PER_E_FOLD}) AS bin"
    )
    bins = aggregate(binned, ["slot", "positive", "bin"], ["count(1) AS pairs", "max(total) AS top"])
    level = pick(np.array(list(levels.values())), "slot")
    ranked = bins.selectExpr(
        "slot",
        "top",
        "sum(pairs) OVER (PARTITION BY slot ORDER BY top) AS below",
        f"sum(pairs) OVER (PARTITION BY slot) * {level} AS wanted",
    )
    found = aggregate(ranked.where("below >= wanted * (1D - 1e-14D)"), ["slot"], ["min(top) AS cap"])
    return {columns[row["slot"]]: row["cap"] for row in found.collect()}
