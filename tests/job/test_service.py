"""One scheduled command on a folder, day after day: the stored states, and the messages."""

import json
import os
import random
import re
import signal
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pytest
import yaml
from pyspark.sql import functions as F

import dyadspark as ds
from dyadspark.redact import redact
from dyadspark.spark.table_sums import sum_table
from tests.support import analyze, random_experiment, small, to_spark, write_job

TEAM = {
    "assignments": {"path": "../users.parquet", "where": "test = '${experiment}'", "unit": "id", "variant": "arm"},
    "dyads": {"path": "../calls.parquet", "source": "a", "target": "b", "time": "at"},
    "design": {"control": "old", "split": {"old": 1, "new": 1}},
    "metrics": {"x": {"sum": "x", "goal": "increase"}},
    "analysis": {"readouts": ["conditional/guarded"]},
    "output": {"path": "../out"},
    "notify": ["${env:TEAM_CHANNEL}"],
}
# Each one's first day, its last look, and what it does to a treated pair's x.
PLANS = {
    "wins": (1, 13, 1),
    "harms": (1, 9, -1),
    "flat": (5, 21, 0),
    "ramp": (5, 17, 1),
    "next": (21, 29, 1),
    "typo": (1, 29, 0),
}
USERS = 120


@pytest.fixture
def channel(monkeypatch):
    """Takes messages on loopback, unless it is down."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            server.messages += [] if server.is_down else [f"{body['title']}\n{body['message']}"]
            time.sleep(server.delay)
            self.send_response(500 if server.is_down else 200)
            self.end_headers()

        def log_message(self, *_):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.messages, server.is_down, server.delay = [], False, 0
    threading.Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.setenv("TEAM_CHANNEL", f"json://127.0.0.1:{server.server_port}/made-up-token")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield server
    server.shutdown()


def day(number):
    return f"2026-03-{number:02}"


def write_month(folder):
    rng, calls, users = np.random.default_rng(0), [], []
    (folder / "jobs").mkdir()
    (folder / "jobs/_team.yaml").write_text(yaml.safe_dump(TEAM))
    for index, (name, (start, until, lift)) in enumerate(PLANS.items()):
        ends = rng.integers(0, USERS, (28 * 150, 2))
        at = pd.Timestamp(day(1)) + pd.to_timedelta(rng.integers(0, 28 * 86_400, len(ends)), "s")
        ends, at = (
            np.concatenate([ends, ends ^ 1]),
            at.append(at),
        )  # the variants mirror each other, so none wins by chance
        x = 2 + lift * (ends % 2).all(axis=1)
        calls.append(pd.DataFrame(ends + USERS * index, columns=["a", "b"]).assign(at=at, x=x))
        ids = np.arange(USERS)
        since = np.where((name == "ramp") & (ids >= USERS // 2), day(9), day(start))
        users.append(
            pd.DataFrame(
                {"id": ids + USERS * index, "arm": np.where(ids % 2, "new", "old"), "test": name, "since": since}
            )
        )
        keys = {
            "extends": "_team.yaml",
            "window": {"start": day(start)},
            "monitor": {"until": day(until), "every": "4d"},
        }
        keys |= (
            {"assignments": {"since": "since"}, "monitor": keys["monitor"] | {"ship_from": day(13)}}
            if name == "ramp"
            else {}
        )
        (folder / f"jobs/{name}.yaml").write_text(yaml.safe_dump(keys))
    pd.concat(users).to_parquet(folder / "users.parquet")
    return pd.concat(calls)


@pytest.mark.slow
def test_a_month(spark, tmp_path, cli, channel):
    calls, typo = write_month(tmp_path), tmp_path / "jobs/typo.yaml"
    sound = typo.read_text()

    def morning(number, *flags, rows=calls):
        """The exit code, each experiment's state and decision, and the first words of what was sent about it."""
        rows[rows["at"] < day(number)].to_parquet(tmp_path / "calls.parquet")
        channel.messages.clear()
        code, _, err = cli("run", tmp_path / "jobs", "--date", day(number), *flags)
        listed = json.loads(cli("status", "--output", tmp_path / "out", "--format", "json")[1])["experiments"]
        states = " ".join(f"{row['experiment']}:{row['state']}:{row['decision'] or ''}" for row in listed)
        assert "made-up-token" not in err and (channel.is_down or "was not told" not in err), err
        return code, states, {text.split()[1].rstrip(","): text.split("\n")[1].split()[0] for text in channel.messages}

    assert morning(3) == (0, " ".join(f"{name}:upcoming:" for name in sorted(PLANS)), {})
    running = "flat:upcoming: harms:running:stop next:upcoming: ramp:upcoming: typo:running:continue wins:running:ship"
    assert morning(5, "--exit-on", "stop") == (4, running, {"harms": "Stop", "wins": "Ship"})
    assert "x fell" in channel.messages[0] and "harms/run_date=2026-03-05/report.html" in channel.messages[0]

    typo.write_text("window: [")
    channel.is_down = True
    code, states, sent = morning(9, rows=calls[~calls["at"].between(day(8), day(9)) | (calls["a"] % 10 < 6)])
    assert (code, sent) == (2, {}) and "harms:ended:stop" in states and "typo:failed:" in states

    channel.is_down = False  # and the rest of the 8th has come
    code, states, sent = morning(13)
    assert (code, sent) == (2, {"typo": "The", "ramp": "Ship", "wins": "Caution:", "flat": "Caution:"})
    assert (
        states == "flat:running:continue harms:ended:stop next:upcoming: ramp:running:ship typo:failed: wins:ended:ship"
    )
    assert "2026-03-08 gained" in channel.messages[0] and "dyads.late: 1d" in channel.messages[0]
    cli("report", "--output", tmp_path / "out", "--html", tmp_path / "team.html")
    page = (tmp_path / "team.html").read_text(encoding="utf-8")
    assert all(
        words in page for words in ("The run failed", "On 2026-03-05: Keep running", "Not started", "ended, with")
    )

    typo.write_text(sound)
    (team := tmp_path / "jobs/_team.yaml").write_text(yaml.safe_dump(TEAM).replace("goal: increase", "goal: [increase"))
    failed = "flat:failed: harms:ended:stop next:failed: ramp:failed: typo:failed: wins:ended:ship"
    assert morning(14) == (2, failed, dict.fromkeys(["flat", "next", "ramp"], "The"))
    assert "_team.yaml, line" in channel.messages[0].replace("＿", "_")
    team.write_text(yaml.safe_dump(TEAM))

    for path in tmp_path.glob("out/*/experiment=flat/run_date=2026-03-09/*.parquet"):
        path.write_bytes(path.read_bytes()[:200])
    _, out, err = cli("run", tmp_path / "jobs/harms.yaml", "--set", "metrics.x.goal=decrease", "--date", day(20))
    assert "Ship" in out and "is not stored" in err

    channel.delay = 4.2
    code, states, sent = morning(21)
    assert (code, sent) == (0, {"flat": "Inconclusive"}) and "harms:ended:stop" in states
    channel.delay = 0
    assert morning(21)[2] == {}
    purged = calls[(calls["at"] >= day(21)) | (calls["a"] >= 5 * USERS)]
    final = {
        "flat": "inconclusive",
        "harms": "stop",
        "next": "ship",
        "ramp": "ship",
        "typo": "inconclusive",
        "wins": "ship",
    }
    ended = " ".join(f"{name}:ended:{decision}" for name, decision in final.items())
    code, states, sent = morning(29, "--exit-on", "stop", rows=purged)
    assert (code, states, sent["next"], sent["typo"]) == (0, ended, "Ship", "Inconclusive")

    (tmp_path / "users.parquet").unlink()
    assert morning(30) == morning(7) == (0, ended, {})
    assert "The definition of 'x' has changed" in cli("run", tmp_path / "jobs", "--set", "metrics.x.cap=3")[2]
    assert not any(b"made-up-token" in path.read_bytes() for path in (tmp_path / "out").rglob("*.*") if path.is_file())
    assert morning(30, "--rerun")[0] == 2 and len(channel.messages) == 6


