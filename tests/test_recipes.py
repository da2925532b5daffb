"""The manual's recipes and its page on clusters, run as written on made-up tables."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dyadspark as ds
from tests.planning.test_cluster import couples
from tests.test_docs import blocks, follow

pytestmark = pytest.mark.slow
START, DAY, USERS = pd.Timestamp("2026-03-01"), pd.Timedelta(days=1), 200


@pytest.fixture
def tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    users = pd.DataFrame({"user_id": range(USERS), "variant": ["old", "new"] * (USERS // 2)})
    users = users.assign(bucket=rng.integers(0, 20, USERS), first_seen=START + rng.integers(0, 9, USERS) * DAY)
    calls = pd.DataFrame(rng.integers(0, USERS, (9000, 2)), columns=["caller", "callee"]).query("caller != callee")
    calls["started_at"] = START + pd.to_timedelta(rng.integers(-7 * 24, 14 * 24, len(calls)), unit="h")
    calls["duration"] = rng.integers(0, 900, len(calls))
    flipped = users.assign(variant=users["variant"].to_numpy()[::-1])
    closed = pd.DataFrame({"user_id": range(USERS, USERS + 100), "variant": "loud", "assigned_at": "2026-03-01"})
    moved = closed.assign(variant=["old", "new"] * 50, assigned_at="2026-03-08")
    frames = {
        "calls": calls,
        "users": users,
        "orders": calls.set_axis(["buyer_id", "seller_id", "at", "amount"], axis=1),
        "buyers": users.rename(columns={"user_id": "buyer_id"}),
        "both_sides": pd.concat([users.assign(side="buyer"), flipped.assign(side="seller")]).rename(
            columns={"user_id": "id"}
        ),
        "holdout": users.assign(variant=np.where(users["user_id"] % 10, "launched", "held_out")),
        "moves": pd.concat([users.assign(assigned_at="2026-03-01"), closed, moved]),
        "deliveries": pd.concat([calls.assign(post_id=calls.index, callee=member) for member in range(3)]),
        "attempts": pd.concat([flipped.assign(attempt=1), users.assign(attempt=2)]),
        "buckets": pd.concat([users.assign(experiment="ringtones"), flipped.assign(experiment="reactions")]),
    }
    for name, frame in frames.items():
        frame.to_csv(f"{name}.csv", index=False)
    return calls, users


def test_each_recipe_counts_the_rows_that_it_says(spark, tables, cli):
    calls, users = tables
    follow(blocks("docs/recipes.md"), cli)
    ends, at = calls[["caller", "callee"]].to_numpy(), calls["started_at"]
    in_control, in_window = (ends % 2 == 0).all(axis=1), at >= START
    since = START + pd.to_timedelta(7 * (users["bucket"].to_numpy()[ends] >= 10).any(axis=1), unit="D")
    clock = users["first_seen"].to_numpy()[ends].min(axis=1)
    converted = np.unique(np.sort(ends[in_control & (at >= clock) & (at < clock + 3 * DAY)], axis=1), axis=0)

    def per_user(pairs, in_variant=USERS // 2):
        return pairs * (USERS - 1) / in_variant / (in_variant - 1)

    by_buyers = calls["duration"][ends[:, 0] % 2 == 0]
    expected = {
        ("ramp", "calls"): per_user((in_control & (at >= since)).sum()),
        ("buyers", "spend"): by_buyers.sum() / (USERS // 2),
        ("both-sides", "spend"): 4 * by_buyers[calls["callee"] % 2 == 1].sum() / (2 * USERS),
        ("conversion", "converted"): per_user(len(converted)),
        ("holdout", "calls"): per_user(((ends % 10 == 0).all(axis=1) & in_window).sum(), USERS // 10),
        ("restart", "calls"): per_user((in_control & (at >= START + 7 * DAY)).sum()),
        ("closed", "calls"): per_user((in_control & in_window).sum()),
        ("posts", "calls"): ((ends[:, 0] % 2 == 0) & in_window).sum() / (USERS // 2),
    }
    for (name, metric), mean in expected.items():
        code, out, err = cli("run", f"{name}.yaml", "--format=json")
        assert code == 0, err
        row = next(row for row in json.loads(out)["results"] if row["metric"] == metric)
        assert row["control_mean"] == pytest.approx(mean, rel=0.01 if row["cuped"] else 1e-9), name
    unfiltered = ["--set", "assignments.where=", "--set", "design.split={old: 1, new: 1, loud: 1}"]
    assert "were in 'loud', which seems to have been closed" in cli("run", "closed.yaml", *unfiltered)[2]
    stored = ds.read_results("out").query("primary").set_index("experiment")["control_mean"]
    assert stored["ringtones"] == pytest.approx(per_user((in_control & in_window).sum()))
    assert "reactions" in Path("team.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("together, cautions", [(1.5, []), (0.8, ["segments_differ"])])
def test_two_experiments_that_clash_get_a_caution(spark, tmp_path, monkeypatch, cli, together, cautions):
    monkeypatch.chdir(tmp_path)
    follow([block for block in blocks("docs/recipes.md") if block[1]], cli)
    rng, users = np.random.default_rng(0), 3000
    has = {name: rng.random(users) < 0.5 for name in ("ringtones", "reactions")}
    buckets = [
        pd.DataFrame({"user_id": range(users), "experiment": name, "variant": np.where(own, "new", "old")})
        for name, own in has.items()
    ]
    pd.concat(buckets).to_parquet("buckets.parquet", index=False)
    ends = rng.integers(0, users, (60_000, 2))
    ours, theirs = (own[ends].all(axis=1) for own in has.values())
    calls = pd.DataFrame(
        np.repeat(ends, rng.poisson(np.where(ours, np.where(theirs, together, 1.5), 1)), axis=0),
        columns=["caller", "callee"],
    )
    calls.assign(started_at=START + rng.integers(0, 14, len(calls)) * DAY).to_csv("calls.csv", index=False)
    found = json.loads(cli("run", "clash.yaml", "--format=json")[1])
    (decision,) = found["diagnostics"]["decisions"]
    codes = [each["code"] for each in decision["cautions"]]
    assert (decision["decision"], codes) == ("ship", cautions)
    row = next(row for row in found["results"] if row["segment"] == "pair.reactions=new>new")
    assert row["rel_effect_ci_lower"] < together - 1 < row["rel_effect_ci_upper"]


def dating(rng, market, is_treated):
    """Each user looks at ten profiles in their market. The treatment triples its share of the looks that treated
    users have, but a quarter fewer of their looks lead to a call. So a launch loses 25%."""
    rows = []
    for users in (np.flatnonzero(market == each) for each in np.unique(market)):
        for user in users:
            weights = np.where(is_treated[users] & is_treated[user], 3.0, 1.0) * (users != user)
            seen = rng.choice(users, rng.binomial(10, 0.6 if is_treated[user] else 0.8), p=weights / weights.sum())
            rows += [(user, other) for other in seen]
    calls = pd.DataFrame(rows, columns=["caller", "callee"])
    return calls.assign(started_at=START + rng.integers(0, 14, len(calls)) * DAY)


def test_markets_find_a_loss_that_users_read_as_a_gain(spark, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    follow([block for block in blocks("docs/recipes.md") if block[1]], cli)
    rng, market, found = np.random.default_rng(0), np.arange(4000) % 80, {}
    for job, file, is_treated in (("base", "users", rng.random(4000) < 0.5), ("markets", "markets", market % 2 == 1)):
        users = pd.DataFrame({"user_id": range(4000), "market": market, "variant": np.where(is_treated, "new", "old")})
        users.to_csv(f"{file}.csv", index=False)
        dating(rng, market, is_treated).to_csv("calls.csv", index=False)
        printed = json.loads(cli("run", f"{job}.yaml", "--format=json")[1])
        found[job] = printed["results"][0], printed["diagnostics"]["decisions"][0]
    assert found["base"][1]["decision"] == "ship" and "Queues and rankings" in found["base"][1]["assumes"]
    row, decision = found["markets"]
    assert row["rel_effect_ci_lower"] < -0.25 < row["rel_effect_ci_upper"] and decision["decision"] == "stop"


def test_an_account_with_many_partners_is_left_out(spark, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    follow([block for block in blocks("docs/recipes.md") if block[1]], cli)
    rng, count = np.random.default_rng(0), 3000
    ends = np.vstack([rng.integers(1, count, (6000, 2)), np.column_stack([[0] * 9000, rng.integers(1, count, 9000)])])
    calls = pd.DataFrame(ends, columns=["caller", "callee"]).query("caller != callee")
    calls["started_at"] = START + rng.integers(-14, 14, len(calls)) * DAY
    users = pd.DataFrame({"user_id": range(count), "variant": ["old", "new"] * (count // 2)})
    for name, frame in (("calls", calls), ("users", users)):
        frame.to_csv(f"{name}.csv", index=False)
        frame.to_parquet(f"{name}.parquet", index=False, coerce_timestamps="us")
    assert "Accounts with many partners" in cli("run", "base.yaml")[2]
    code, out, err = cli("run", "without-hubs.yaml", "--format=json")
    assert code == 0 and "A few users" not in err, err
    assert json.loads(out)["diagnostics"]["units"] == {"old": 1499, "new": 1500}


def test_the_page_on_clusters_leads_from_history_to_a_decision(spark, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    rng, users, steps, names = np.random.default_rng(3), 20_000, blocks("docs/clusters.md"), {}
    periods = [couples(rng, users, START + days * DAY) for days in (-20, -5, 5)]
    before, last, during = (each.set_axis(["caller", "callee", "started_at"], axis=1) for each in periods)
    pd.concat([before, last]).to_csv("history.csv", index=False)
    pd.DataFrame({"user_id": range(users - 100)}).to_csv("everyone.csv", index=False)  # the rest sign up later
    assert "Advice: randomize by cluster." in follow(steps[:2], cli)
    exec(steps[2][2], names)
    assigned = pd.DataFrame([names["assign"](str(user)) for user in range(users)], columns=["cluster", "variant"])
    assigned.dropna().to_csv("assignments.csv", index_label="user_id")
    is_treated = (assigned["variant"].to_numpy()[during[["caller", "callee"]]] == "new").all(axis=1)
    pd.concat([last, during, during[is_treated]]).to_csv("calls.csv", index=False)  # a launch doubles the calls
    assert "Decision: Ship “new”" in follow(steps[3:], cli)
    row = json.loads(cli("run", "job.yaml", "--format=json")[1])["results"][0]
    assert row["rel_effect_ci_lower"] < 1 < row["rel_effect_ci_upper"]


@pytest.mark.parametrize("tool", ["growthbook", "posthog", "statsig", "launchdarkly"])
def test_a_flag_tools_export_gives_what_a_plain_log_does(spark, tables, cli, tool):
    calls, users = tables
    follow([block for block in blocks("docs/recipes.md") if block[1]], cli)
    log = users[:120].assign(flag="ringtones", is_in=True)
    others = [log.assign(first_seen=log["first_seen"] + DAY), log.assign(flag="other", variant="new")]
    rows = pd.concat([log, *others, users[120:].assign(flag="ringtones", is_in=False, variant="old")])
    is_new, at, logged = rows["variant"] == "new", rows["first_seen"], rows["is_in"].to_numpy()
    answers = np.where(rows["is_in"], np.where(is_new, "test", "control"), None)
    properties = [
        json.dumps({"$feature_flag": flag, "$feature_flag_response": answer or False})
        for flag, answer in zip(rows["flag"], answers, strict=True)
    ]
    exports = {
        "experiment_viewed": {
            "user_id": rows["user_id"],
            "received_at": at,
            "experiment_id": rows["flag"],
            "variation_id": 1 * is_new,
        },
        "posthog_events": {
            "event": "$feature_flag_called",
            "distinct_id": rows["user_id"],
            "timestamp": at,
            "properties": properties,
        },
        "first_exposures": {
            "user_id": rows["user_id"],
            "name": rows["flag"],
            "first_exposure_utc": at,
            "experiment_group": np.where(is_new, "Test", "Control"),
        },
        "evaluation_events": {
            "flag_key": rows["flag"],
            "context_key": rows["user_id"],
            "context_kind": "user",
            "variation_value": np.where(is_new, "true", "false"),
            "experiment_iteration_id": np.where(logged, "first", None),
            "received_time": at,
        },
    }
    for name, columns in exports.items():
        table = pd.DataFrame(columns)
        (table[logged] if name in ("experiment_viewed", "first_exposures") else table).to_csv(
            f"{name}.csv", index=False
        )
    log.to_csv("users.csv", index=False)
    plain = cli("run", "base.yaml", "--format=json", "--set=assignments.time=first_seen", "--set=design.traffic=0.5")
    code, out, err = cli("run", f"{tool}.yaml", "--format=json")
    assert code == 0, err
    found, wanted = (json.loads(text)["results"][0] for text in (out, plain[1]))
    assert found["estimator"] == "audience" and found["effect"] == pytest.approx(wanted["effect"])
