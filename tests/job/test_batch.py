"""Several runs in one command, the pass that they share, and the page that lists them."""

import json
import re
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest
import yaml
from pyspark.sql import functions as F

import dyadspark as ds
from dyadspark.spark.lookup.sieve import Sieve
from dyadspark.spark.table_scan import Scan
from tests.conftest import ON_SAIL
from tests.support import EVEN, assert_same_rows, one_quick, random_experiment, some_in_ci, to_spark, write_job

TEAM = {
    "dyads": {"path": "calls.parquet", "source": "a", "target": "id", "time": "day"},
    "assignments": {"path": "users.parquet", "where": "test = '${experiment}'", "unit": "id", "variant": "arm"},
    "design": {"control": "old", "split": {"old": 1, "new": 1}},
    "window": {"start": "2026-03-03", "end": "${date}"},
    "metrics": {"x": {"sum": "x", "goal": "increase"}},
    "analysis": {"readouts": ["conditional/guarded"]},
    "output": {"path": "out"},
}


def write_team(folder, jobs, form="parquet", label=int):
    """Each experiment enrols a quarter of the users. Some rows have no id, time or value."""
    rng = np.random.default_rng(0)
    calls = pd.DataFrame(rng.integers(0, 400, (8000, 2)), columns=["a", "id"]).map(label).convert_dtypes()
    calls["day"] = pd.Timestamp("2026-03-01") + pd.to_timedelta(rng.integers(0, 8, 8000), "D")
    calls["x"], calls["kind"] = rng.normal(2, 1, 8000), rng.choice(["1.1", "1.10"], 8000)
    for column in ("a", "day", "x"):
        calls.loc[rng.integers(0, 8000, 9), column] = None
    users = pd.concat(
        pd.DataFrame({"id": list(map(label, rng.permutation(400)[:100])), "arm": ["old", "new"] * 50, "test": name})
        for name in jobs
    )
    users["seen"] = pd.Timestamp("2026-03-03") + pd.to_timedelta(rng.integers(0, 3, len(users)), "D")
    users.to_parquet(folder / "users.parquet")
    getattr(calls, f"to_{form}")(folder / f"calls.{form}", index=False)
    (folder / "team.yaml").write_text(yaml.safe_dump(TEAM | {"dyads": TEAM["dyads"] | {"path": f"calls.{form}"}}))
    for name, keys in jobs.items():
        (folder / f"{name}.yaml").write_text(yaml.safe_dump({"extends": "team.yaml"} | keys))


@pytest.fixture
def summed(monkeypatch):
    """What each scan has summed."""
    found, pairs = [], Scan.pairs

    def spy(scan, reused):
        found.append("the table" if scan.events.candidates is scan.inputs.given.frame else "kept rows")
        return pairs(scan, reused)

    monkeypatch.setattr(Scan, "pairs", spy)
    return found


def assert_same_run(found, alone):
    assert_same_rows(found["results"], alone["results"])
    rounded = [
        json.loads(json.dumps(run["diagnostics"]), parse_float=lambda x: f"{float(x):.7g}") for run in (found, alone)
    ]
    assert rounded[0] == rounded[1]


@pytest.mark.slow
@pytest.mark.parametrize(("form", "label"), some_in_ci([("parquet", int), ("parquet", "u{}".format), ("csv", int)], 2))
def test_each_run_equals_itself_alone_after_one_pass(spark, cli, tmp_path, summed, form, label):
    jobs = {
        "a": {"dyads": {"where": "kind = '1.10'"}},
        "b": {"segments": ["kind"], "pre_window": {"start": "2026-03-01", "end": "2026-03-03"}},
        "c": {"strategy": {"lookup": "shuffle"}, "dyads": {"self_loops": "include"}},
    }
    write_team(tmp_path, jobs, form, label)
    code, out, err = cli("run", tmp_path, "--date", "2026-03-06..2026-03-07", "--format", "json")
    assert code == 0, err
    kept = [int(count.replace(",", "")) for count in re.findall(r"The pass kept ([\d,]+)", err)]
    assert "by itself" not in err and len(kept) == (3 if form == "csv" else 1)
    assert form == "csv" or kept[0] < 2000  # of 8,000. Text ids let some more through, by their hashes
    assert summed == ["kept rows"] * 6
    runs = json.loads(out)["runs"]
    assert len(runs) == 6 and len(ds.read_diagnostics(tmp_path / "out")) == 6
    for index, name, day in ((0, "a", "2026-03-06"), (3, "b", "2026-03-07"), (4, "c", "2026-03-06")):
        alone = cli("run", tmp_path / f"{name}.yaml", "--date", day, "--format", "json")[1]
        assert_same_run(runs[index], json.loads(alone))


