"""Running one contender as a whole process, and reading its time, memory and shuffle size."""

from __future__ import annotations

import json
import os
import subprocess
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

MOST_BYTES = 14e9  # a contender that needs more is ended


@dataclass(frozen=True)
class Stage:
    shuffle_bytes: int
    most_rows_read: int  # by one task, from a shuffle


@dataclass(frozen=True)
class Measurement:
    seconds: float
    peak_bytes: int  # resident, over the process and its children
    stages: list[Stage]
    printed: Any
    stolen_share: float  # of the cores' time, by a virtual machine's host. Much of it spoils the timing

    @property
    def shuffle_bytes(self) -> int:
        return sum(stage.shuffle_bytes for stage in self.stages)


def measure(command: Sequence[str], heap_gib: int, folder: Path | None = None) -> Measurement:
    """Every Spark contender gets the same heap, and logs its events for the shuffle figures."""
    with tempfile.TemporaryDirectory() as scratch:
        events, out, err = (Path(scratch, name) for name in ("events", "out", "err"))
        events.mkdir()
        logging = ("enabled=true", f"dir=file://{events}", "compress=false", "rolling.enabled=false")
        flags = " ".join(f"--conf spark.eventLog.{setting}" for setting in logging)
        env = os.environ | {"PYSPARK_SUBMIT_ARGS": f"--driver-memory {heap_gib}g {flags} pyspark-shell"}
        start, stolen_before, peak = time.perf_counter(), _stolen_seconds(), 0
        with out.open("w") as stdout, err.open("w") as stderr:
            process = psutil.Popen(command, stdout=stdout, stderr=stderr, env=env, cwd=folder)
            while process.poll() is None:
                with suppress(psutil.Error):
                    peak = max(peak, sum(p.memory_info().rss for p in (process, *process.children(True))))
                if peak > MOST_BYTES:
                    for each in (*process.children(True), process):
                        each.kill()
                    raise RuntimeError(f"{' '.join(command)} took over {MOST_BYTES / 1e9:.0f} GB")
                with suppress(psutil.TimeoutExpired, subprocess.TimeoutExpired):
                    process.wait(0.5 if time.perf_counter() - start > 5 else 0.05)
        seconds = time.perf_counter() - start
        if process.returncode:
            raise RuntimeError(f"{' '.join(command)} failed:\n{err.read_text()[-3000:]}")
        stolen = (_stolen_seconds() - stolen_before) / seconds / (os.cpu_count() or 1)
        return Measurement(seconds, peak, _stages(events), json.loads(out.read_text()), stolen)


def _stolen_seconds() -> float:
    return getattr(psutil.cpu_times(), "steal", 0.0)


def _stages(folder: Path) -> list[Stage]:
    tasks: dict[int, list[dict[str, Any]]] = {}
    for log in folder.glob("[!.]*"):
        for line in log.read_text().splitlines():
            if line.startswith('{"Event":"SparkListenerTaskEnd"'):
                event = json.loads(line)
                tasks.setdefault(event["Stage ID"], []).append(event["Task Metrics"])
    return [
        Stage(
            shuffle_bytes=sum(task["Shuffle Write Metrics"]["Shuffle Bytes Written"] for task in stage),
            most_rows_read=max(task["Shuffle Read Metrics"]["Total Records Read"] for task in stage),
        )
        for _, stage in sorted(tasks.items())
    ]
