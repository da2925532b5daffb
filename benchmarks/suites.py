"""What the benchmark compares."""

from __future__ import annotations

import shutil
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.bench import BASE, METRICS, Bench, Ratio, ratio
from benchmarks.generate import VARIANTS, Table
from benchmarks.history import fill_store
from benchmarks.measure import Measurement
from benchmarks.morning import ENROLLED, EXPERIMENTS, KEYS, TABLE, TODAY
from benchmarks.scorecard import scorecard
from benchmarks.small import ON_FRAMES, write_first_analysis

BILLION = Table(1_000_000_000, 50_000_000)
TEXT, DATED = Table(300_000_000, 50_000_000, "text"), Table(300_000_000, 50_000_000, days=15)
FEW, TINY = Table(200_000, 10_000, days=15), Table(2_000, 200, days=15)
PERIODS: dict[str, Any] = {
    "dyads": {"time": "day"},
    "window": {"start": "2026-03-01", "end": "2026-03-09"},
    "pre_window": {"start": "2026-02-22", "end": "2026-03-01"},
}
FORTNIGHT = {"start": "2026-02-23", "end": "2026-03-09"}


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


def wide(bench: Bench) -> Iterator[Ratio]:
    for engine in bench.engines:
        three, hundred = (_scorecard(bench, engine, count, FEW) for count in (3, 100))
        yield f"100 / 3 metrics, 200,000 rows, on {engine}", ratio(hundred, three)
        keys = {"metrics": scorecard(100), "analysis": {}, **PERIODS}
        last = bench.ours(f"100 metrics, the last release on {engine}", FEW, 1.0, engine, released=True, **keys)
        yield f"100 metrics, now / the last release, on {engine}", ratio(hundred, last)
        plain, broken_down = (
            _scorecard(bench, engine, 3, TINY),
            bench.ours(
                f"30 metrics, 2 segments, a timeline and 4 variants, 2,000 rows, on {engine}",
                TINY,
                on=engine,
                metrics=scorecard(30),
                design={"split": dict.fromkeys([*VARIANTS, "third", "fourth"], 1)},
                segments=["network_type", "shares"],
                analysis={"timeline": "1d"},
                **PERIODS,
            ),
        )
        yield f"that / 3 plain metrics, on {engine}", ratio(broken_down, plain, same_results=False)


def widest(bench: Bench) -> Iterator[Ratio]:
    for engine in bench.engines:
        three, thousand = (_scorecard(bench, engine, count, FEW) for count in (3, 1000))
        yield f"1,000 / 3 metrics, 200,000 rows, on {engine}", ratio(thousand, three)


def wide_and_large(bench: Bench) -> Iterator[Ratio]:
    duckdb = bench.yardstick("100 metrics, 300,000,000 rows, in DuckDB", "duckdb_scorecard", DATED, 0.1)
    for engine in bench.engines:
        three, hundred = (_scorecard(bench, engine, count, DATED, 0.1) for count in (3, 100))
        yield f"100 / 3 metrics, 300 million rows, on {engine}", ratio(hundred, three)
        yield f"those 100 on {engine} / in DuckDB", ratio(hundred, duckdb)


def _scorecard(bench: Bench, engine: str, count: int, table: Table, enrolled: float = 1.0) -> Measurement:
    name = f"{count} metrics, {table.rows:,} rows, on {engine}"
    return bench.ours(name, table, enrolled, engine, metrics=scorecard(count), analysis={}, **PERIODS)


def tenfold(bench: Bench) -> Iterator[Ratio]:
    large = bench.ours("500 million rows", Table(10 * BASE.rows, 10 * BASE.users))
    yield "ten times the rows and users / once", ratio(large, bench.ours("dense ids"), same_results=False)


def billion(bench: Bench) -> Iterator[Ratio]:
    scan = bench.yardstick("bare scan, 1 billion rows", "bare_scan", BILLION, 0.1)
    ours = bench.ours("1 billion rows, 10% enrolled", BILLION, 0.1, analysis={})
    yield "1 billion rows, 10% enrolled / bare scan", ratio(ours, scan, same_results=False)


