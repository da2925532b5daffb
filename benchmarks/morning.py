"""A team's ordinary morning: ten experiments at 10% on one table by day, and the same sums by hand in DuckDB."""

from __future__ import annotations

from itertools import combinations_with_replacement
from typing import Any

from benchmarks.generate import Table

TABLE, EXPERIMENTS, ENROLLED = Table(84_000_000, 1_000_000, days=28, ties=5_000_000), 10, 0.1
START, TODAY = "2026-03-08", "2026-03-22"
KEYS: dict[str, Any] = {
    "dyads": {"time": "day"},
    "design": {"traffic": ENROLLED},
    "pre_window": {"start": "2026-02-22", "end": START},
    "window": {"start": START},
    "monitor": {"until": TODAY},
    "metrics": {
        "calls": {"count": "*", "goal": "increase"},
        "seconds": {"sum": "duration", "cap": {"quantile": 0.999}},
        "failed": {"count": "failed"},
        "failure_rate": {"ratio": ["failed", "calls"], "guardrail": "10%"},
        "setup": {"percentile": 95, "of": "setup_ms", "guardrail": "10%"},
    },
    "segments": ["network_type"],
    "analysis": {},
}
_TOTALS = {
    f"{name}_{when}": f"coalesce(sum({value}) FILTER ({test}), 0)::DOUBLE"
    for name, value in (("calls", "1"), ("seconds", "duration"), ("failed", "failed::INT"))
    for when, test in (("now", "now"), ("before", "NOT now"))
}
_MARKS = {"below": "count_if(now AND setup_ms <= 1500)::DOUBLE", "timed": "count_if(now)::DOUBLE"}


def in_duckdb(connection: Any) -> dict[str, int]:
    """One experiment's sums, with no checks, inference or report. It gives the rows inside each variant."""
    columns = _TOTALS | _MARKS
    totals = ", ".join(f"{sql} AS {name}" for name, sql in columns.items())
    added = ", ".join(f"sum({name}) AS {name}" for name in columns)
    products = ", ".join(
        f"sum({a} * {b})" for names in (_TOTALS, _MARKS) for a, b in combinations_with_replacement(names, 2)
    )
    connection.execute(f"""
        CREATE OR REPLACE TABLE touched AS
        SELECT caller, callee, duration, failed, setup_ms, network_type, day >= '{START}' AS now,
            a.variant AS of_caller, b.variant AS of_callee
        FROM dyads LEFT JOIN assignments a ON caller = a.user_id LEFT JOIN assignments b ON callee = b.user_id
        WHERE coalesce(a.variant, b.variant) IS NOT NULL AND caller != callee;
        CREATE OR REPLACE TABLE pairs AS
        SELECT least(caller, callee) AS lo, greatest(caller, callee) AS hi, network_type,
            if(of_caller = of_callee, of_caller, 'mixed') AS variant, {totals}
        FROM touched WHERE of_caller IS NOT NULL AND of_callee IS NOT NULL
        GROUP BY lo, hi, variant, ROLLUP(network_type);
        CREATE OR REPLACE VIEW rollout AS
        SELECT caller AS unit, of_caller AS variant, * FROM touched
        WHERE of_caller IS NOT NULL AND of_callee IS DISTINCT FROM 'treatment'
        UNION ALL SELECT callee, of_callee, * FROM touched
        WHERE of_callee IS NOT NULL AND of_caller IS DISTINCT FROM 'treatment'
    """)
    ends = "(SELECT *, unnest([lo, hi]) AS unit FROM pairs)"
    for query in (
        "SELECT quantile_disc(seconds_now, 0.999) FROM pairs WHERE network_type IS NULL",
        f"SELECT variant, network_type, {products} FROM pairs GROUP BY ALL",
        f"SELECT variant, network_type, {products} "
        f"FROM (SELECT unit, variant, network_type, {added} FROM {ends} GROUP BY ALL) GROUP BY ALL",
        "SELECT of_caller, network_type, setup_ms // 10, count(1) FROM touched "
        "WHERE now AND of_caller = of_callee GROUP BY ALL",
        f"SELECT variant, {products} FROM (SELECT unit, variant, {totals} FROM rollout GROUP BY ALL) GROUP BY ALL",
        "SELECT variant, setup_ms // 10, count(1) FROM rollout WHERE now GROUP BY ALL",
    ):
        connection.execute(query).fetchall()
    inside = "SELECT variant, sum(calls_now + calls_before)::BIGINT FROM pairs WHERE network_type IS NULL GROUP BY ALL"
    return dict(connection.execute(inside).fetchall())
