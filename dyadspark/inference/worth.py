"""What a launch would have added over the window, in the metric's own unit. Ours."""

from __future__ import annotations

from dyadspark.spec.results import Row


def with_total(row: Row, users: int, traffic: float | None) -> Row:
    """launch_effect × n/traffic, with the interval scaled alike."""
    if row["launch_effect"] is None or not traffic:
        return row
    row = row | {"total_effect": row["launch_effect"] * users / traffic}
    if row["launch_effect_se"] is None:
        return row
    scale = row["launch_effect_se"] / row["effect_se"] * users / traffic
    return row | {f"total_effect_ci_{end}": row[f"effect_ci_{end}"] * scale for end in ("lower", "upper")}
