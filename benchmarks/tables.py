"""The figures of a benchmark's rounds, as Markdown."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from statistics import median

from benchmarks.measure import Measurement


def runs_table(runs: Mapping[str, Sequence[Measurement]]) -> str:
    lines = ["| Run | Seconds | Peak memory, GB | Shuffled, GB | Stolen |", "|---" * 5 + "|"]
    for name, rounds in runs.items():
        figures = (
            _median_and_range([run.seconds for run in rounds], decimals=1),
            f"{max(run.peak_bytes for run in rounds) / 1e9:.1f}",
            f"{median(run.shuffle_bytes for run in rounds) / 1e9:.2f}" if rounds[0].stages else "",
            f"{max(run.stolen_share for run in rounds):.0%}",
        )
        lines.append(f"| {name} | {' | '.join(figures)} |")
    return "\n".join(lines)


def ratios_table(ratios: Mapping[str, Sequence[float]]) -> str:
    rows = (f"| {name} | {_median_and_range(rounds, decimals=2)} |" for name, rounds in ratios.items())
    return "\n".join(["| Ratio | Measured |", "|---|---|", *rows])


def _median_and_range(values: Sequence[float], decimals: int) -> str:
    middle, least, most = (f"{pick(values):.{decimals}f}" for pick in (median, min, max))
    return f"{middle} ({least} to {most})" if len(values) > 1 else middle
