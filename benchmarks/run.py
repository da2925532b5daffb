"""Runs the benchmark and prints its tables: python -m benchmarks.run [SUITE ...]"""

from __future__ import annotations

import argparse
import os
from collections import defaultdict
from pathlib import Path

from benchmarks.bench import Bench
from benchmarks.measure import Measurement
from benchmarks.suites import SUITES
from benchmarks.tables import ratios_table, runs_table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; all unless given")
    parser.add_argument("--data", type=Path, default=Path(__file__).parent / "data", help="keeps the tables")
    parser.add_argument("--scale", type=float, default=1, help="shrinks every table, for a quick trial")
    parser.add_argument("--sail-python", help="an interpreter with the sail extra")
    parser.add_argument("--engine", choices=["sail", "spark"], help="only this one, in the suites that run both")
    parser.add_argument("--rounds", type=int, default=3, help="how often everything is timed")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"there is no suite {', '.join(unknown)}")
    options.data.mkdir(parents=True, exist_ok=True)
    sail_python = options.sail_python and os.path.abspath(options.sail_python)
    runs: dict[str, list[Measurement]] = defaultdict(list)
    ratios: dict[str, list[float]] = defaultdict(list)
    try:
        # A shared machine's speed drifts over minutes, so a ratio is of neighbouring runs, and repeats lie apart.
        for _ in range(options.rounds):
            bench = Bench(options.data.resolve(), options.scale, sail_python, options.engine)
            try:
                for suite in options.suites or SUITES:
                    for name, value in SUITES[suite](bench):
                        ratios[name].append(value)
            finally:
                for name, run in bench.runs.items():
                    runs[name].append(run)
    finally:
        print(f"{os.cpu_count()} cores", runs_table(runs), ratios_table(ratios), sep="\n\n")


if __name__ == "__main__":
    main()
