"""Runs the benchmark and prints its tables: python -m benchmarks.run [SUITE ...]"""

from __future__ import annotations

import argparse
import io
import json
import math
import os
import shutil
import subprocess
import sys
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from benchmarks.generate import Table, write_assignments, write_dyads
from benchmarks.measure import Measurement, measure
from benchmarks.small import ON_FRAMES, write_first_analysis
from benchmarks.tables import ratios_table, runs_table

PAPERS = ["hajek/plugin", "hajek/degree_mean", "hajek/degree_max"]
METRICS = {"calls": {"count": "*"}, "seconds": {"sum": "duration"}, "shares": {"sum": "shares"}}
BASE = Table(50_000_000, 2_500_000)
BILLION = Table(1_000_000_000, 50_000_000)
TEXT, DATED = Table(300_000_000, 50_000_000, "text"), Table(300_000_000, 50_000_000, days=15)
PERIODS: dict[str, Any] = {
    "dyads": {"time": "day"},
    "window": {"start": "2026-03-01", "end": "2026-03-09"},
    "pre_window": {"start": "2026-02-22", "end": "2026-03-01"},
}
FORTNIGHT = {"start": "2026-02-23", "end": "2026-03-09"}
RELEASE = "24c594a"
DISK_BYTES_PER_ROW = 45  # the table, and the shuffle files of one run

Ratio = tuple[str, float]


@dataclass
class Bench:
    """One round, in which each contender runs once."""

    data: Path
    scale: float
    sail_python: str | None
    runs: dict[str, Measurement] = field(default_factory=dict)
    last_read: Path | None = None

    def ours(
        self, name: str, table: Table = BASE, enrolled: float = 1.0, on: str = "spark", **keys: Any
    ) -> Measurement:
        """`on` is spark, sail, or release: the first release on Spark. A mapping is merged into its section."""
        if name not in self.runs:
            dyads, assignments = self._files(table, enrolled)
            job: dict[str, Any] = {
                "dyads": {"path": dyads, "source": "caller", "target": "callee"},
                "assignments": {"path": assignments, "unit": "user_id", "variant": "variant"},
                "design": {"control": "control", "split": {"control": 1, "treatment": 1}},
            }
            job |= {"metrics": METRICS, "analysis": {"readouts": PAPERS}} | {
                key: job[key] | section if key in job else section for key, section in keys.items()
            }
            (self.data / "job.yaml").write_text(json.dumps(job))
            python = self.sail_python if on == "sail" and self.sail_python else sys.executable
            command = [python, "-m", "dyadspark", "run", str(self.data / "job.yaml"), "--format", "json"]
            command += ["--engine", "sail" if on == "sail" else "spark"]
            found = self.run(name, command, table, self._release() if on == "release" else None)
            counted = sum(found.printed["diagnostics"]["rows"].values())
            if counted != self._scaled(table).rows:
                raise SystemExit(f"{name} accounted for {counted:,} rows")
        return self.runs[name]

    def yardstick(self, name: str, which: str, table: Table = BASE, enrolled: float = 1.0) -> Measurement:
        command = [sys.executable, "-m", "benchmarks.yardsticks", which, *self._files(table, enrolled)]
        return self.runs.get(name) or self.run(name, command, table)

    def run(self, name: str, command: list[str], table: Table = BASE, folder: Path | None = None) -> Measurement:
        found = self.runs[name] = measure(command, 10 if table.users > BASE.users * 10 else 6, folder)
        print(f"{name}: {found.seconds:.1f} s, {found.stolen_share:.0%} stolen", file=sys.stderr)
        return found

    def _release(self) -> Path:
        """Started from this folder, Python imports the release's package in place of the checkout's."""
        folder = self.data / RELEASE
        if not folder.exists():
            archive = subprocess.run(
                ["git", "archive", "--format=zip", RELEASE, "dyadspark"], check=True, capture_output=True
            )
            zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(folder)
        return folder

    def _scaled(self, table: Table) -> Table:
        return replace(table, rows=round(table.rows * self.scale), users=round(table.users * self.scale))

    def _files(self, table: Table, enrolled: float) -> tuple[str, str]:
        table = self._scaled(table)
        written = sum(path.stat().st_size for path in (self.data / table.name).rglob("*.parquet"))
        needed = table.rows * DISK_BYTES_PER_ROW * (0.4 if enrolled < 1 else 1) - written
        if shutil.disk_usage(self.data).free < needed:
            raise SystemExit(f"{table.rows:,} rows need about {needed / 1e9:.0f} GB of free disk")
        dyads = write_dyads(table, self.data)
        if dyads != self.last_read:  # or the first contender alone would wait for the disk
            for path in dyads.rglob("*.parquet"):
                path.read_bytes()
            self.last_read = dyads
        return str(dyads), str(write_assignments(table, self.data, enrolled))