def guarded(share):
    return {
        "n": {"count": "*", "goal": "increase"},
        "x": {"sum": f"x * {share}", "cap": {"quantile": 0.9}},
        "high": {"count": f"x > {share}"},
        "rate": {"ratio": ["high", "n"], "guardrail": "10%"},
        "slow": {"percentile": 20 * share, "of": "x", "guardrail": "10%"},
    }


@pytest.mark.slow
@pytest.mark.on_spark
def test_runs_that_differ_in_all_but_their_table_share_five_passes(spark, cli, tmp_path):
    before, own_clocks = {"pre_window": {"start": "2026-03-01", "end": "2026-03-03"}}, {"time": "seen"}
    jobs = {
        "a": {"metrics": guarded(1), **before},
        "b": {"metrics": guarded(2), "window": {"start": "2026-03-04"}, "dyads": {"where": "kind = '1.10'"}},
        "c": {"metrics": guarded(3), "assignments": own_clocks, **before},
        "d": {"metrics": guarded(4), "assignments": {"since": "seen"}, "segments": ["kind"]},
    }
    write_team(tmp_path, jobs)
    code, out, err = cli("run", tmp_path, "--date", "2026-03-08", "--format", "json", "--no-store")
    assert code == 0 and "by itself" not in err, err
    assert re.findall(r"One pass over the dyads for .*?(, shared by \d+)?$", err, re.MULTILINE) == [", shared by 4"] * 5
    for name, run in zip(jobs, json.loads(out)["runs"], strict=True):
        alone = cli("run", tmp_path / f"{name}.yaml", "--date", "2026-03-08", "--format", "json", "--no-store")[1]
        assert_same_run(run, json.loads(alone))