def dated_job(folder, **sections):
    small()[0].assign(t=day(2)).to_csv(folder / "dyads.csv", index=False)
    window = {"dyads": {"time": "t"} | sections.pop("dyads", {}), "window": {"start": day(1), "end": day(3)}}
    return write_job(folder, **window | {"output": {"path": "out"}} | sections)


def test_a_name_stays_text_in_a_message_and_a_secret_stays_out(spark, tmp_path, cli, channel, monkeypatch):
    monkeypatch.setenv("SECRET", "hunter2: {x}")
    keys = {"notify": ["${env:TEAM_CHANNEL}", "${env:NOT_SET}"], "dyads": {"where": "'${env:SECRET}' = no_column"}}
    code, out, err = cli("run", dated_job(tmp_path, experiment="@here <!channel> *b*", **keys))
    (message,), stored = channel.messages, cli("status", tmp_path / "job.yaml", "--format", "json")[1]
    assert code == 2 and not set("@<*") & set(message) and "NOT_SET is not set" in err
    assert "hunter2" not in out + err + message + stored and "${env:SECRET}" in stored


@pytest.mark.parametrize(
    "url",
    [
        "jdbc:oracle:thin:scott/hunter2@db:1521/x",
        'jdbc:oracle:thin:scott/"a@hunter2"@db',
        "jdbc:sqlserver://db;password={a;hunter2};x=1",
    ],
)
def test_passwords_in_addresses_are_hidden(url):
    assert "hunter2" not in redact(url) and "db" in redact(url)