def ratio(top: Measurement, bottom: Measurement, same_results: bool = True) -> float:
    if same_results:
        expected, found = (
            {
                (row["metric"], row["variance"]): row
                for row in run.printed["results"]
                if f"hajek/{row['variance']}" in PAPERS
            }
            for run in (top, bottom)
        )
        for key in expected.keys() | found.keys():
            for name in ("effect", "effect_se"):
                if not math.isclose(expected[key][name], found[key][name], rel_tol=1e-8):
                    raise SystemExit(
                        f"the results differ in {key} {name}: {expected[key][name]} and {found[key][name]}"
                    )
    return top.seconds / bottom.seconds


def dense(bench: Bench) -> Iterator[Ratio]:
    ours = bench.ours("dense ids")
    yield (
        "plain PySpark / ours, dense ids",
        ratio(bench.yardstick("plain PySpark, dense ids", "plain_pyspark"), ours),
    )
    yield "default / the paper's read-outs", ratio(bench.ours("default read-outs", analysis={}), ours)


def ids(bench: Bench) -> Iterator[Ratio]:
    for kind in ("random", "text"):
        table = replace(BASE, ids=kind)
        plain = bench.yardstick(f"plain PySpark, {kind} ids", "plain_pyspark", table)
        yield f"plain PySpark / ours, {kind} ids", ratio(plain, bench.ours(f"{kind} ids", table))


def hub(bench: Bench) -> Iterator[Ratio]:
    skewed = bench.ours("one hub on 10% of rows", replace(BASE, hub_share=0.1))
    yield "one hub / none", ratio(skewed, bench.ours("dense ids"), same_results=False)
    most = max(stage.most_rows_read for stage in skewed.stages)
    yield "most rows into one task / the hub's rows", most / (BASE.rows * bench.scale / 10)


def unbroadcast(bench: Bench) -> Iterator[Ratio]:
    sifted, unsifted = (
        bench.ours(
            f"the shuffle lookup, 10% enrolled, {name}",
            enrolled=0.1,
            strategy={"lookup": "shuffle", "filter_first": filter_first},
        )
        for name, filter_first in (("with the sieve", True), ("without it", False))
    )
    yield "the shuffle lookup without / with the sieve", ratio(unsifted, sifted)


def engines(bench: Bench) -> Iterator[Ratio]:
    duckdb = bench.yardstick("DuckDB", "duckdb")
    yield "ours on Spark / DuckDB", ratio(bench.ours("dense ids"), duckdb)
    if bench.sail_python:
        yield "ours on Sail / DuckDB", ratio(bench.ours("Sail", on="sail"), duckdb)


def triads(bench: Bench) -> Iterator[Ratio]:
    table = Table(20_000_000, 100_000)
    joined = bench.yardstick("triad self-join, 20 million rows, 100,000 users", "triad_join", table)
    yield "triad self-join / ours", ratio(joined, bench.ours("ours, on that table", table))


def metrics(bench: Bench) -> Iterator[Ratio]:
    table = Table(10_000_000, 500_000)
    five, ten, twenty = (
        bench.ours(
            f"{count} metrics, 10 million rows",
            table,
            metrics={f"m{k}": {"sum": f"duration + {k}"} for k in range(count)},
        )
        for count in (5, 10, 20)
    )
    yield "10 / 5 metrics", ratio(ten, five, same_results=False)
    yield "20 / 10 metrics", ratio(twenty, ten, same_results=False)


def tenfold(bench: Bench) -> Iterator[Ratio]:
    large = bench.ours("500 million rows", Table(10 * BASE.rows, 10 * BASE.users))
    yield "ten times the rows and users / once", ratio(large, bench.ours("dense ids"), same_results=False)


def billion(bench: Bench) -> Iterator[Ratio]:
    scan = bench.yardstick("bare scan, 1 billion rows", "bare_scan", BILLION, 0.1)
    ours = bench.ours("1 billion rows, 10% enrolled", BILLION, 0.1, analysis={})
    yield "1 billion rows, 10% enrolled / bare scan", ratio(ours, scan, same_results=False)
    release = bench.ours("the first release, on those", BILLION, 0.1, "release", analysis={})
    yield "the first release / ours, 1 billion rows", ratio(release, ours)