@pytest.mark.slow
def test_audiences_by_partner_and_segment_take_turns_where_they_would_spill(spark, cli, tmp_path, monkeypatch):
    keys = {"design": {"traffic": 1}, "segments": ["kind"], "analysis": {"readouts": ["audience/guarded"]}}
    write_team(tmp_path, {name: keys | {"metrics": {"x": {"sum": "x", "cap": 3}}} for name in "ab"})
    command = "run", tmp_path, "--date", "2026-03-08", "--format", "json", "--no-store"
    _, shared, err = cli(*command)
    assert err.count("each user's totals, shared by 2") == 1
    monkeypatch.setattr("dyadspark.spark.passes.ends.MOST_USERS_BY_PARTNER", 150)
    _, in_turns, err = cli(*command)
    assert ("each user's totals, shared by 2" not in err) == ON_SAIL
    for found, expected in zip(json.loads(in_turns)["runs"], json.loads(shared)["runs"], strict=True):
        assert_same_run(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("broken, reads", [("_needed_rows", ["the table"]), ("_own_rows", ["kept rows", "the table"])])
def test_where_the_shared_pass_fails_each_run_says_so_and_reads_the_table(
    spark, cli, tmp_path, monkeypatch, summed, broken, reads
):
    write_team(tmp_path, {"a": {}, "b": {}})
    faults = {"_needed_rows": lambda *_: 1 / 0, "_own_rows": lambda rows, *_: rows.drop("x")}
    monkeypatch.setattr(f"dyadspark.spark.passes.rows.{broken}", faults[broken])
    code, out, err = cli("run", tmp_path, "--date", "2026-03-07", "--format", "json", "--quiet", "--no-store")
    assert code == 0 and "reads the table by itself" in err and sorted(summed) == sorted(reads * 2)
    alone = cli("run", tmp_path / "b.yaml", "--date", "2026-03-07", "--format", "json", "--no-store")[1]
    assert_same_run(json.loads(out)["runs"][1], json.loads(alone))


@pytest.mark.slow
def test_a_failing_run_harms_no_other_and_the_exit_code_is_the_worst(spark, cli, tmp_path):
    jobs = {
        "fine": {},
        "gated": {"gates": {"unassigned_rows": 0.1}},
        "in_the_scan": {"metrics": {"x": {"sum": "CAST(concat(kind, 'x') AS INT)"}}},
        "misspelt": {"windw": {}},
    }
    write_team(tmp_path, jobs)
    code, out, err = cli("run", tmp_path, "--date", "2026-03-07")
    assert code == 2 and [line.split()[2] for line in out.splitlines()[3:]] == ["FAILED", "FAILED:", "FAILED:"]
    assert list(ds.read_diagnostics(tmp_path / "out")["experiment"]) == ["fine", "gated"] and "windw" in err
    assert cli("run", tmp_path / "fine.yaml", tmp_path / "gated.yaml", "--date", "2026-03-07")[0] == 3


def test_runs_that_would_replace_each_other_are_refused(cli, tmp_path):
    job = write_job(tmp_path, output={"path": "out"})
    (tmp_path / "copy.yaml").write_text(job.read_text())
    code, out, _ = cli("run", tmp_path, "--format", "json")
    assert code == 2 and all("replace each other" in run["error"] for run in json.loads(out)["runs"])
    assert "earlier date first" in cli("run", job, "--date", "2026-03-02..2026-03-01")[2]


@pytest.mark.parametrize(("experiments", "most_words"), one_quick([(3, 1e6), (70, 1e6), (10, 8)]))
def test_a_row_passes_the_sieve_if_its_ends_share_a_lane(spark, experiments, most_words):
    rng = np.random.default_rng(0)
    sieve = Sieve.with_lanes(experiments, 10, range(5, 105), most_words)
    units = pd.DataFrame({"id": rng.integers(5, 105, 10 * experiments)})
    units["lane"] = units.index // 10 % sieve.lanes
    rows = pd.DataFrame(rng.integers(0, 110, (3000, 2)), columns=["source", "target"])
    lanes = units.groupby("id")["lane"].agg(set)
    expected = [(a, b) for a, b in rows.to_numpy().tolist() if a == 0 or lanes.get(a, set()) & lanes.get(b, set())]
    rows, units = to_spark(rows, units.astype({"lane": "int32"}))
    found = sieve.sift(rows, [F.col("source"), F.col("target")], F.expr("source = 0"), units)
    assert sorted(map(tuple, found.select("source", "target").collect())) == sorted(expected)


def test_an_aa_test_reads_its_table_for_the_last_look_alone(spark, monkeypatch):
    dyads, units = random_experiment()
    read, plan = [], Scan.of

    def spy(inputs, *others):
        read.append("kind" in inputs.given.frame.columns)  # the shared pass leaves that column behind
        return plan(inputs, *others)

    monkeypatch.setattr(Scan, "of", spy)
    looks = {"time": "t", "window": ds.Window(0, 20), "monitor": ds.Monitor(21, "7s")}
    ds.aa(dyads, units, source="a", target="b", unit="id", design=EVEN, metrics={"n": ds.Count()}, repeats=2, **looks)
    assert read == [True, False]


@pytest.mark.parametrize("names", one_quick([["a <b>/#1", "second"], ["only"]]))
@pytest.mark.slow
def test_the_overview_links_each_experiments_latest_report(spark, cli, tmp_path, names):
    for name in names:
        job = write_job(tmp_path, experiment=name, metrics={"x": {"sum": "x", "goal": "increase"}})
        cli("run", job, "--output", tmp_path / "out", "--date", "2026-03-01..2026-03-02")
    next((tmp_path / "out").rglob("run_date=2026-03-02/report.html")).unlink()
    code, _, err = cli("report", "--output", tmp_path / "out", "--html", tmp_path / "all.html")
    page = (tmp_path / "all.html").read_text(encoding="utf-8")
    links = [tmp_path / unquote(link) for link in re.findall(r'<a href="([^"]+)"', page)]
    assert code == 0 and len(links) == len(names), err
    assert all(link.is_file() and link.parent.name == "run_date=2026-03-02" for link in links)
    assert "a <b>" not in page and page.count("+150.00%") >= len(names)