@pytest.mark.parametrize("window", [{"start": "2099-01-01"}, {"start": day(9), "end": "${date}"}, {"start": day(9)}])
def test_a_job_that_has_not_started_passes_and_is_skipped(tmp_path, cli, window):
    job = write_job(tmp_path, dyads={"path": "not-yet", "time": "t"}, window=window)
    code, out, _ = cli("run", job, "--date", day(9), "--format", "json")
    assert (code, json.loads(out)["state"], cli("check", job, "--date", day(9))[0]) == (0, "upcoming", 0)
    assert cli("check", job, "--date", day(9), "--set", "design.control=none")[0] == 2


@pytest.mark.slow
def test_a_report_that_cannot_be_written_fails_the_run(spark, tmp_path, cli):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "reports").touch()
    code, _, err = cli("run", dated_job(tmp_path))
    assert code == 1 and "the results stand, but the report could not be written: cannot write" in err
    assert len(ds.read_results(tmp_path / "out")) == 1 and " failed " in cli("status", "--output", tmp_path / "out")[1]


@pytest.mark.slow
@pytest.mark.parametrize("change, mean", [("a file is added", 3), ("the assignments are rewritten", 7.5)])
def test_a_run_reads_its_inputs_as_of_one_moment(spark, tmp_path, cli, monkeypatch, change, mean):
    (dyads, units), changes = small(), [change]
    (tmp_path / "calls").mkdir()
    dyads.to_parquet(tmp_path / "calls/0.parquet")
    units.to_parquet(tmp_path / "units.parquet")

    def meanwhile(*given, **options):
        if changes and changes.pop() == "a file is added":
            dyads.to_parquet(tmp_path / "calls/1.parquet")
        sums = yield from sum_table(*given, **options)
        if change != "a file is added" and not (tmp_path / "done").exists():
            (tmp_path / "done").touch()
            units.assign(arm=units["arm"].to_numpy()[::-1]).to_parquet(tmp_path / "units.parquet")
        return sums

    monkeypatch.setattr("dyadspark.pipeline.sum_table", meanwhile)
    code, out, err = cli(
        "run", write_job(tmp_path, dyads={"path": "calls"}, assignments={"path": "units.parquet"}), "--format=json"
    )
    assert (code, json.loads(out)["results"][0]["control_mean"], "starts again" in err) == (0, mean, mean != 3)


@pytest.mark.slow
def test_the_assignments_are_read_once_and_where_nothing_can_be_kept_a_change_is_refused(classic_spark, monkeypatch):
    dyads, units = to_spark(*random_experiment())
    reads = classic_spark.sparkContext.accumulator(0)
    coin = F.udf(lambda: reads.add(1) or random.choice(["old", "new"])).asNondeterministic()
    analyze(dyads, units.withColumn("arm", coin()), metrics={"x": ds.Sum("x", guardrail="5%")})
    assert reads.value == units.count()
    monkeypatch.setattr(type(units), "persist", lambda *_: 1 / 0)
    with pytest.raises(ds.InputError, match="the assignments changed during the run"):
        analyze(dyads, units.withColumn("arm", coin()))