def rollout(bench: Bench) -> Iterator[Ratio]:
    guarded = METRICS | {name: {**METRICS[name], "guardrail": -0.02} for name in ("calls", "seconds")}
    for engine in bench.engines:
        without, found = (
            bench.ours(f"1 billion rows, {name}, on {engine}", BILLION, 0.1, engine, metrics=metrics, analysis={})
            for name, metrics in (("no guardrail", METRICS), ("two guardrails", guarded))
        )
        yield f"with / without two guardrails, on {engine}", ratio(found, without)


def release(bench: Bench) -> Iterator[Ratio]:
    for engine in bench.engines:
        for name, table, enrolled in (("300 million rows, 10% enrolled", DATED, 0.1), ("50 million rows", BASE, 1.0)):
            ours, last = (
                bench.ours(f"{name}, {which} on {engine}", table, enrolled, engine, which != "now", analysis={})
                for which in ("now", "the last release")
            )
            yield f"now / the last release, {name}, on {engine}", ratio(ours, last)


def text(bench: Bench) -> Iterator[Ratio]:
    ours = bench.ours("300 million rows, text ids, 10% enrolled", TEXT, 0.1, analysis={})
    plain = bench.ours("300 million dated rows, 10% enrolled", DATED, 0.1, analysis={})
    yield "text / integer ids", ratio(ours, plain, same_results=False)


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


def percentiles(bench: Bench) -> Iterator[Ratio]:
    levels = {f"p{level}": {"percentile": level, "of": "duration"} for level in (50, 90, 95, 99)}
    for engine in bench.engines:
        total, four = (
            bench.ours(f"{name}, 300 million rows, on {engine}", DATED, 0.1, engine, metrics=metrics, analysis={})
            for name, metrics in (("a sum", {"seconds": METRICS["seconds"]}), ("four percentiles", levels))
        )
        yield f"four percentiles / a sum, on {engine}", ratio(four, total, same_results=False)


def review(bench: Bench) -> Iterator[Ratio]:
    spans = {"again": {"pairs": "*", "between": ["2d", "6d"]}, "days": {"days": "*"}}
    by_end = {"segments": ["user_id < 20000000"], "segments_by": ["source", "target", "pair"]}
    additions: dict[str, dict[str, Any]] = {
        "between and days": {"metrics": METRICS | spans},
        "segments by source, target and pair": {"assignments": by_end},
    }
    for engine in bench.engines:
        base = bench.ours(f"with a pre-period, on {engine}", DATED, 0.1, engine, analysis={}, **PERIODS)
        for name, keys in additions.items():
            found = bench.ours(f"with {name}, on {engine}", DATED, 0.1, engine, analysis={}, **PERIODS, **keys)
            yield f"with / without {name}, on {engine}", ratio(found, base)


