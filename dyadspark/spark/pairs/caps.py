"""Capping each pair's total, at one value for every arm, segment and period."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from pyspark.sql import functions as F

from dyadspark.errors import InputError, fault
from dyadspark.moments.counts import Bounds
from dyadspark.python_names import either
from dyadspark.spark.pairs.totals import PairField, PairTotals
from dyadspark.spark.sql import aggregate, double, pick
from dyadspark.spec.layout import Layout, Rows
from dyadspark.spec.metrics.tally import Quantile

# Totals within one part in this many share a bin. Unlike a sketch, bins do not depend on the rows' order.
BINS_PER_E_FOLD = 10_000
_CAPPED_ROWS: tuple[Rows, ...] = ("window", "pre")


def cap_pairs(pairs: PairTotals, layout: Layout) -> PairTotals:
    caps = _cap_values(pairs, layout)
    return _apply_caps(pairs, layout, caps) if caps else pairs


def capped_totals(layout: Layout, caps: Mapping[str, Bounds], field: str = "S") -> dict[int, str]:
    """As SQL, each of a pair's totals that a cap may cut, by its column."""
    found = {}
    for name, rows in product(layout.tallies, _CAPPED_ROWS):
        cutting = [other for other in layout.caps_on(name) if other in caps]
        for column in layout.numbers(rows, name) if cutting else ():
            total, totals = f"{field}{column}", {other: f"{field}{layout.numbers(rows, other)[0]}" for other in cutting}
            bounded = {own: _within(own, caps[other]) for other, own in totals.items()}
            shares = ", ".join(f"if({own} != {cut}, {cut} / {own}, 1D)" for own, cut in bounded.items())
            found[column] = bounded[total] if cutting == [name] else f"({total} * least({shares}, 1D))"
    return found


def _within(total: str, bounds: Bounds) -> str:
    least, below_most = bounds[0], f"least({total}, {double(bounds[1])})"
    return below_most if least is None else f"greatest({below_most}, {double(least)})"


def _cap_values(pairs: PairTotals, layout: Layout) -> dict[str, Bounds]:
    """Each capped metric's bounds. All quantiles together take one pass over the pairs."""
    caps = {name: tally.cap for name, tally in layout.tallies.items() if tally.cap is not None}
    levels = {layout.numbers("window", name)[0]: cap for name, cap in caps.items() if isinstance(cap, Quantile)}
    quantiles = _quantiles(pairs, levels) if levels else {}
    bounds: dict[str, Bounds] = {}
    for name, cap in caps.items():
        if isinstance(cap, Sequence):
            bounds[name] = float(cap[0]), float(cap[1])
            continue
        most = quantiles.get(layout.numbers("window", name)[0]) if isinstance(cap, Quantile) else float(cap)
        if most is not None and most <= 0:
            raise InputError(
                fault(
                    f"metrics.{name}",
                    f": the cap's quantile is {most:g}, and a cap must be above 0. "
                    f"Use a higher quantile, or for signed amounts {either('both_sides: true', 'both_sides=True')}.",
                )
            )
        if most is not None:  # a metric that is zero everywhere has no quantile, and needs none
            bounds[name] = -most if isinstance(cap, Quantile) and cap.both_sides else None, most
    return bounds


def _apply_caps(pairs: PairTotals, layout: Layout, caps: dict[str, Bounds]) -> PairTotals:
    changes: dict[str, str] = {}
    counters: dict[PairField, str] = {}
    for column, capped in capped_totals(layout, caps).items():
        total, forward = f"S{column}", f"forward{column}"
        changes[total] = capped
        if PairField("forward", column) in pairs.totals:  # both directions shrink alike
            changes[forward] = f"if({total} != {capped}, {forward} * {capped} / {total}, {forward})"
    if PairField("unclocked", 0) in pairs.totals:
        changes |= {f"unclocked{k}": capped for k, capped in capped_totals(layout, caps, "unclocked").items()}
    for name, (least, most) in caps.items():
        k = layout.numbers("window", name)[0]
        tests = {"active": f"S{k} != 0", "capped": f"S{k} != {_within(f'S{k}', (least, most))}"}
        tests |= {"far_below": f"S{k} < -{double(most)}"} if least is None else {}
        counters |= {PairField(which, k): f"if(dropped = 0 AND {test}, 1D, 0D)" for which, test in tests.items()}
    frame = pairs.frame.withColumns({str(name): F.expr(sql) for name, sql in (*changes.items(), *counters.items())})
    return replace(pairs, frame=frame, counters=[*pairs.counters, *counters], caps=caps)


def _quantiles(pairs: PairTotals, levels: dict[int, Quantile]) -> dict[int, float]:
    """The smallest total that the given share of the non-zero totals do not exceed, to the top of its bin."""
    columns, totals = list(levels), (F.abs(f"S{k}") if cap.both_sides else f"S{k}" for k, cap in levels.items())
    stacked = pairs.whole.select(F.posexplode(F.array(*totals)).alias("slot", "total"))
    binned = stacked.where("total != 0").selectExpr(
        "slot", "total", "total > 0 AS positive", f"floor(ln(abs(total)) * {BINS_PER_E_FOLD}) AS bin"
    )
    bins = aggregate(binned, ["slot", "positive", "bin"], ["count(1) AS pairs", "max(total) AS top"])
    level = pick(np.array([cap.level for cap in levels.values()]), "slot")
    ranked = bins.selectExpr(
        "slot",
        "top",
        "sum(pairs) OVER (PARTITION BY slot ORDER BY top) AS below",
        f"sum(pairs) OVER (PARTITION BY slot) * {level} AS wanted",
    )
    found = aggregate(ranked.where("below >= wanted * (1D - 1e-14D)"), ["slot"], ["min(top) AS cap"])
    return {columns[row["slot"]]: row["cap"] for row in found.collect()}
