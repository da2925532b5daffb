"""Many metrics with CUPED, as a job's keys and as DuckDB's SQL. A third of them are ratios."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

START = "2026-03-01"  # of the window. The table's earlier days are the pre-period


def scorecard(count: int) -> dict[str, dict[str, Any]]:
    metrics: dict[str, dict[str, Any]] = {}
    for k in range(math.ceil(count / 3)):
        metrics[f"n{k}"] = {"count": f"duration > {k}"}
        metrics[f"s{k}"] = {"sum": f"if(shares = {k % 4}, 0e0, duration + {k}e0)"}
        metrics[f"r{k}"] = {"ratio": [f"s{k}", f"n{k}"]}
    return dict(list(metrics.items())[:count])


def in_duckdb(connection: Any, metrics: Mapping[str, Mapping[str, Any]]) -> list[dict[str, Any]]:
    """conditional/guarded for two variants, from the views `dyads` and `assignments`, with no diagnostics."""
    values = {
        name: keys.get("sum") or f"CAST({keys['count']} AS INT)"
        for name, keys in metrics.items()
        if "ratio" not in keys
    }
    reads = {
        name: [f"{when}_{part}" for when in "yx" for part in keys.get("ratio", [name])]
        for name, keys in metrics.items()
    }
    columns = [f"{when}_{name}" for name in values for when in "yx"]
    products = sorted({pair for own in reads.values() for pair in combinations_with_replacement(sorted(own), 2)})
    totals = [
        f"CAST(sum(if(day {test} '{START}', {sql}, 0)) AS DOUBLE) AS {when}_{name}"
        for name, sql in values.items()
        for when, test in (("y", ">="), ("x", "<"))
    ]
    connection.execute(f"""
        CREATE TEMP TABLE pairs AS
        SELECT least(caller, callee) AS lo, greatest(caller, callee) AS hi, a.variant = b.variant AS same,
            if(caller < callee, a.variant, b.variant) AS lo_arm, if(caller < callee, b.variant, a.variant) AS hi_arm,
            {", ".join(totals)}
        FROM dyads JOIN assignments a ON caller = a.user_id JOIN assignments b ON callee = b.user_id
        WHERE caller != callee GROUP BY ALL
    """)
    of_pairs = ", ".join(f"sum({a} * {b}) AS {a}_{b}" for a, b in products)
    by_pair = connection.sql(f"SELECT if(same, lo_arm, 'mixed') AS arm, {of_pairs} FROM pairs GROUP BY ALL").df()
    of_node = ", ".join(f"sum(if(same, {name}, 0)) AS A{name}, sum({name}) AS c{name}" for name in columns)
    of_arm = [f"sum({kind}{name}) AS {kind}{name}" for kind in "Ac" for name in columns]
    of_arm += [f"sum({kind}{a} * {kind}{b}) AS {kind}{a}_{b}" for kind in "Ac" for a, b in products]
    ends = "SELECT *, unnest([lo, hi]) AS unit, unnest([lo_arm, hi_arm]) AS arm FROM pairs"
    nodes = f"SELECT arm, unit, {of_node} FROM ({ends}) GROUP BY ALL"
    by_node = connection.sql(f"SELECT arm, {', '.join(of_arm)} FROM ({nodes}) GROUP BY ALL").df()
    users = dict(connection.sql("SELECT variant, count(1) FROM assignments GROUP BY ALL ORDER BY ALL").fetchall())
    sums = by_pair.set_index("arm"), by_node.set_index("arm")
    return [{"metric": name, "variance": "guarded"} | _effect(own, users, *sums) for name, own in reads.items()]


def _effect(columns: list[str], users: Mapping[str, int], by_pair: Any, by_node: Any) -> dict[str, float]:
    def vector(row: Any, kind: str) -> Any:
        return np.array([row[f"{kind}{name}"] for name in columns])

    def matrix(row: Any, kind: str = "") -> Any:
        return np.array([[row[f"{kind}{min(a, b)}_{max(a, b)}"] for a in columns] for b in columns])

    n, half, everyone, arms = sum(users.values()), len(columns) // 2, by_node.sum(), []
    c = vector(everyone, "c")
    for name, m in users.items():
        w, a = n * (n - 1) / m / (m - 1), vector(by_node.loc[name], "A")
        mean = w * a / 2 / n
        spread = m / (m - 1) * (matrix(by_node.loc[name], "A") - np.outer(a, a) / m) - matrix(by_pair.loc[name])
        null = n / m * (matrix(everyone, "c") - np.outer(c, c) / n) + ((n / m - 1) ** 2 - 1) * matrix(by_pair.sum())
        value = mean[0] / mean[1] if half == 2 else mean[0]
        gradient = np.array([1 / mean[1], -value / mean[1]] if half == 2 else [1.0])
        arms.append((value, mean[half:] - c[half:] / 2 / n, gradient, w * w * spread, null))
    theta = np.linalg.solve(
        sum(null[half:, half:] for *_, null in arms), sum(null[half:, :half] @ g for _, _, g, _, null in arms)
    )
    control, treatment = (value - theta @ imbalance for value, imbalance, *_ in arms)
    variances = sum(np.array([np.r_[g, -theta] @ v @ np.r_[g, -theta] for v in both]) for _, _, g, *both in arms)
    return {"effect": treatment - control, "effect_se": math.sqrt(np.max(variances)) / n}
