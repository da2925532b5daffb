"""One round of the benchmark: running a contender on a generated table, and comparing two."""

from __future__ import annotations

import io
import json
import math
import shutil
import subprocess
import sys
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

from benchmarks.generate import VARIANTS, Table, write_assignments, write_dyads
from benchmarks.measure import Measurement, measure

PAPERS = ["hajek/plugin", "hajek/degree_mean", "hajek/degree_max"]
METRICS: dict[str, dict[str, Any]] = {
    "calls": {"count": "*"},
    "seconds": {"sum": "duration"},
    "shares": {"sum": "shares"},
}
BASE = Table(50_000_000, 2_500_000)
RELEASE = "27a4b3f"
DISK_BYTES_PER_ROW = 45  # the table, and the shuffle files of one run

Ratio = tuple[str, float]


@dataclass
class Bench:
    """One round, in which each contender runs once."""

    data: Path
    scale: float
    sail_python: str | None
    only_engine: str | None = None
    runs: dict[str, Measurement] = field(default_factory=dict)
    last_read: Path | None = None

    def ours(
        self,
        name: str,
        table: Table = BASE,
        enrolled: float = 1.0,
        on: str = "spark",
        released: bool = False,
        **keys: Any,
    ) -> Measurement:
        """`on` is spark or sail, and `released` runs the last release. A mapping is merged into its section."""
        if name not in self.runs:
            command = self.command(on, "run", self.write_job("job", table, enrolled, **keys))
            found = self.run(name, command, table, self._release() if released else None)
            counted = sum(found.printed["diagnostics"]["rows"].values())
            if counted != self._scaled(table).rows:
                raise SystemExit(f"{name} accounted for {counted:,} rows")
        return self.runs[name]

    def write_job(self, name: str, table: Table, enrolled: float, experiment: int = 0, **keys: Any) -> str:
        variants = list(keys.get("design", {}).get("split", VARIANTS))
        dyads, assignments = self.files(table, enrolled, experiment, variants)
        job: dict[str, Any] = {
            "dyads": {"path": dyads, "source": "caller", "target": "callee"},
            "assignments": {"path": assignments, "unit": "user_id", "variant": "variant"},
            "design": {"control": "control", "split": {"control": 1, "treatment": 1}, "traffic": enrolled},
        }
        job |= {"metrics": METRICS, "analysis": {"readouts": PAPERS}} | {
            key: job[key] | section if key in job else section for key, section in keys.items()
        }
        (path := self.data / f"{name}.yaml").write_text(json.dumps(job))
        return str(path)

    def command(self, on: str, *arguments: str) -> list[str]:
        python = self.sail_python if on == "sail" and self.sail_python else sys.executable
        return [python, "-m", "dyadspark", *arguments, "--format", "json", "--engine", on]

    @property
    def engines(self) -> list[str]:
        return [self.only_engine] if self.only_engine else ["sail", "spark"] if self.sail_python else ["spark"]

    def yardstick(self, name: str, which: str, table: Table = BASE, enrolled: float = 1.0) -> Measurement:
        command = [sys.executable, "-m", "benchmarks.yardsticks", which, *self.files(table, enrolled)]
        return self.runs.get(name) or self.run(name, command, table)

    def run(
        self, name: str, command: list[str], table: Table = BASE, folder: Path | None = None, gigabytes: int = 0
    ) -> Measurement:
        found = self.runs[name] = measure(command, gigabytes or (10 if table.users > BASE.users * 10 else 6), folder)
        print(
            f"{name}: {found.seconds:.1f} s, {found.peak_bytes / 1e9:.1f} GB, {found.stolen_share:.0%} stolen",
            file=sys.stderr,
        )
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
        rows, users, ties = (round(size * self.scale) for size in (table.rows, table.users, table.ties))
        return replace(table, rows=rows, users=users, ties=ties)

    def files(
        self, table: Table, enrolled: float, experiment: int = 0, variants: Sequence[str] = VARIANTS
    ) -> tuple[str, str]:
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
        return str(dyads), str(write_assignments(table, self.data, enrolled, experiment, variants))


def ratio(top: Measurement, bottom: Measurement, same_results: bool = True) -> float:
    """With `same_results`, the two must agree in each of the read-outs that both have."""
    if same_results:
        expected, found = (
            {
                (row["metric"], row["variance"]): row
                for row in run.printed["results"]
                if not any(map(row.get, ("segment", "part", "period")))
            }
            for run in (top, bottom)
        )
        if not (shared := expected.keys() & found.keys()):
            raise SystemExit("the runs have no result in common")
        for key, name in product(shared, ("effect", "effect_se")):
            if not math.isclose(expected[key][name], found[key][name], rel_tol=1e-8):
                raise SystemExit(f"the results differ in {key} {name}: {expected[key][name]} and {found[key][name]}")
    return top.seconds / bottom.seconds