def text(bench: Bench) -> Iterator[Ratio]:
    ours = bench.ours("300 million rows, text ids, 10% enrolled", TEXT, 0.1, analysis={})
    # Only `traffic` tells the release that few are enrolled.
    release = bench.ours("the first release, on text ids", TEXT, 0.1, "release", analysis={}, design={"traffic": 0.1})
    yield "the first release / ours, text ids", ratio(release, ours)


def sail(bench: Bench) -> Iterator[Ratio]:
    if bench.sail_python:
        ours = bench.ours("Sail, 1 billion rows, 10% enrolled", BILLION, 0.1, "sail", analysis={})
        duckdb = bench.yardstick("DuckDB, 1 billion rows, 10% enrolled", "duckdb", BILLION, 0.1)
        yield "ours on Sail / DuckDB, 1 billion rows", ratio(ours, duckdb)


def daily(bench: Bench) -> Iterator[Ratio]:
    """As conf/daily.yaml, with eight days in the window and seven before it."""
    plain = bench.ours("300 million dated rows, 10% enrolled", DATED, 0.1, analysis={})
    capped = {"seconds": {"sum": "greatest(duration, 0)", "cap": {"quantile": 0.999}}}
    metrics = {"calls": {"count": "*"}, **capped, "length": {"ratio": ["seconds", "calls"]}}
    job = bench.ours(
        "the daily job on those", DATED, 0.1, analysis={}, metrics=metrics, segments=["network_type"], **PERIODS
    )
    yield "the daily job / the plain one", ratio(job, plain, same_results=False)


def features(bench: Bench) -> Iterator[Ratio]:
    base = bench.ours("300 million dated rows, with a pre-period", DATED, 0.1, analysis={}, **PERIODS)
    additions: dict[str, dict[str, Any]] = {
        "exposure times": {"analysis": {}, "assignments": {"time": "first_seen"}},
        "roles": {"analysis": {"explain": ["roles"]}},
        "beyond_pair": {"analysis": {"explain": ["beyond_pair"]}},
    }
    for name, keys in additions.items():
        found = bench.ours(f"the same, with {name}", DATED, 0.1, **PERIODS, **keys)
        yield f"with / without {name}", ratio(found, base, same_results=name != "exposure times")


def timeline(bench: Bench) -> Iterator[Ratio]:
    """Fourteen days in the window, and one before it."""
    periods: dict[str, Any] = PERIODS | {
        "window": FORTNIGHT,
        "pre_window": {"start": "2026-02-22", "end": "2026-02-23"},
    }
    plain = bench.ours("300 million dated rows, 14 days with CUPED", DATED, 0.1, analysis={}, **periods)
    found = bench.ours("the same, with a timeline", DATED, 0.1, analysis={"timeline": "1d"}, **periods)
    yield "with / without 14 periods", ratio(found, plain)


def everyone(bench: Bench) -> Iterator[Ratio]:
    ours = bench.ours("1 billion rows, everyone enrolled", BILLION)
    yield "shuffle bytes a row, everyone enrolled", ours.shuffle_bytes / BILLION.rows / bench.scale


def small(bench: Bench) -> Iterator[Ratio]:
    if bench.sail_python:
        folder = write_first_analysis(bench.data)
        command = ["-m", "dyadspark", "run", "job.yaml", "--output", "out", "--format", "json", "--engine"]
        on_sail = bench.run("the first analysis, on Sail", [bench.sail_python, *command, "sail"], folder=folder)
        bench.run("its tables as pandas frames, on Sail", [bench.sail_python, "-c", ON_FRAMES], folder=folder)
        on_spark = bench.run("the first analysis, on Spark", [sys.executable, *command, "spark"], folder=folder)
        yield "Spark / Sail, the first analysis", ratio(on_spark, on_sail)


SUITES: dict[str, Callable[[Bench], Iterator[Ratio]]] = {
    suite.__name__: suite
    for suite in (
        dense,
        ids,
        hub,
        unbroadcast,
        engines,
        triads,
        metrics,
        tenfold,
        billion,
        text,
        sail,
        daily,
        features,
        timeline,
        everyone,
        small,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; all unless given")
    parser.add_argument("--data", type=Path, default=Path(__file__).parent / "data", help="keeps the tables")
    parser.add_argument("--scale", type=float, default=1, help="shrinks every table, for a quick trial")
    parser.add_argument("--sail-python", help="an interpreter with the sail extra")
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
            bench = Bench(options.data.resolve(), options.scale, sail_python)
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
