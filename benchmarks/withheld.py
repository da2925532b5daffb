"""How often a healthy experiment on a real log has its decision withheld. Each draw is a whole run of a job file."""

from __future__ import annotations

import argparse
import itertools
import json
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import redirect_stdout, suppress
from dataclasses import replace
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from dyadspark.cli.commands import main as command_line
from dyadspark.engines.sail import sail_session
from dyadspark.studies.read_graph import Log, read_log

DAY = 86_400
DAYS, DAYS_BEFORE, LOOKS = 14, 7, (2, 6, 10, 14)
FEWEST_ROWS = 100  # in the window
EFFECTS = ("none", "+20%", "-20%", "a guardrail jumps")
SETUPS = ("plain", "exposure log", "ramp", "daily looks")
FAILING, JUMP = 0.02, 20
# The Copenhagen study counts its seconds from a Sunday.
SUNDAY = int(pd.Timestamp("2014-02-02").timestamp())


def draw_rows(log: Log, start: int, treated: np.ndarray, effect: str, rng: np.random.Generator) -> pd.DataFrame:
    rows = pd.DataFrame({"a": log.source, "b": log.target, "t": log.time})
    rows = rows[rows["t"].between(start - DAYS_BEFORE * DAY, start + DAYS * DAY - 1)]
    rows = rows.assign(touched=treated[rows["a"]] & treated[rows["b"]] & (rows["t"] >= start))
    fifth = rows["touched"] & (rng.random(len(rows)) < 0.2)
    if effect == "+20%":
        rows = pd.concat([rows, rows[fifth].assign(t=rows["t"][fifth] + rng.integers(1, 600, fifth.sum()))])
    elif effect == "-20%":
        rows = rows[~fifth]
    jumps = rows["touched"] & (rows["t"] >= start + (DAYS - 1) * DAY) & (effect == "a guardrail jumps")
    return rows.assign(failed=rng.random(len(rows)) < np.where(jumps, JUMP * FAILING, FAILING))


def exposures(rows: pd.DataFrame, users: int, start: int, rng: np.random.Generator) -> np.ndarray:
    """Users arrive over ten days, unless a message from one who has arrived pulls them in sooner."""
    arrives = start + rng.integers(0, 10 * DAY, users)
    seen, pulling = arrives.copy(), rows[rows["t"] >= arrives[rows["a"]]]
    np.minimum.at(seen, pulling["b"].to_numpy(), pulling["t"].to_numpy())
    return seen


def write_job(folder: Path, log: Log, start: int, effect: str, setup: str, rng: np.random.Generator) -> Path:
    treated = rng.random(log.nodes) < 0.5
    rows = draw_rows(log, start, treated, effect, rng)
    users = pd.DataFrame({"id": np.arange(log.nodes), "variant": np.where(treated, "new", "old")})
    users["seen"], users["since"] = (
        exposures(rows, log.nodes, start, rng),
        start + 5 * DAY * rng.integers(0, 2, log.nodes),
    )
    rows.to_parquet(folder / "rows.parquet", index=False)
    users.to_parquet(folder / "users.parquet", index=False)
    job: dict[str, Any] = {
        "dyads": {"path": "rows.parquet", "source": "a", "target": "b", "time": "t"},
        "assignments": {"path": "users.parquet", "unit": "id", "variant": "variant"},
        "design": {"control": "old", "split": {"old": 1, "new": 1}},
        "pre_window": {"start": date(start, -DAYS_BEFORE), "end": date(start, 0)},
        "window": {"start": date(start, 0), "end": date(start, DAYS)},
        "metrics": {"rows": {"count": "*", "goal": "increase"}, "failed": {"count": "failed", "guardrail": "50%"}},
        "analysis": {"readouts": ["conditional/guarded"]},
    }
    job["assignments"] |= {"exposure log": {"time": "seen"}, "ramp": {"since": "since"}}.get(setup, {})
    if setup == "daily looks":
        job |= {"monitor": {"until": date(start, DAYS)}, "output": {"path": "out"}}
    (folder / "job.yaml").write_text(yaml.safe_dump(job))
    return folder / "job.yaml"


def date(start: int, days: int) -> str:
    return str(pd.Timestamp(start + days * DAY, unit="s").date())


def starts_of(log: Log) -> list[int]:
    times = np.sort(np.asarray(log.time))
    every = range((times[0] // DAY + 1 + DAYS_BEFORE) * DAY, times[-1] - DAYS * DAY, DAY)
    return [start for start in every if np.ptp(np.searchsorted(times, [start, start + DAYS * DAY])) >= FEWEST_ROWS]


def runs(log: Log, rounds: int, rng: np.random.Generator) -> Iterator[tuple[str, str, str, list[str]]]:
    """Each run's set-up, effect and start, and the faults that withheld its decision."""
    starts = starts_of(log)
    for _, setup, effect in itertools.product(range(rounds), SETUPS, EFFECTS):
        start = int(rng.choice(starts))
        with tempfile.TemporaryDirectory() as folder:
            job = write_job(Path(folder), log, start, effect, setup, rng)
            for look in LOOKS if setup == "daily looks" else [DAYS]:
                with redirect_stdout(StringIO()) as out, suppress(SystemExit):
                    command_line(["run", str(job), "--quiet", "--format=json", "--date", date(start, look)])
                (decision,) = json.loads(out.getvalue())["diagnostics"]["decisions"]
                yield setup, effect, date(start, 0), decision.get("withheld", [])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("logs", nargs="+", metavar="FILE:SOURCE,TARGET,TIME")
    parser.add_argument("--rounds", type=int, default=4, help="of 28 runs for each log")
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    with sail_session(input_bytes=0):
        for path, columns in (each.rsplit(":", 1) for each in arguments.logs):
            log, counts = read_log(Path(path), columns), Counter[bool]()
            times = np.asarray(log.time, int)
            log = replace(log, time=times + (SUNDAY if times.min() < DAY else 0))
            for *what, withheld in runs(log, arguments.rounds, rng):
                counts[bool(withheld)] += 1
                if withheld:
                    print(" ", *what, *withheld, sep="  ", flush=True)
            print(f"{Path(path).name}: {counts[True]} of {counts.total()} runs withheld", flush=True)


if __name__ == "__main__":
    main()