def test_the_scratch_of_a_killed_run_goes_with_the_next_and_that_of_a_live_one_stays(tmp_path):
    program = "from dyadspark.engines.scratch import scratch_folder as f; print(f(), flush=True); input()"

    def start():
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        process = subprocess.Popen([sys.executable, "-c", program], env=os.environ | {"TMPDIR": str(tmp_path)}, **pipes)
        return process, process.stdout.readline().strip()

    (killed, _), (alive, kept) = start(), start()
    killed.send_signal(signal.SIGKILL)
    killed.communicate()
    start()[0].communicate("\n")
    assert list(map(str, tmp_path.iterdir())) == [kept]
    alive.communicate("\n")


@pytest.mark.slow
def test_a_fault_leads_everywhere_and_its_job_does_not_end_until_it_is_mended(spark, tmp_path, cli, channel):
    calls = write_month(tmp_path)
    for name in PLANS.keys() - {"harms"}:
        (tmp_path / f"jobs/{name}.yaml").unlink()
    calls[calls["at"].dt.day != 4].to_parquet(tmp_path / "calls.parquet", coerce_timestamps="us")
    out = cli("run", tmp_path / "jobs/harms.yaml", "--date", day(9))[1]
    cli("report", "--output", tmp_path / "out", "--html", tmp_path / "team.html")
    (report,) = tmp_path.glob("out/reports/*/*/report.html")
    status = cli("status", "--output", tmp_path / "out")[1]
    for text in (out, status, channel.messages[0], report.read_text(), (tmp_path / "team.html").read_text()):
        assert re.search(r"(?s)no row on 2026-03-04.*Check that it has loaded", " ".join(text.split())), text
        assert re.search(r"would (have decided|say) stop", " ".join(text.split())), text
    calls.to_parquet(tmp_path / "calls.parquet", coerce_timestamps="us")
    runs = [
        json.loads(cli("run", tmp_path / "jobs", "--date", day(n), "--format=json")[1])["runs"][0] for n in (10, 11)
    ]
    assert [run["diagnostics"]["decisions"][0]["decision"] for run in runs] == ["stop"] * 2
    assert runs[1]["state"] == "ended" and len(channel.messages) == 2


@pytest.mark.slow
def test_a_stop_stands_until_its_own_rows_are_corrected(spark, tmp_path, cli, channel):
    calls, job = write_month(tmp_path), tmp_path / "jobs/wins.yaml"
    is_harmed = (calls["at"] < day(5)) & (calls["x"] == 3)

    def decide(x, number, *flags):
        calls.assign(x=calls["x"].mask(is_harmed, x)).to_parquet(tmp_path / "calls.parquet", coerce_timestamps="us")
        return json.loads(cli("run", job, "--date", day(number), "--format=json", *flags)[1])["diagnostics"][
            "decisions"
        ][0]

    assert decide(1, 5)["decision"] == "stop"
    assert decide(1, 13, "--no-store", "--rerun")["decision"] == "ship"
    assert (decide(1, 9)["stopped"]["run_date"], decide(1, 13)["decision"]) == (day(5), "stop")
    assert "is lifted" in decide(3, 13)["reasons"][-1]


@pytest.mark.slow
def test_a_first_day_with_nobody_exposed_keeps_running(spark, tmp_path, cli):
    dyads, units = small()
    dyads.assign(at="2026-03-03 12:00:00").to_csv(tmp_path / "dyads.csv", index=False)
    units.assign(seen="2026-03-03").to_csv(tmp_path / "units.csv", index=False)
    keys = {"dyads": {"time": "at"}, "assignments": {"time": "seen"}, "metrics": TEAM["metrics"]}
    job = write_job(tmp_path, **keys, window={"start": day(1)}, monitor={"until": day(9)}, output={"path": "out"})
    code, out, _ = cli("run", job, "--date", day(2))
    assert code == 0 and "Keep running" in out
    assert "nothing to judge yet" in next(tmp_path.glob("out/reports/*/*/report.html")).read_text()
    assert "continue" in cli("status", job)[1]
    assert cli("run", job, "--date", day(4))[0] == 0
