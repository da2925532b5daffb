"""What a run may not replace, what it says of a changed job, and what it finishes or keeps to itself."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import yaml

import dyadspark as ds
from dyadspark.job.notify import _channel
from tests.job.test_service import PLANS, channel, day, write_month  # noqa: F401
from tests.support import random_experiment, write_job

pytestmark = pytest.mark.slow


class Service:
    """The experiment `harms` of the month alone. Its looks are on the 5th and the 9th."""

    def __init__(self, folder, cli):
        self.folder, self.cli, self.job = folder, cli, folder / "jobs/harms.yaml"
        self.calls = write_month(folder)
        self.calls.to_parquet(folder / "calls.parquet", coerce_timestamps="us")
        for name in PLANS.keys() - {"harms"}:
            (folder / f"jobs/{name}.yaml").unlink()

    def run(self, number, *flags, named=False):
        return self.cli("run", self.job if named else self.job.parent, "--date", day(number), *flags)

    def edit(self, **keys):
        self.job.write_text(yaml.safe_dump(yaml.safe_load(self.job.read_text()) | keys))

    def states(self):
        rows = json.loads(self.cli("status", "--output", self.folder / "out", "--format=json", "--engine=auto")[1])
        return [(row["experiment"], row["state"], row["decision"]) for row in rows["experiments"]]

    def files(self):
        return {path: path.read_bytes() for path in (self.folder / "out").rglob("*.*")}


@pytest.fixture
def service(spark, tmp_path, cli, channel):  # noqa: F811
    found = Service(tmp_path, cli)
    found.channel = channel
    return found


def test_only_a_rerun_replaces_a_final_run_and_that_can_be_got_back(service):
    service.run(9)
    before, flip = service.files(), ("--set", "metrics.x.goal=decrease")
    for number, flags in ((9, flip), (12, flip), (9, ("--set", "analysis.alpha=0.5")), (12, ())):
        code, _, err = service.run(number, *flags, named=True)
        assert code == 0 and "is not stored" in err and service.files() == before
    assert service.run(12, "--set", "metrics.x.sum=typo", named=True)[0] == 2 and service.files() == before
    effect = ds.read_results(service.folder / "out")["effect"].item()
    service.run(9, *flip, "--rerun", named=True)
    (kept,) = ds.read_diagnostics(service.folder / "out", replaced=True).itertuples()
    assert service.states() == [("harms", "ended", "ship")]
    assert (kept.diagnostics["decisions"][0]["decision"], kept.results[0]["effect"]) == ("stop", effect)


def test_a_what_if_run_leaves_a_running_experiment_as_it_is(service):
    service.run(5)
    before = service.files()
    for number, override in ((5, "analysis.alpha=0.2"), (6, "metrics.x.cap=1"), (6, "design.control=typo")):
        service.run(number, "--set", override, named=True)
        assert service.files() == before
    assert "is not stored" not in service.run(6, "--set", "strategy.lookup=shuffle", named=True)[2]


def test_a_damaged_final_run_is_not_computed_again_from_purged_rows(service):
    service.run(9)
    next(service.folder.glob("out/results/*/*/results.parquet")).write_bytes(b"PAR1")
    assert "results.parquet is damaged" in service.run(10)[2] and service.states() == [("harms", "ended", "stop")]
    assert ds.read_results(service.folder / "out").empty


def test_a_metric_that_is_redefined_is_said_in_each_later_decision_and_the_alert(service):
    service.run(5)
    service.edit(metrics={"x": {"sum": "-x"}})
    for number in (6, 9):
        (decision,) = json.loads(service.run(number, "--format=json", named=True)[1])["diagnostics"]["decisions"]
        assert decision["decision"] == "ship" and f"After the run of {day(5)} said stop" in decision["reasons"][-1]
    assert "Ship" in service.channel.messages[1] and "of 'x' was changed" in service.channel.messages[1]


def test_more_looks_after_the_last_are_refused_and_a_new_window_goes_on(service):
    service.run(9)
    service.edit(monitor={"until": day(17), "every": "4d"})
    for number in (13, 14):
        code, _, err = service.run(number)
        assert code == 2 and f"start the window at {day(9)}" in err and service.states() == [("harms", "ended", "stop")]
    assert len(service.channel.messages) == 2
    service.edit(window={"start": day(9)})
    assert service.run(13)[0] == 0 and service.states() == [("harms", "running", "stop")]


@pytest.mark.parametrize("named", [False, True])
def test_the_next_run_finishes_a_final_one_that_was_killed(service, named):
    service.run(9)
    for folder in ("reports", "runs"):
        shutil.rmtree(service.folder / "out" / folder)
    service.channel.messages.clear()
    assert [service.run(10, "--exit-on", "stop", named=own)[0] for own in (named, False)] == [4, 0]
    (message,) = service.channel.messages
    assert "Stop" in open(message.partition("Report: ")[2], encoding="utf-8").read()  # noqa: SIM115


def test_a_file_that_never_parsed_leaves_no_ghost_and_takes_no_neighbours_name(service):
    sound, draft = service.job.read_text(), service.job.with_name("draft.yaml")
    sound += "assignments: {where: {replace: \"test = 'harms'\"}}\n"
    service.job.write_text(f"experiment: draft\n{sound}")
    draft.write_text("[")
    service.run(5)
    assert service.states() == [("draft", "running", "stop"), ("draft.yaml", "failed", None)]
    draft.write_text(f"experiment: second\n{sound}")
    service.run(6)
    assert service.states() == [("draft", "running", "stop"), ("second", "running", "stop")]
    draft.write_text("[")
    service.run(7)
    assert service.states()[1] == ("second", "failed", None) and "second, 2026-03-07" in service.channel.messages[-1]


def test_each_table_is_judged_at_its_own_look(service):
    service.job = service.job.rename(service.job.with_name("wins.yaml"))
    fraud = service.calls.assign(x=1 + (service.calls[["a", "b"]] % 2).all(axis=1))
    fraud.to_parquet(service.folder / "fraud.parquet", coerce_timestamps="us")
    table = {"path": "../fraud.parquet", "source": "a", "target": "b", "time": "at", "late": "10d"}
    service.edit(tables={"fraud": table}, metrics={"fraud": {"sum": "x", "from": "fraud", "guardrail": "10%"}})

    def morning(number, *flags):
        printed = json.loads(service.run(number, "--format=json", *flags, named=True)[1])
        return printed["diagnostics"]["decisions"][0], {
            row["metric"]: row for row in printed["results"] if row["primary"]
        }

    assert morning(5, "--no-store", "--set=metrics.x.goal=decrease")[0]["decision"] == "stop"
    decision, _ = morning(9, "--no-store", "--set=metrics.fraud.guardrail=", "--set=metrics.fraud.goal=increase")
    assert decision["decision"] == "continue" and "first look at fraud is still to come" in decision["reasons"][-1]
    assert morning(9)[0]["metrics"] == {"x": "wins", "fraud": "open"} and service.states()[0][1:] == (
        "running",
        "continue",
    )
    decision, rows = morning(15)
    assert (decision["decision"], rows["x"]["look"], rows["fraud"]["look"]) == ("stop", 2, 1)
    on_time = morning(5, "--no-store", "--set=tables.fraud.late=")[1]["fraud"]
    assert all(rows["fraud"][name] == pytest.approx(on_time[name]) for name in ("effect", "effect_ci_lower"))
    assert morning(19)[0]["stopped"]["run_date"] == day(15) and service.states()[0][1:] == ("ended", "stop")


def test_a_date_inside_a_fixed_window_reads_no_later_row(service):
    service.edit(monitor=None, window={"start": day(1), "end": day(9)})
    found = json.loads(service.run(4, "--format=json", named=True)[1])["diagnostics"]
    assert sum(found["rows"].values()) == (service.calls["at"] < day(4)).sum() and not found["is_final"]


def test_a_channel_is_known_by_its_address_and_one_that_never_answers_is_not_flooded(service):
    first = f"json://127.0.0.1:{service.channel.server_port}/first?rto=0.2&cto=0.1"
    service.edit(notify=[first])
    service.channel.delay = 0.5
    for number in (5, 6, 7):
        service.run(number)
    assert len(service.channel.messages) == 2
    service.channel.delay, service.channel.is_down = 0, True
    service.edit(notify=["${env:TEAM_CHANNEL}", first], metrics={"x": {"sum": "-x"}})
    service.run(8)
    service.channel.is_down = False
    service.edit(notify=[first, "${env:TEAM_CHANNEL}"])
    service.run(8)
    service.edit(notify=["${env:TEAM_CHANNEL}", first])
    service.run(8)
    assert len(service.channel.messages) == 4


def test_a_long_message_is_split(channel):  # noqa: F811
    sender = _channel(f"json://127.0.0.1:{channel.server_port}/made-up-token")
    assert sender.notify(body="word " * sender[0].body_maxlen, title="t") and len(channel.messages) > 4


def everything_stored(folder):
    frames = [pd.read_parquet(path).to_csv() for path in (folder / "out").rglob("*.parquet")]
    return " ".join([*frames, *(path.read_text(encoding="utf-8") for path in (folder / "out").rglob("*.html"))])


@pytest.fixture
def with_addresses(tmp_path):
    dyads, units = random_experiment(users=40, rows=3000)
    dyads.assign(
        email=dyads["a"].map("user{}@example.com".format), to=dyads["b"].map("user{}@example.com".format)
    ).to_csv(tmp_path / "dyads.csv", index=False)
    units = units.assign(
        email=units["id"].map("user{}@example.com".format), plan=np.where(units["id"] < 9, "few", "most")
    )
    pd.concat([units, units.assign(email="other@example.com")[:1]]).to_csv(tmp_path / "units.csv", index=False)
    return units


@pytest.mark.parametrize("traffic", [None, 1])
def test_a_segment_of_under_ten_users_is_pooled(spark, tmp_path, cli, with_addresses, traffic):
    with_addresses.to_csv(tmp_path / "units.csv", index=False)
    keys = {
        "segments": ["email", "to", "kind"],
        "assignments": {"segments": ["email", "plan"]},
        "output": {"path": "out"},
    }
    assert cli("run", write_job(tmp_path, **keys, design={"traffic": traffic}, analysis={"readouts": None}))[0] == 0
    pooled = {f"{column}=(other)" for column in ("email", "to", "source.email", "source.plan")}
    assert set(ds.read_results(tmp_path / "out")["segment"].dropna()) == pooled | {
        "kind=cell",
        "kind=wifi",
        "source.plan=most",
    }
    assert "@example.com" not in everything_stored(tmp_path)


@pytest.mark.parametrize(
    "keys",
    [
        {"assignments": {"variant": "email"}},
        {"assignments": {"segments": ["email"]}},
        {"design": {"stratum": "email"}},
        {"design": {"stratum": "email", "split": {"north": {"old": 1, "new": 1}}}},
        {"dyads": {"time": "email"}, "window": {"start": day(1), "end": day(3)}},
        {"metrics": {"x": {"sum": "email"}}},
    ],
)
def test_a_wrong_column_puts_no_value_in_the_store(spark, tmp_path, cli, with_addresses, keys):
    job = write_job(tmp_path, output={"path": "out"})
    job.write_text(
        yaml.safe_dump((base := yaml.safe_load(job.read_text())) | {k: base.get(k, {}) | v for k, v in keys.items()})
    )
    code, _, err = cli("run", job)
    assert code == 2 and "@example.com" in err and "(see the log)" in (stored := everything_stored(tmp_path))
    assert "@example.com" not in stored


@pytest.mark.parametrize(
    "keys", [{"segments": ["concat(kind, '${env:SALT}')"]}, {"dyads": {"path": "folder", "format": "${env:SALT}"}}]
)
def test_a_secret_stays_out_of_a_segment_and_a_format(spark, tmp_path, cli, with_addresses, monkeypatch, keys):
    monkeypatch.setenv("SALT", "hunter2Hunter")
    shutil.copy(tmp_path / "dyads.csv", (tmp_path / "folder").mkdir() or tmp_path / "folder")
    _, out, err = cli("run", write_job(tmp_path, output={"path": "out"}, **keys))
    assert "hunter2" not in (out + err + everything_stored(tmp_path)).lower() and "${env:SALT}" in out + err