def business(bench: Bench) -> Iterator[Ratio]:
    """The second table has a tenth of the rows. The funnel's times are seconds within each day."""
    refunds = {
        "path": bench.files(replace(DATED, rows=DATED.rows // 10), 0.1)[0],
        "source": "caller",
        "target": "callee",
    }
    parts = {"revenue": {"sum": "duration"}, "refunds": {"sum": "duration", "from": "refunds"}}
    timed = {"time": "unix_date(day) * 86400L + duration"}
    funnel = {"funnel": ["shares = 0", {"reply": "shares = 1"}, "shares >= 2"]}
    jobs: dict[str, dict[str, Any]] = {
        "its parts": {"tables": {"refunds": refunds}, "metrics": parts},
        "a formula": {"tables": {"refunds": refunds}, "metrics": parts | {"net": {"formula": "revenue - refunds"}}},
        "a count": {"dyads": timed, "metrics": {"calls": METRICS["calls"]}},
        "a funnel": {"dyads": timed, "metrics": {"talk": funnel}},
    }
    for engine in bench.engines:
        runs = {
            name: bench.ours(f"{name}, on {engine}", DATED, 0.1, engine, analysis={}, **keys)
            for name, keys in jobs.items()
        }
        yield f"a formula over two tables / its parts, on {engine}", ratio(runs["a formula"], runs["its parts"])
        yield (
            f"a funnel of three steps / a count, on {engine}",
            ratio(runs["a funnel"], runs["a count"], same_results=False),
        )


def timeline(bench: Bench) -> Iterator[Ratio]:
    """Fourteen days in the window, and one before it."""
    periods: dict[str, Any] = PERIODS | {
        "window": FORTNIGHT,
        "pre_window": {"start": "2026-02-22", "end": "2026-02-23"},
    }
    plain = bench.ours("300 million dated rows, 14 days with CUPED", DATED, 0.1, analysis={}, **periods)
    found = bench.ours("the same, with a timeline", DATED, 0.1, analysis={"timeline": "1d"}, **periods)
    yield "with / without 14 periods", ratio(found, plain)


def team(bench: Bench) -> Iterator[Ratio]:
    jobs = [bench.write_job(f"team{k}", DATED, 0.1, k, analysis={}) for k in range(10)]
    for engine in bench.engines:
        one = bench.run(f"one job on {engine}", bench.command(engine, "run", jobs[0]), gigabytes=8)
        ten = bench.run(f"ten jobs on {engine}", bench.command(engine, "run", *jobs), gigabytes=8)
        yield f"ten jobs / one, on {engine}", ratio(replace(ten, printed=ten.printed["runs"][0]), one)


def morning(bench: Bench) -> Iterator[Ratio]:
    jobs = [bench.write_job(f"morning{k}", TABLE, ENROLLED, k, **KEYS) for k in range(EXPERIMENTS)]
    dyads, assignments = zip(*(bench.files(TABLE, ENROLLED, k) for k in range(EXPERIMENTS)), strict=True)
    command = [sys.executable, "-m", "benchmarks.yardsticks", "duckdb_morning", dyads[0], *assignments]
    by_hand = bench.run("the morning in DuckDB", command)
    for engine in bench.engines:
        one, ten = (
            bench.run(f"{name} on {engine}", bench.command(engine, "run", *own, *_as_a_service(bench)), gigabytes=8)
            for name, own in (("one of the morning's jobs", jobs[:1]), ("the morning", jobs))
        )
        for run, counts in zip(ten.printed["runs"], by_hand.printed, strict=True):
            if not counts.items() <= run["diagnostics"]["rows"].items():
                raise SystemExit(f"{run['experiment']} and DuckDB differ in their rows")
        yield f"the morning on {engine} / in DuckDB", ratio(ten, by_hand, same_results=False)
        yield f"the morning / one of its jobs, on {engine}", ratio(replace(ten, printed=ten.printed["runs"][0]), one)


def tenfold_morning(bench: Bench) -> Iterator[Ratio]:
    engine, runs = bench.engines[0], []
    for times in (1, 10):
        table = replace(TABLE, rows=times * TABLE.rows, users=times * TABLE.users, ties=times * TABLE.ties)
        jobs = [bench.write_job(f"morning{times}-{k}", table, ENROLLED, k, **KEYS) for k in range(EXPERIMENTS)]
        command = bench.command(engine, "run", *jobs, *_as_a_service(bench))
        runs.append(bench.run(f"{times} times the morning, on {engine}", command, gigabytes=8))
    yield f"ten times the morning / the morning, on {engine}", ratio(runs[1], runs[0], same_results=False)


def many(bench: Bench) -> Iterator[Ratio]:
    """Small jobs, each stored with its report."""
    keys = {"metrics": scorecard(3), "analysis": {}, "output": {"path": str(bench.data / "out")}, **PERIODS}
    jobs = [bench.write_job(f"small{k}", TINY, 1.0, **keys) for k in range(100)]
    engine = bench.engines[0]
    ten, hundred = (
        bench.run(f"{count} small jobs on {engine}", bench.command(engine, "run", *jobs[:count], "--rerun"))
        for count in (10, 100)
    )
    yield f"the memory of 100 / 10 small jobs, on {engine}", hundred.peak_bytes / ten.peak_bytes


def history(bench: Bench) -> Iterator[Ratio]:
    """200 experiments, with a week and with two years of runs stored."""
    keys: dict[str, Any] = PERIODS | {
        "window": {"start": "2026-03-01"},
        "metrics": scorecard(30),
        "analysis": {"timeline": "1d"},
    }
    job, engine, found = bench.write_job("daily", TINY, 1.0, **keys), bench.engines[0], {}
    with TemporaryDirectory(dir=bench.data) as folder:
        bench.run("the run to copy", bench.command(engine, "run", job, "--date=2026-03-08", f"--output={folder}/model"))
        for days in (7, 730):
            names, output = ["daily", *map(str, range(199))], f"--output={folder}/{days}"
            fill_store(Path(folder, str(days)), Path(folder, "model"), names, days, date(2026, 3, 8))
            for name, arguments in (("status", ["status"]), ("a day's run", ["run", job, "--date=2026-03-09"])):
                found[name, days] = bench.run(f"{name}, {days} days stored", bench.command(engine, *arguments, output))
    for name in ("status", "a day's run"):
        yield f"{name}: two years / a week", found[name, 730].seconds / found[name, 7].seconds


def audience(bench: Bench) -> Iterator[Ratio]:
    """The morning, and the same with each experiment's users as a whole audience."""
    engine, found = bench.engines[0], []
    for traffic in (ENROLLED, 1):
        keys: dict[str, Any] = KEYS | {"design": {"traffic": traffic}}
        jobs = [bench.write_job(f"morning{k}", TABLE, ENROLLED, k, **keys) for k in range(EXPERIMENTS)]
        command = bench.command(engine, "run", *jobs, *_as_a_service(bench))
        found.append(bench.run(f"the morning at traffic {traffic}, on {engine}", command, gigabytes=8))
    yield f"the morning for audiences / for samples, on {engine}", ratio(found[1], found[0], same_results=False)


def _as_a_service(bench: Bench) -> tuple[str, ...]:
    shutil.rmtree(bench.data / "out", ignore_errors=True)
    return "--date", TODAY, "--output", str(bench.data / "out")


def backfill(bench: Bench) -> Iterator[Ratio]:
    window = {"start": FORTNIGHT["start"], "end": "${date}"}
    job = bench.write_job("backfill", DATED, 0.1, analysis={}, dyads=PERIODS["dyads"], window=window)
    for engine in bench.engines:
        last, every = (
            bench.run(f"{name} on {engine}", bench.command(engine, "run", job, "--date", dates), gigabytes=8)
            for name, dates in (("the last date", "2026-03-09"), ("14 dates", "2026-02-24..2026-03-09"))
        )
        yield f"14 dates / the last, on {engine}", ratio(replace(every, printed=every.printed["runs"][-1]), last)


def clusters(bench: Bench) -> Iterator[Ratio]:
    """Half of the rows are lasting ties, and one hub is on a tenth."""
    for engine in bench.engines:
        chosen = []
        for rows in (5_000_000, 50_000_000):
            table = Table(rows, rows // 20, hub_share=0.1, close_share=0.5, days=15)
            job = bench.write_job("history", table, 1.0, analysis={}, **PERIODS)
            flags = ("--traffic", "0.1", "--output", str(bench.data / "clusters.parquet"), "--overwrite")
            chosen.append(
                bench.run(f"cluster, {rows:,} rows on {engine}", bench.command(engine, "cluster", job, *flags))
            )
        plain = bench.run(f"a plain analysis of the larger on {engine}", bench.command(engine, "run", job))
        yield f"cluster, 50 / 5 million rows, on {engine}", ratio(chosen[1], chosen[0], same_results=False)
        yield f"cluster / a plain analysis, on {engine}", ratio(chosen[1], plain, same_results=False)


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
        wide,
        widest,
        wide_and_large,
        tenfold,
        billion,
        rollout,
        release,
        text,
        sail,
        daily,
        features,
        percentiles,
        review,
        business,
        timeline,
        team,
        morning,
        tenfold_morning,
        many,
        history,
        audience,
        backfill,
        clusters,
        everyone,
        small,
    )
}
